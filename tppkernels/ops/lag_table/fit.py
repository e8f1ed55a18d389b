"""Cubic pieces on one set of knots, and how well they fit."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from tppkernels.ops.runtime.autograd import Pending


class Fit(NamedTuple):
    coefficients: Tensor  # [kernels, H, K, pieces, 4]
    error: float  # the worst; not finite if phi is not
    piece: int  # where that is
    pending: Pending | None = None  # if autograd has yet to see the coefficients

    def recorded(self) -> Tensor:
        """The coefficients, as part of autograd's graph."""
        return self.coefficients if self.pending is None else self.pending.recorded()


def worst(errors: Tensor) -> tuple[float, int]:
    """The largest of the pieces' errors, and its piece."""
    piece = int(errors.nan_to_num(math.inf).argmax())
    return float(errors[piece]), piece


def joined(fits: list[Fit]) -> Fit:
    """The fits of several kernels as one."""
    poorest = max(fits, key=lambda fit: math.inf if math.isnan(fit.error) else fit.error)
    coefficients = torch.cat([fit.recorded() for fit in fits])
    return Fit(coefficients, poorest.error, poorest.piece)
