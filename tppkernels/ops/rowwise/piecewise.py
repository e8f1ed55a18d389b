"""A rate that is constant between `knots` [P], which rise from 0. The last piece has no end."""

import torch
from torch import Tensor


def widths(knots: Tensor) -> Tensor:
    return torch.nn.functional.pad(knots.diff(), (0, 1), value=torch.inf)


def exposure(knots: Tensor, tau: Tensor) -> Tensor:
    """[..., P]: the time that [0, tau] spends in each piece."""
    return torch.minimum((tau[..., None] - knots).clamp(min=0), widths(knots))


def piece_of(knots: Tensor, tau: Tensor) -> Tensor:
    """-1 for a negative tau."""
    return torch.bucketize(tau.contiguous(), knots, right=True) - 1
