"""What the back ends take and give."""

from typing import NamedTuple

from torch import Tensor


class Process(NamedTuple):
    """The parameters, or a gradient for each of them, in float64."""

    base: Tensor  # [K]
    branching: Tensor  # [K, K], from the row's type to the column's
    decay: Tensor  # [K]
    # [S], or [0] if no sequence ends: the log odds that each ended at its last event. Its last
    # silence then counts log(e^ending + e^-hazard), and the caller normalises that.
    ending: Tensor


class Likelihood(NamedTuple):
    # [K + 1], which add up to the log-likelihood: one for each type, which depends on that type's
    # base, column and decay alone, and the rest, which comes from endings and unknown types.
    terms: Tensor
    gradient: Process  # of their sum
