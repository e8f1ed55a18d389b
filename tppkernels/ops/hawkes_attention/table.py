"""A lag kernel as cubic pieces, so that the attention kernels never run it per pair.

Piece p starts where 1 + |lag| / unit = 2^(p // n) (1 + (p % n) / n), for n pieces an octave.
The kernels read p off the float's bits, and the knots do not depend on the batch. A cubic passes
through phi at fractions 0, 1/4, 3/4 and 1 of its piece; the middle, where its error peaks, checks it.
"""

import functools
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from tppkernels.ops import checks
from tppkernels.ops.hawkes_attention import mlp
from tppkernels.ops.hawkes_attention.phi import Phi, evaluate, signed_log
from tppkernels.ops.library import register

CPU = torch.device("cpu")
TOLERANCE = 2e-5
MAX_OCTAVE_BITS = 8
MAX_OCTAVES = 120  # 1 + lag / unit is a float32
MAX_PIECES = 8192
# Under torch.compile the grid cannot depend on the data: lags to 2^32, in 576 pieces.
STATIC_UNIT, STATIC_BITS, STATIC_MAX_LAG = 1 / 16, 4, 2.0**32 - 1

# From phi at the five fractions, less its first value: the coefficients of 1, f, f^2 and f^3,
# and the error in the middle.
_FIT = (
    (0, 0, 0, 0, 0),
    (0, 8, -56 / 3, 32 / 3, 2 / 3),
    (0, 0, 0, 0, -1),
    (0, -8 / 3, 40 / 3, -32 / 3, 2 / 3),
    (0, 1, -16 / 3, 16 / 3, -1 / 6),
)


class Grid(NamedTuple):
    pieces: int  # for each sign
    unit: float
    bits: int
    signed: bool


class TableWarning(RuntimeWarning):
    """A table misses its tolerance."""


@dataclass(frozen=True, eq=False)
class LagTable:
    """What `tabulate` returns. Pass it as `phi`, or call it on lags [n] to get [H, K, n]."""

    coefficients: Tensor  # [kernels, H, K, pieces, 4]; negative lags fill the second half
    max_lag: float
    unit: float
    octave_bits: int
    signed: bool
    error: float | None  # measured, relative to max(1, |phi|); None under torch.compile

    def position(self, lags: Tensor) -> Tensor:
        """The piece that |lag| falls in, plus the fraction of it."""
        x = 1 + lags.abs() / self.unit
        octave = x.detach().log2().floor()
        return (octave + x / octave.exp2() - 1) * 2**self.octave_bits

    def __call__(self, lags: Tensor) -> Tensor:
        side = self.coefficients.shape[3] // (1 + self.signed)
        position = self.position(lags)
        piece = position.detach().floor().clamp(0, side - 1)
        f = position - piece
        index = piece.long() + (side * (lags < 0) if self.signed else 0)
        c = self.coefficients[0][:, :, index].to(lags.dtype)
        return ((c[..., 3] * f + c[..., 2]) * f + c[..., 1]) * f + c[..., 0]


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


def _count_pieces(max_lag: float, unit: float, bits: int) -> int:
    x = 1 + max_lag / unit
    octave = math.floor(math.log2(x))
    return math.floor((octave + x / 2**octave - 1) * 2**bits) + 1


def _nodes(pieces: int, unit: float, bits: int, signed: bool, device: torch.device) -> Tensor:
    """[pieces, 5] lags, and as many negative ones after them if signed."""
    piece = torch.arange(pieces, dtype=torch.float64, device=device)[:, None]
    fraction = torch.arange(5, dtype=torch.float64, device=device) / 4
    octave = (piece / 2**bits).floor()
    lags = ((octave.exp2() * (1 + (piece + fraction) / 2**bits - octave) - 1) * unit).float()
    return torch.cat([lags, -lags]) if signed else lags


_cached_nodes = functools.lru_cache(maxsize=256)(_nodes)


@functools.lru_cache(maxsize=256)
def mlp_inputs(grid: Grid, log_lag: bool) -> Tensor:
    """[5, pieces]: what a `LagKernel` feeds its first layer."""
    lags = _cached_nodes(*grid, CPU).T.contiguous()
    return signed_log(lags) if log_lag else lags


def _fit_on(phis: dict[str, Any], grid: Grid, device: torch.device) -> tuple[Tensor, Tensor]:
    """`_fit` on the nodes of `grid`, through the fused kernel if every phi is a plain MLP."""
    found = [mlp.parameters_of(phi) for phi in phis.values()]
    if (
        device != CPU
        or not all(map(mlp.runs, found))
        or len({own[0].shape[:2] for own in found}) > 1
    ):
        return _fit(phis, _cached_nodes(*grid, device))
    parts = [
        mlp.Table.apply(mlp_inputs(grid, phi.log_lag), *own)
        for phi, own in zip(phis.values(), found, strict=True)
    ]
    if len(parts) == 1:
        return parts[0]
    return torch.cat([part[0] for part in parts]), torch.stack([part[1] for part in parts]).amax(0)


def _fit(phis: dict[str, Phi], lags: Tensor) -> tuple[Tensor, Tensor]:
    """Coefficients [kernels, H, K, pieces, 4], and the worst error [pieces]."""
    parts = [evaluate(phi, lags.flatten().clone(), name) for name, phi in phis.items()]
    for name, part in zip(phis, parts, strict=True):
        if part.shape != parts[0].shape:
            raise ValueError(f"{name} gives {list(part.shape)}, but phi {list(parts[0].shape)}")
    values = (torch.stack(parts) if len(parts) > 1 else parts[0][None]).unflatten(3, (-1, 5))
    return _Cubics.apply(values)


