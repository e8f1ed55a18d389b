"""The public function `tabulate`."""

import torch
from torch import Tensor

from tppkernels.ops.lag_table import builder, traced
from tppkernels.ops.lag_table.knots import MAX_OCTAVE_BITS, MAX_OCTAVES, Spacing
from tppkernels.ops.lag_table.phi import Phi
from tppkernels.ops.lag_table.table import LagTable
from tppkernels.ops.lag_table.tolerance import TOLERANCE, Accuracy
from tppkernels.ops.runtime import checks

_OCTAVE_BITS = {2**bits: bits for bits in range(2, MAX_OCTAVE_BITS + 1)}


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
    """Tabulates a lag kernel as cubic pieces, for several calls to share.

    Args:
        phi: a callable from lags `[n]` to `[H, K, n]`, for `H` heads and `K` types.
        max_lag: the table covers the lags `[0, max_lag]`. An attention refuses longer ones.
        signed: whether it covers `[-max_lag, max_lag]` instead, as `causal=False` needs.
        unit: a lag that sets the knots to start from. Pieces are even below it, and grow with the
            lag above it.
        pieces_per_octave: how many pieces to start with for each doubling of `1 + lag / unit`: a
            power of two from 4 to 256.
        tolerance: the knots are refined until the error between them, relative to `max(1, |phi|)`,
            is within it. Failing that, a `TableWarning` says so.
        device: where to build the table. By default, the device of the parameters of `phi`, or else
            the CPU.

    Returns:
        A table to pass as `phi`. It is differentiable with respect to whatever `phi` uses.

    Raises:
        ValueError: if a number is out of range, or if `phi` gives the wrong shape or is not finite.
        TypeError: if `phi` is not callable, or does not return a floating-point tensor.

    Examples:
        >>> table = tk.tabulate(lambda lags: 0.5 ** lags[None, None], max_lag=10)
        >>> table(torch.tensor([0.0, 1.0, 2.0])).round(decimals=3)
        tensor([[[1.0000, 0.5000, 0.2500]]])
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
    accuracy = Accuracy(Spacing(unit, _OCTAVE_BITS[pieces_per_octave]), tolerance)
    fit = builder.build({"phi": phi}, max_lag, signed, torch.device(device), accuracy=accuracy)
    table = fit.table(float(traced.max_lag_for(max_lag)))
    object.__setattr__(table, "tolerance", tolerance)  # it is no argument, so `replace` drops it
    return table
