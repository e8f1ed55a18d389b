"""A lag kernel as cubic pieces, so that the attention kernels never run it per pair."""

import dataclasses
import math
from typing import Protocol

import torch
from torch import Tensor

from tppkernels.ops.lag_table.phi import Phi


@dataclasses.dataclass(frozen=True, eq=False)
class LagTable:
    """What `tabulate` returns. Pass it as `phi`, or call it on lags [n] to get [H, K, n]."""

    coefficients: Tensor  # [kernels, H, K, pieces, 4]; negative lags fill the second half
    max_lag: float
    unit: float
    octave_bits: int
    signed: bool
    error: float | None  # measured, relative to max(1, |phi|); None if it was traced

    def position(self, lags: Tensor) -> Tensor:
        """The piece that |lag| falls in, plus the fraction of it."""
        x = 1 + lags.abs() / self.unit
        octave = x.detach().log2().floor()
        return (octave + x / octave.exp2() - 1) * 2**self.octave_bits

    def __call__(self, lags: Tensor) -> Tensor:
        piece, fraction = self._locate(lags)
        return _cubic(self.coefficients[0][:, :, piece], fraction)

    def of_types(self, lags: Tensor, types: Tensor) -> Tensor:
        """The kernel of types[r] alone on lags[r]: [R, n], [R] -> [H, R, n]."""
        piece, fraction = self._locate(lags)
        if self.coefficients.shape[2] == 1:  # as in the kernels, its one type stands for all
            types = torch.zeros_like(types)
        return _cubic(self.coefficients[0][:, types[:, None], piece], fraction)

    def _locate(self, lags: Tensor) -> tuple[Tensor, Tensor]:
        """Each lag's piece, as an index into `coefficients`, and the fraction of that piece."""
        sides = 2 if self.signed else 1
        pieces_per_side = self.coefficients.shape[3] // sides
        position = self.position(lags)
        piece = position.detach().floor().clamp(0, pieces_per_side - 1)
        index = piece.long()
        if self.signed:
            index = index + pieces_per_side * (lags < 0)
        return index, position - piece


def _cubic(coefficients: Tensor, fraction: Tensor) -> Tensor:
    constant, linear, square, cube = coefficients.to(fraction.dtype).unbind(-1)
    return ((cube * fraction + square) * fraction + linear) * fraction + constant


class TableOperands(Protocol):
    """A table as the attention kernels are given it."""

    @property
    def table(self) -> Tensor: ...
    @property
    def unit(self) -> float: ...
    @property
    def octave_bits(self) -> int: ...
    @property
    def signed(self) -> bool: ...


def kernels_of(operands: TableOperands) -> list[Phi]:
    """Each kernel of the table as a `phi` of its own."""
    return [
        LagTable(kernel, math.inf, operands.unit, operands.octave_bits, operands.signed, error=None)
        for kernel in operands.table.split(1)
    ]
