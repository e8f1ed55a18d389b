"""How closely a table must follow its lag kernel, and what is said if it does not."""

import math
from typing import NamedTuple

from torch import Tensor

from tppkernels.ops.lag_table.knots import Spacing
from tppkernels.ops.runtime.warn import warn_once

TOLERANCE = 2e-5
MANY_TURNS = 16  # a kernel that rises and falls this often is taken to oscillate


class Accuracy(NamedTuple):
    first_spacing: Spacing  # from which the knots are refined
    tolerance: float  # of the error, relative to max(1, |phi|)


USUAL = Accuracy(Spacing(unit=1.0, octave_bits=3), TOLERANCE)


class TableWarning(RuntimeWarning):
    """The table of a lag kernel misses its tolerance, as when the kernel has a jump.

    It comes once, and the table is still used. Smooth the kernel, or pass `backend="reference"`,
    which needs no table. For a cycle, such as a day, lag-bias attention has `periods`.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", tk.TableWarning)
        ...     tk.tabulate(lambda lags: (lags > 1.3).float()[None, None], max_lag=2)
        Traceback (most recent call last):
        tppkernels...TableWarning: the table of phi is off by ...
    """


def report(
    name: str, error: float, lag: float, tolerance: float, coefficients: Tensor | None
) -> None:
    """Of the worst error, which is near `lag`. `name` is that of the lag kernel's argument."""
    if not math.isfinite(error):
        raise ValueError(f"{name} must be finite, but is not near lag {lag:g}")
    if error <= tolerance:
        return
    if coefficients is not None and _oscillates(coefficients.detach(), tolerance):
        remedy = (
            "It oscillates, which no table can follow over many cycles. Give the cycle to "
            "lag-bias attention as `periods`, which are exact at any lag"
        )
    else:
        remedy = (
            f'Smooth {name}, or use backend="reference". In a traced graph, whose table is not '
            "refined, you can also pass in one from tabulate"
        )
    fault = f"the table of {name} is off by {error:.1e} near lag {lag:g} (tolerance {tolerance:g})"
    warn_once(name + remedy, f"{fault}. {remedy}", TableWarning)


def _oscillates(coefficients: Tensor, tolerance: float) -> bool:
    steps = coefficients[..., 0].diff()  # from the start of each piece to that of the next
    directions = steps.sign() * (steps.abs() > tolerance)
    turns = (directions[..., 1:] * directions[..., :-1] < 0).sum(-1)
    return bool(turns.amax() >= MANY_TURNS)
