"""The dropout mask of the kernels (csrc/attention/dropout.h), in PyTorch."""

import torch
from torch import Tensor

_WORD = 2**32 - 1


def _mix(x: Tensor) -> Tensor:
    x = x & _WORD
    x = (x ^ (x >> 16)) * 0x7FEB352D & _WORD
    x = (x ^ (x >> 15)) * (0x846CA68B - 2**32) & _WORD  # the same low bits, without overflow
    return x ^ (x >> 16)


def dropout(weights: Tensor, p: float, seed: Tensor | None) -> Tensor:
    """Drops entries of weights [B, H, Lq, Lk] by a hash of the seed and their position."""
    if p == 0 or seed is None:
        return weights
    batch, heads, queries, keys = weights.shape
    head = torch.arange(batch * heads, device=seed.device)
    query = torch.arange(queries, device=seed.device)
    key = torch.arange(keys, device=seed.device)
    head_hash = _mix(seed + _mix(head))
    query_hash = _mix(head_hash[:, None] + query).view(batch, heads, queries, 1)
    random_bits = _mix(query_hash ^ (key * 0x9E3779B9)) >> 8  # 24 for each pair
    is_kept = random_bits >= int(p * 2**24)
    gain = 1 / (1 - p) if p < 1 else 0
    return weights * is_kept * gain
