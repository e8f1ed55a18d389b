"""Builds the table of one or three lag kernels, on knots that are fine enough."""

import math

import torch
from torch import Tensor

from tppkernels.ops.lag_table import cpu, reference
from tppkernels.ops.lag_table.fit import Fit, joined, worst
from tppkernels.ops.lag_table.knots import Knots, Spacing, covering, nodes
from tppkernels.ops.lag_table.phi import Phi, check_alike
from tppkernels.ops.lag_table.table import LagTable
from tppkernels.ops.runtime import modes
from tppkernels.ops.runtime.library import register_check
from tppkernels.ops.runtime.warn import warn

TOLERANCE = 2e-5
FIRST_SPACING = Spacing(unit=1.0, octave_bits=3)
TRACED_REACH = 2.0**32 - 1  # the knots of a traced table cannot depend on the data


class TableWarning(RuntimeWarning):
    """The table of a lag kernel misses its tolerance, as when the kernel has a jump.

    The table is still used. Smooth the kernel, or pass `backend="reference"`, which needs no table.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", tk.TableWarning)
        ...     tk.tabulate(lambda lags: (lags > 1.3).float()[None, None], max_lag=2)
        Traceback (most recent call last):
        tppkernels...TableWarning: the table of phi is off by ...
    """


def build(
    phis: dict[str, Phi],
    reach: float | Tensor,
    signed: bool,
    device: torch.device,
    spacing: Spacing = FIRST_SPACING,
    tolerance: float = TOLERANCE,
) -> LagTable:
    """One table for all of `phis`, on lags up to `reach`."""
    if not modes.values_are_known(device):
        return _build_traced(phis, reach, signed, device, spacing, tolerance)
    fit, spacing = refine(phis, float(reach), signed, device, spacing=spacing, tolerance=tolerance)
    return LagTable(fit.recorded(), float(reach), *spacing, signed, fit.error)


def refine(
    phis: dict[str, Phi],
    reach: float,
    signed: bool,
    device: torch.device,
    used_types: tuple[Tensor, ...] = (),
    spacing: Spacing = FIRST_SPACING,
    tolerance: float = TOLERANCE,
) -> tuple[Fit, Spacing]:
    """Tries ever finer knots, until the fit meets the tolerance or no finer are allowed.

    If `used_types` has tensors of types, the pieces of all other types may be left 0.
    """
    while True:
        knots = covering(reach, spacing, signed)
        fit = _fit(phis, knots, device, used_types)
        if fit.error <= tolerance:
            return fit, spacing
        finer = knots.finer(fit.piece)
        if finer is None or not math.isfinite(fit.error):
            lag = float(nodes(knots, cpu.CPU)[fit.piece, 0])
            _report(_first_name(phis), fit.error, lag, tolerance)
            return fit, spacing
        spacing = finer


def _fit(
    phis: dict[str, Phi], knots: Knots, device: torch.device, used_types: tuple[Tensor, ...]
) -> Fit:
    """On the CPU kernel if it can run every one of `phis`, and else in plain PyTorch."""
    mlps = [mlp for phi in phis.values() if (mlp := cpu.mlp_of(phi)) is not None]
    if device != cpu.CPU or len(mlps) < len(phis):
        coefficients, errors = reference.fit(phis, nodes(knots, device))
        error, piece = worst(errors)
        return Fit(coefficients, error, piece)
    if len(mlps) == 1:
        return cpu.fit(mlps[0], knots, used_types)
    check_alike({name: mlp.parameters[0] for name, mlp in zip(phis, mlps, strict=True)})
    return joined([cpu.fit(mlp, knots, used_types) for mlp in mlps])


def _build_traced(
    phis: dict[str, Phi],
    reach: float | Tensor,
    signed: bool,
    device: torch.device,
    spacing: Spacing,
    tolerance: float,
) -> LagTable:
    """It starts finer, as it cannot be refined. Its error is checked each time that it runs."""
    spacing = Spacing(spacing.unit / 16, max(spacing.octave_bits, 4))
    max_lag = TRACED_REACH if isinstance(reach, Tensor) else reach
    lags = nodes(covering(max_lag, spacing, signed), device)
    # phi may overflow far past the data, and 0 * inf in its gradient would be NaN.
    starts_in_reach = lags[:, :1].abs() <= reach * (1 + 1e-6)
    lags = torch.where(starts_in_reach, lags, 0)
    coefficients, errors = reference.fit(phis, lags)
    one = _report_op(_first_name(phis), errors, lags, tolerance)
    return LagTable(coefficients * one, max_lag, *spacing, signed, error=None)


def _first_name(phis: dict[str, Phi]) -> str:
    """The argument that errors and warnings name."""
    return next(iter(phis))


def _report(name: str, error: float, lag: float, tolerance: float) -> None:
    if not math.isfinite(error):
        raise ValueError(f"{name} must be finite, but is not near lag {lag:g}")
    if error > tolerance:
        warn(
            f"the table of {name} is off by {error:.1e} near lag {lag:g} (tolerance {tolerance:g}). "
            f'Smooth {name}, or use backend="reference". In a traced graph, whose table is not '
            "refined, you can also pass in one from tabulate",
            TableWarning,
        )


def _report_worst(name: str, errors: Tensor, lags: Tensor, tolerance: float) -> Tensor:
    error, piece = worst(errors)
    _report(name, error, float(lags[piece, 0]), tolerance)
    return lags.new_ones(())


# Returns 1 to be multiplied in, since a compiled graph drops an op whose result is unused.
_report_op = register_check(
    "audit_table(str name, Tensor errors, Tensor lags, float tolerance) -> Tensor",
    _report_worst,
    lambda name, errors, lags, tolerance: lags.new_empty(()),
)
