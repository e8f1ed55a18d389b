"""A lag kernel as cubic pieces, so that the attention kernels never run it per pair."""

from dataclasses import dataclass

import torch
from torch import Tensor

from tppkernels.ops import checks
from tppkernels.ops.hawkes_attention.cubics import audit, fit_at, fit_on, worst
from tppkernels.ops.hawkes_attention.grid import (
    MAX_OCTAVE_BITS,
    MAX_OCTAVES,
    TOLERANCE,
    Grid,
    count_pieces,
    nodes,
    refine,
)
from tppkernels.ops.hawkes_attention.phi import Phi

# Under torch.compile the grid cannot depend on the data: lags to 2^32, in 576 pieces.
STATIC_UNIT, STATIC_BITS, STATIC_MAX_LAG = 1 / 16, 4, 2.0**32 - 1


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
        lags = nodes(count_pieces(reach, unit, bits), unit, bits, signed, device)
        # phi may overflow far past the data, and 0 * inf in its gradient would be NaN.
        lags = torch.where(lags[:, :1].abs() <= max_lag * (1 + 1e-6), lags, 0)
        coefficients, errors = fit_at(phis, lags)
        coefficients = coefficients * audit(errors, lags, tolerance)
        return LagTable(coefficients, reach, unit, bits, signed, None)

    fits: list[Tensor] = []

    def fit(grid: Grid) -> tuple[float, int]:
        coefficients, errors = fit_on(phis, grid, device)
        fits[:] = [coefficients]
        return worst(errors)

    grid, error = refine(fit, float(max_lag), signed, unit, bits, tolerance)
    return LagTable(fits[0], float(max_lag), grid.unit, grid.bits, signed, error)


def table_of(
    phis: dict[str, Phi], max_lag: float | Tensor, signed: bool, device: torch.device
) -> LagTable:
    """`phi` itself, if it is a table already."""
    phi = phis["phi"]
    if len(phis) == 1 and isinstance(phi, LagTable):
        return phi
    return build(phis, max_lag, signed, device)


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
