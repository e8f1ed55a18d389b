"""How far a call lets its kernel expand tiles. far_reference.py has the method."""

from collections.abc import Iterable
from typing import NamedTuple

from torch import Tensor

from tppkernels.ops.attention.front_end import Call
from tppkernels.ops.lag_table.phi import Phi
from tppkernels.ops.lag_table.table import LagTable
from tppkernels.ops.lag_table.tolerance import TOLERANCE


class Limits(NamedTuple):
    """On the error and the lags of far tiles, as a kernel's last operands. By default none is far."""

    far_tolerance: float = 0.0  # of an expansion, relative to max(1, |phi|)
    reach: Tensor | None = None  # of a traced table, past which it is not phi


def limits_for(phis: Iterable[Phi], call: Call) -> Limits:
    reach = call.reach if isinstance(call.reach, Tensor) else None
    return Limits(min([_tolerance_of(phi) for phi in phis]), reach)


def _tolerance_of(phi: Phi) -> float:
    if not isinstance(phi, LagTable):
        return TOLERANCE
    is_learned_directly = phi.coefficients.requires_grad and phi.coefficients.is_leaf
    if is_learned_directly or phi.tolerance is None:
        return 0.0
    return min(phi.tolerance, TOLERANCE)
