"""Where the pieces of a table lie, and how they are refined.

Piece p starts where 1 + |lag| / unit = 2^(p // n) (1 + (p % n) / n), for n pieces an octave.
The kernels read p off the float's bits, and the knots do not depend on the batch.
"""

import functools
import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

CPU = torch.device("cpu")
TOLERANCE = 2e-5
MAX_OCTAVE_BITS = 8
MAX_OCTAVES = 120  # 1 + lag / unit is a float32
MAX_PIECES = 8192


class Grid(NamedTuple):
    pieces: int  # for each sign
    unit: float
    bits: int
    signed: bool


class TableWarning(RuntimeWarning):
    """A table misses its tolerance."""


def check_layout(coefficients: Tensor, unit: float, octave_bits: int, signed: bool) -> None:
    """Refuses a table whose offsets the kernels could not form."""
    shape = coefficients.shape
    sides = 1 + signed
    if not (
        len(shape) == 5
        and shape[0] in (1, 3)
        and 0 < shape[2] * shape[3] < 2**27
        and 0 <= octave_bits <= MAX_OCTAVE_BITS
        and shape[3] % sides == 0
        and shape[3] // sides <= MAX_OCTAVES << octave_bits
        and 1e-37 < unit < 1e37
    ):
        raise ValueError(
            f"table {list(shape)}, unit {unit}, octave_bits {octave_bits} is not valid"
        )


def count_pieces(max_lag: float, unit: float, bits: int) -> int:
    x = 1 + max_lag / unit
    octave = math.floor(math.log2(x))
    return math.floor((octave + x / 2**octave - 1) * 2**bits) + 1


def nodes(pieces: int, unit: float, bits: int, signed: bool, device: torch.device) -> Tensor:
    """[pieces, 5] lags, and as many negative ones after them if signed."""
    piece = torch.arange(pieces, dtype=torch.float64, device=device)[:, None]
    fraction = torch.arange(5, dtype=torch.float64, device=device) / 4
    octave = (piece / 2**bits).floor()
    lags = ((octave.exp2() * (1 + (piece + fraction) / 2**bits - octave) - 1) * unit).float()
    return torch.cat([lags, -lags]) if signed else lags


cached_nodes = functools.lru_cache(maxsize=256)(nodes)


def judge(error: float, lag: float, tolerance: float) -> None:
    if not math.isfinite(error):
        raise ValueError(f"phi must be finite, but is not near lag {lag:g}")
    if error > tolerance:
        warnings.warn(
            f"the table of phi is off by {error:.1e} near lag {lag:g} (tolerance {tolerance:g}). "
            'Smooth phi, call tabulate outside torch.compile, or use backend="reference"',
            TableWarning,
            stacklevel=2,
        )


def refine(
    fit: Callable[[Grid], tuple[float, int]],
    max_lag: float,
    signed: bool,
    unit: float = 1.0,
    bits: int = 3,
    tolerance: float = TOLERANCE,
) -> tuple[Grid, float]:
    """Tries ever finer grids. `fit` gives the worst error and its piece. Returns the last tried."""
    while True:
        grid = Grid(count_pieces(max_lag, unit, bits), unit, bits, signed)
        error, piece = fit(grid)
        if error <= tolerance:
            return grid, error
        if not math.isfinite(error):
            break
        # Pieces are even below `unit`, so detail there needs a smaller unit, not more pieces.
        near_zero = piece % grid.pieces < 2**bits // 4
        if near_zero and unit > 1e-30 and grid.pieces >> bits < MAX_OCTAVES - 6:
            unit /= 16
        elif bits < MAX_OCTAVE_BITS and 2 * grid.pieces <= MAX_PIECES:
            bits += 1
        else:
            break
    judge(error, float(cached_nodes(*grid, CPU)[piece, 0]), tolerance)
    return grid, error
