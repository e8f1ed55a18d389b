"""The weights of an attention, which no kernel ever holds. They are its result on one-hot values."""

import torch
from torch import Tensor

from tppkernels.ops.runtime import modes


def with_one_hots(v: Tensor) -> Tensor:
    """[B, H, L, D + L]: each key's value, and then which key it is."""
    batch, heads, length, _ = v.shape
    index = torch.arange(length, device=v.device)
    one_hots = (index[:, None] == index).to(v.dtype)
    return torch.cat([v, one_hots.expand(batch, heads, -1, -1)], 3)


def heads_and_weights(result: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """From the result on `with_one_hots`, whose values had `dim` channels."""
    return result[..., :dim], result[..., dim:]


def backend_for_weights(backend: str | None, v: Tensor) -> str | None:
    """Triton would compile a kernel for each length, and an exported kernel has a fixed width."""
    stays_fused = v.is_cpu and backend != "triton" and not modes.is_exporting()
    return backend if stays_fused else "reference"