class _Cubics(torch.autograd.Function):
    """One linear map, with a direct backward pass: slicing would cost several passes more."""

    @staticmethod
    def forward(ctx: torch.autograd.function.FunctionCtx, values: Tensor) -> tuple[Tensor, Tensor]:
        # Taking the first value out keeps rounding small beside a phi near 1.
        first = values[..., :1]
        with torch.autocast(values.device.type, enabled=False):
            fit = (values - first) @ values.new_tensor(_FIT)
        error = fit[..., 4].abs() / values[..., 2].abs().clamp(min=1)
        error = error.flatten(0, 2).amax(0)
        ctx.mark_non_differentiable(error)
        return torch.cat([first, fit[..., 1:4]], -1), error

    @staticmethod
    def backward(ctx: object, grad: Tensor, _: Tensor) -> Tensor:
        first = (1, -19 / 3, 32 / 3, -16 / 3)
        with torch.autocast(grad.device.type, enabled=False):
            return grad @ grad.new_tensor([first, *(row[:4] for row in _FIT[1:])]).T


def _worst(errors: Tensor) -> tuple[float, int]:
    piece = int(errors.nan_to_num(math.inf).argmax())
    return float(errors[piece]), piece


def _judge(error: float, lag: float, tolerance: float) -> None:
    if not math.isfinite(error):
        raise ValueError(f"phi must be finite, but is not near lag {lag:g}")
    if error > tolerance:
        warnings.warn(
            f"the table of phi is off by {error:.1e} near lag {lag:g} (tolerance {tolerance:g}). "
            'Smooth phi, call tabulate outside torch.compile, or use backend="reference"',
            TableWarning,
            stacklevel=2,
        )


def _audit(errors: Tensor, lags: Tensor, tolerance: float) -> Tensor:
    error, piece = _worst(errors)
    _judge(error, float(lags[piece, 0]), tolerance)
    return errors.new_ones(())


# Returns 1 to be multiplied in, since a compiled graph drops an op whose result is unused.
audit = register(
    "audit_table(Tensor errors, Tensor lags, float tolerance) -> Tensor",
    _audit,
    lambda errors, *_: errors.new_empty(()),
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
        grid = Grid(_count_pieces(max_lag, unit, bits), unit, bits, signed)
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
    _judge(error, float(_cached_nodes(*grid, CPU)[piece, 0]), tolerance)
    return grid, error


def build(
    phis: dict[str, Phi],
    max_lag: float | Tensor,
    signed: bool,
    device: torch.device,
    unit: float = 1.0,
    bits: int = 3,
    tolerance: float = TOLERANCE,
) -> LagTable:
    """One table for all of `phis`, refined until it meets the tolerance."""
    if torch.compiler.is_compiling():
        reach = STATIC_MAX_LAG if isinstance(max_lag, Tensor) else max_lag
        unit, bits = unit * STATIC_UNIT, max(bits, STATIC_BITS)
        lags = _nodes(_count_pieces(reach, unit, bits), unit, bits, signed, device)
        # phi may overflow far past the data, and 0 * inf in its gradient would be NaN.
        lags = torch.where(lags[:, :1].abs() <= max_lag * (1 + 1e-6), lags, 0)
        coefficients, errors = _fit(phis, lags)
        coefficients = coefficients * audit(errors, lags, tolerance)
        return LagTable(coefficients, reach, unit, bits, signed, None)

    fits: list[Tensor] = []

    def fit(grid: Grid) -> tuple[float, int]:
        coefficients, errors = _fit_on(phis, grid, device)
        fits[:] = [coefficients]
        return _worst(errors)

    grid, error = refine(fit, float(max_lag), signed, unit, bits, tolerance)
    return LagTable(fits[0], float(max_lag), grid.unit, grid.bits, signed, error)


def table_of(
    phis: dict[str, Phi], max_lag: float | Tensor, signed: bool, device: torch.device
) -> LagTable:
    """`phi` itself, if it is a table already."""
    phi = phis["phi"]
    ready = len(phis) == 1 and isinstance(phi, LagTable)
    return cast(LagTable, phi) if ready else build(phis, max_lag, signed, device)


def tabulate(
    phi: Phi,
    max_lag: float,
    *,
    signed: bool = False,
    unit: float = 1.0,
    pieces_per_octave: int = 8,
    tolerance: float = TOLERANCE,
    device: torch.device | str | None = None,
) -> LagTable:
    """Tabulates `phi` (lags [n] -> [H, K, n]) on [0, max_lag], or [-max_lag, max_lag] if signed.

    The table is differentiable with respect to whatever `phi` uses. Its error between the nodes,
    relative to max(1, |phi|), is measured. The grid starts from `unit` and `pieces_per_octave`
    and is refined until the error is within `tolerance`; failing that, a `TableWarning` says so.
    `device` defaults to that of phi's parameters.
    """
    if isinstance(max_lag, Tensor) and not torch.compiler.is_compiling():
        max_lag = float(max_lag)
    checks.number("unit", unit, 1e-30, 1e30)
    checks.number("max_lag", max_lag, 0, unit * 2.0 ** (MAX_OCTAVES - 6))
    checks.number("tolerance", tolerance, 0)
    choices = [2**bits for bits in range(2, MAX_OCTAVE_BITS + 1)]
    if pieces_per_octave not in choices:
        raise ValueError(f"pieces_per_octave must be one of {choices}, got {pieces_per_octave!r}")
    if device is None:
        parameters = list(phi.parameters()) if isinstance(phi, torch.nn.Module) else []
        device = parameters[0].device if parameters else "cpu"
    bits = choices.index(pieces_per_octave) + 2
    return build({"phi": phi}, max_lag, signed, torch.device(device), unit, bits, tolerance)
