"""The public function `tabulate`."""

import torch
from torch import Tensor

from tppkernels.ops.lag_table import builder
from tppkernels.ops.lag_table.knots import MAX_OCTAVE_BITS, MAX_OCTAVES, Spacing
from tppkernels.ops.lag_table.phi import Phi
from tppkernels.ops.lag_table.table import LagTable
from tppkernels.ops.runtime import checks

_OCTAVE_BITS = {2**bits: bits for bits in range(2, MAX_OCTAVE_BITS + 1)}


def tabulate(
    phi: Phi,
    max_lag: float,
    *,
    signed: bool = False,
    unit: float = 1.0,
    pieces_per_octave: int = 8,
    tolerance: float = builder.TOLERANCE,
    device: torch.device | str | None = None,
) -> LagTable:
    """Tabulates a lag kernel as cubic pieces, for several calls to share.

    Args:
        phi: a callable, lags [n] -> [H, K, n].
        max_lag: the table covers [0, max_lag], or [-max_lag, max_lag] if `signed`.
        unit, pieces_per_octave: the knots to start from. Pieces are even below `unit`.
        tolerance: the knots are refined until the error between them, relative to max(1, |phi|),
            is within it. Failing that, a `TableWarning` says so.
        device: by default, that of phi's parameters.

    Returns:
        A table that serves as `phi`, and is differentiable with respect to whatever `phi` uses.
    """
    if isinstance(max_lag, Tensor) and not torch.compiler.is_compiling():
        max_lag = float(max_lag)
    checks.number("unit", unit, 1e-30, 1e30)
    checks.number("max_lag", max_lag, 0, unit * 2.0 ** (MAX_OCTAVES - 6))
    checks.number("tolerance", tolerance, 0)
    choices = list(_OCTAVE_BITS)
    if pieces_per_octave not in choices:
        raise ValueError(f"pieces_per_octave must be one of {choices}, got {pieces_per_octave!r}")
    if device is None:
        parameters = list(phi.parameters()) if isinstance(phi, torch.nn.Module) else []
        device = parameters[0].device if parameters else "cpu"
    spacing = Spacing(unit, _OCTAVE_BITS[pieces_per_octave])
    return builder.build(
        {"phi": phi}, max_lag, signed, torch.device(device), spacing=spacing, tolerance=tolerance
    )
