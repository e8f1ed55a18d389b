"""Where the pieces of a table lie.

Piece p starts where 1 + |lag| / unit = 2^(p // n) (1 + (p % n) / n), for n pieces an octave.
The kernels read p off the float's bits, and the knots do not depend on the batch.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from tppkernels.ops.runtime import modes

MAX_OCTAVE_BITS = 8
MAX_OCTAVES = 120  # 1 + lag / unit is a float32
MAX_PIECES = 8192


class Spacing(NamedTuple):
    unit: float  # pieces are even below it, and grow with the lag above it
    octave_bits: int  # an octave has 2^octave_bits pieces


class Knots(NamedTuple):
    spacing: Spacing
    pieces: int  # for each sign
    signed: bool

    @property
    def all_pieces(self) -> int:
        return 2 * self.pieces if self.signed else self.pieces

    def finer(self, piece: int) -> Spacing | None:
        """A spacing with more detail around `piece`, if the limits allow one."""
        unit, bits = self.spacing
        # Detail near zero needs a smaller unit, not more pieces.
        is_near_zero = piece % self.pieces < 2**bits // 4
        octaves = self.pieces >> bits
        if is_near_zero and unit > 1e-30 and octaves < MAX_OCTAVES - 6:
            return Spacing(unit / 16, bits)
        if bits < MAX_OCTAVE_BITS and 2 * self.pieces <= MAX_PIECES:
            return Spacing(unit, bits + 1)
        return None


def covering(reach: float, spacing: Spacing, signed: bool) -> Knots:
    """The fewest pieces that hold every |lag| up to `reach`."""
    x = 1 + reach / spacing.unit
    octave = math.floor(math.log2(x))
    position = (octave + x / 2**octave - 1) * 2**spacing.octave_bits  # as in `LagTable.position`
    return Knots(spacing, math.floor(position) + 1, signed)


@modes.cached_when_eager
def nodes(knots: Knots, device: torch.device) -> Tensor:
    """[pieces, 5]: the lags at each piece's quarters. If signed, as many negative ones follow."""
    per_octave = 2**knots.spacing.octave_bits
    piece = torch.arange(knots.pieces, dtype=torch.float64, device=device)[:, None]
    fraction = torch.arange(5, dtype=torch.float64, device=device) / 4
    octave = (piece / per_octave).floor()
    x = octave.exp2() * (1 + (piece + fraction) / per_octave - octave)
    lags = ((x - 1) * knots.spacing.unit).float()
    return torch.cat([lags, -lags]) if knots.signed else lags


def check_layout(coefficients: Tensor, unit: float, octave_bits: int, signed: bool) -> None:
    """Refuses a table whose offsets the kernels could not form."""
    shape = coefficients.shape
    if len(shape) != 5 or not _is_within_limits(shape, unit, octave_bits, signed):
        raise ValueError(
            f"table {list(shape)}, unit {unit}, octave_bits {octave_bits} is not valid"
        )


def _is_within_limits(shape: torch.Size, unit: float, octave_bits: int, signed: bool) -> bool:
    kernels, _, types, pieces, _ = shape
    sides = 2 if signed else 1
    return (
        kernels in (1, 3)
        and 0 < types * pieces < 2**27
        and 0 <= octave_bits <= MAX_OCTAVE_BITS
        and pieces % sides == 0
        and pieces // sides <= MAX_OCTAVES << octave_bits
        and 1e-37 < unit < 1e37
    )
