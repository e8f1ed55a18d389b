"""Cubic pieces on one set of knots, and how well they fit."""

import math
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from tppkernels.ops.lag_table.knots import Knots
from tppkernels.ops.lag_table.table import LagTable
from tppkernels.ops.runtime.autograd import Pending


class Errors(Protocol):
    """What a back end found of a fit's errors. They may still be on a GPU."""

    def largest(self) -> Tensor:
        """The worst error, without waiting for it."""

    def read(self) -> "Worst":
        """It waits for the device."""


class Worst(NamedTuple):
    """`Errors` that the host knows."""

    error: float  # not finite if phi is not
    piece: int  # where that is

    def largest(self) -> Tensor:
        return torch.tensor(self.error, dtype=torch.float64, device="cpu")

    def read(self) -> "Worst":
        return self


class PieceErrors(NamedTuple):
    """`Errors` as the reference gives them."""

    of_pieces: Tensor

    def largest(self) -> Tensor:
        return self.of_pieces.amax()

    def read(self) -> Worst:
        piece = int(self.of_pieces.nan_to_num(math.inf).argmax())
        return Worst(float(self.of_pieces[piece]), piece)


class Fit(NamedTuple):
    coefficients: Tensor  # [kernels, H, K, pieces, 4]
    knots: Knots
    errors: Errors
    pending: Pending | None = None  # if autograd has yet to see the coefficients

    def recorded(self) -> Tensor:
        """The coefficients, as part of autograd's graph."""
        return self.coefficients if self.pending is None else self.pending.recorded()

    def table(self, max_lag: float) -> LagTable:
        """`max_lag` is the reach that it was built for."""
        error = self.errors.error if isinstance(self.errors, Worst) else None
        return LagTable(self.recorded(), max_lag, *self.knots.spacing, self.knots.signed, error)


def joined(fits: list[Fit]) -> Fit:
    """The fits of several kernels on the same knots, as one."""
    worsts = [fit.errors.read() for fit in fits]
    worst = max(worsts, key=lambda each: math.inf if math.isnan(each.error) else each.error)
    return Fit(torch.cat([fit.recorded() for fit in fits]), fits[0].knots, worst)
