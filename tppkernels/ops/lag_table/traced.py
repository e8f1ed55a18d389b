"""Builds a table in a traced graph, whose knots cannot depend on the data."""

import torch
from torch import Tensor

from tppkernels.ops.lag_table import reference
from tppkernels.ops.lag_table.fit import Fit, PieceErrors
from tppkernels.ops.lag_table.knots import Spacing, covering, nodes
from tppkernels.ops.lag_table.phi import Phi, first_name
from tppkernels.ops.lag_table.tolerance import Accuracy, report
from tppkernels.ops.runtime.library import register_check

REACH = 2.0**32 - 1  # of a table for lags that are not known yet


def max_lag_for(reach: float | Tensor) -> float:
    """Where a table ends. A tensor's value is hidden from the tracer."""
    return REACH if isinstance(reach, Tensor) else reach


def fit(
    phis: dict[str, Phi],
    reach: float | Tensor,
    signed: bool,
    device: torch.device,
    accuracy: Accuracy,
) -> Fit:
    """It starts finer, as it cannot be refined. Its error is checked each time that it runs."""
    unit, octave_bits = accuracy.first_spacing
    knots = covering(max_lag_for(reach), Spacing(unit / 16, max(octave_bits, 4)), signed)
    lags = nodes(knots, device)
    # phi may overflow far past the data, and 0 * inf in its gradient would be NaN.
    starts_in_reach = lags[:, :1].abs() <= reach * (1 + 1e-6)
    lags = torch.where(starts_in_reach, lags, 0)
    coefficients, errors = reference.fit(phis, lags)
    one = _report_op(first_name(phis), errors, lags, accuracy.tolerance, coefficients.detach())
    return Fit(coefficients * one, knots, PieceErrors(errors))


def _report_worst(
    name: str, errors: Tensor, lags: Tensor, tolerance: float, coefficients: Tensor | None = None
) -> Tensor:
    error, piece = PieceErrors(errors).read()
    report(name, error, float(lags[piece, 0]), tolerance, coefficients)
    return lags.new_ones(())


# Returns 1 to be multiplied in, since a compiled graph drops an op whose result is unused.
_report_op = register_check(
    "audit_table(str name, Tensor errors, Tensor lags, float tolerance, "
    "Tensor? coefficients=None) -> Tensor",
    _report_worst,
    lambda name, errors, lags, *_: lags.new_empty(()),
)
