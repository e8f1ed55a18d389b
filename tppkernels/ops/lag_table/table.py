"""A lag kernel as cubic pieces, so that the attention kernels never run it per pair."""

import dataclasses
import math
from typing import Protocol

import torch
from torch import Tensor

from tppkernels.ops.lag_table.phi import Phi


@dataclasses.dataclass(frozen=True, eq=False)
class LagTable:
    """A lag kernel as cubic pieces. `tabulate` makes one, and any attention takes it as `phi`.

    Attributes:
        coefficients: `[kernels, H, K, pieces, 4]`, of 1, `f`, `f^2` and `f^3` at the fraction `f`
            of each piece. `tabulate` gives one kernel. If `signed`, negative lags fill the second
            half of the pieces.
        max_lag: the largest `|lag|` that the table covers.
        unit: pieces are even below this lag, and grow with the lag above it.
        octave_bits: each doubling of `1 + |lag| / unit` has `2^octave_bits` pieces.
        signed: whether the table covers negative lags too.
        error: the largest that was measured, relative to `max(1, |phi|)`. None if the table was
            built under a tracer.
        tolerance: the one that `tabulate` was given. None in a table that you build or replace
            yourself: an attention then gives each of its coefficients an exact gradient, and
            expands none of its tiles.

    Examples:
        >>> table = tk.tabulate(lambda lags: torch.exp(-lags)[None, None], max_lag=10)
        >>> table.max_lag, table.signed, table.error <= 2e-5
        (10.0, False, True)
    """

    coefficients: Tensor
    max_lag: float
    unit: float
    octave_bits: int
    signed: bool
    error: float | None
    tolerance: float | None = dataclasses.field(default=None, init=False)

    def position(self, lags: Tensor) -> Tensor:
        """The piece that |lag| falls in, plus the fraction of it."""
        x = 1 + lags.abs() / self.unit
        octave = x.detach().log2().floor()
        return (octave + x / octave.exp2() - 1) * 2**self.octave_bits

    def __call__(self, lags: Tensor) -> Tensor:
        """Reads the table.

        Args:
            lags: `[n]`, within the range that the table covers. That is not checked here.

        Returns:
            `[H, K, n]`, the kernel of each head and type at those lags.

        Examples:
            >>> table = tk.tabulate(lambda lags: lags[None, None] ** 2, max_lag=10)
            >>> table(torch.tensor([2.0, 3.0])).round(decimals=2)
            tensor([[[4., 9.]]])
        """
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
    @property
    def far_tolerance(self) -> float: ...
    @property
    def reach(self) -> Tensor | None: ...


def kernels_of(operands: TableOperands) -> list[Phi]:
    """Each kernel of the table as a `phi` of its own."""
    return [
        LagTable(kernel, math.inf, operands.unit, operands.octave_bits, operands.signed, error=None)
        for kernel in operands.table.split(1)
    ]
