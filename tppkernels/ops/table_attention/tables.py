"""What the attentions over a lag kernel share: its limits, its table, and the types it has."""

import math
from typing import NamedTuple

from torch import Tensor

from tppkernels.ops.attention.front_end import MAX_LAG, Call, Request, prepare
from tppkernels.ops.attention.reference import compute_dtype
from tppkernels.ops.lag_table import builder, traced
from tppkernels.ops.lag_table.networks import Networks, compiled_networks
from tppkernels.ops.lag_table.phi import Phi, check_alike, check_heads, evaluate
from tppkernels.ops.lag_table.table import LagTable
from tppkernels.ops.runtime import modes, native
from tppkernels.ops.runtime.autograd import Pending
from tppkernels.ops.timeline.masks import checked_mask
from tppkernels.ops.timeline.timeline import Timeline


class Tabulated(NamedTuple):
    coefficients: Tensor  # [kernels, H, K, pieces, 4], contiguous float32
    unit: float
    octave_bits: int
    signed: bool
    pending: Pending | None = None  # if autograd has yet to see the coefficients


def prepare_for(op: str, request: Request, phis: dict[str, Phi]) -> Call:
    """`prepare`, which also refuses lags that the table of `phis` could not hold."""
    limit = traced.REACH if modes.is_traced() else MAX_LAG
    for name, phi in phis.items():
        if isinstance(phi, LagTable):
            if not request.causal and not phi.signed:
                raise ValueError(f"causal=False needs {name} = tabulate(..., signed=True)")
            limit = min(limit, phi.max_lag * (1 + 1e-6))  # max_lag may have been a float32
    call = prepare(op, request, limit)
    if call.defers_checks and not all(isinstance(phi, LagTable) for phi in phis.values()):
        mask = checked_mask(request.causal, request.window, request.max_lag)
        call.keys.limit_reach(mask, float(call.reach))  # where the table that is built will end
    return call


def count_types(phis: dict[str, Phi], call: Call) -> int:
    """K, for the reference. It calls each kernel on one lag."""
    q = call.inputs.q
    lag = q.new_zeros(1, dtype=compute_dtype(call.inputs))
    values = {name: evaluate(phi, lag, name) for name, phi in phis.items()}
    for name, value in values.items():
        check_heads(name, value.shape[0], q.shape[1])
    check_alike(values)
    first = next(iter(values.values()))
    return first.shape[1]


def tabulate_for(
    phis: dict[str, Phi], call: Call, signed: bool, types: tuple[Tensor | None, ...]
) -> Tabulated:
    """The table that a kernel reads. Its pieces need be right only for the values in `types`."""
    name, phi = next(iter(phis.items()))
    q = call.inputs.q
    if len(phis) == 1 and isinstance(phi, LagTable):
        return _for_each_head(name, phi, q)
    used_types = _distinct(types) if call.is_eager else ()
    fit = builder.build(phis, call.reach, signed, q.device, used_types, call.defers_checks)
    has_every_head = fit.coefficients.shape[1] == q.shape[1]
    if call.is_eager and has_every_head:
        return Tabulated(fit.coefficients, *fit.knots.spacing, signed, fit.pending)
    return _for_each_head(name, fit.table(math.inf), q)


def _distinct(types: tuple[Tensor | None, ...]) -> tuple[Tensor, ...]:
    """In self-attention the queries' types are the keys', and the CPU kernel would read both."""
    if len(types) == 2 and types[0] is types[1]:
        types = types[:1]
    return tuple([x for x in types if x is not None and x.numel()])


def _for_each_head(name: str, table: LagTable, q: Tensor) -> Tabulated:
    coefficients = table.coefficients
    if coefficients.device != q.device:
        raise ValueError(f"{name} must be on {q.device}, got {coefficients.device}")
    if coefficients.shape[1] != q.shape[1]:
        check_heads(name, coefficients.shape[1], q.shape[1])
        coefficients = coefficients.expand(-1, q.shape[1], -1, -1, -1)
    return Tabulated(native.dense_floats(coefficients), table.unit, table.octave_bits, table.signed)


def networks_for(phis: dict[str, Phi], call: Call) -> Networks | None:
    """The networks of `phis`, if the call is being compiled and tabulating.py can take them."""
    if call.is_eager or call.backend != "cpu":
        return None
    return compiled_networks(phis, heads=call.inputs.q.shape[1])


def unchecked_types(timeline: Timeline, phi_name: str, networks: Networks) -> Tensor:
    """As `Timeline.types_for`, for an op that checks their values itself."""
    if timeline.types is None:
        return timeline.types_for(phi_name, num_types=networks.num_types())
    return timeline.types
