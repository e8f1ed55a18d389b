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
    head, query, key = (torch.arange(n, device=seed.device) for n in (batch * heads, queries, keys))
    rows = _mix(_mix(seed + _mix(head))[:, None] + query).view(batch, heads, queries, 1)
    kept = _mix(rows ^ (key * 0x9E3779B9)) >> 8 >= int(p * 2**24)
    return weights * kept * (1 / (1 - p) if p < 1 else 0)
