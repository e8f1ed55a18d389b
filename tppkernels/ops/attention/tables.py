"""What the attentions over a lag kernel share: its limits, its table, and the types it has."""

from typing import NamedTuple

from torch import Tensor

from tppkernels.ops.attention.front_end import MAX_LAG, Call, Request, prepare
from tppkernels.ops.attention.reference import compute_dtype
from tppkernels.ops.lag_table import builder, remembered
from tppkernels.ops.lag_table.phi import Phi, check_alike, check_heads, evaluate
from tppkernels.ops.lag_table.table import LagTable
from tppkernels.ops.runtime import modes, native


class Tabulated(NamedTuple):
    coefficients: Tensor  # [kernels, H, K, pieces, 4], contiguous float32
    table: LagTable
    num_types: int


def prepare_for(op: str, request: Request, phis: dict[str, Phi]) -> Call:
    """`prepare`, which also refuses lags that the table of `phis` could not hold."""
    limit = MAX_LAG
    if modes.is_traced():
        limit = builder.TRACED_REACH
    for name, phi in phis.items():
        if isinstance(phi, LagTable):
            if not request.causal and not phi.signed:
                raise ValueError(f"causal=False needs {name} = tabulate(..., signed=True)")
            limit = min(limit, phi.max_lag * (1 + 1e-6))  # max_lag may have been a float32
    return prepare(op, request, limit)


def count_types(phis: dict[str, Phi], call: Call) -> int:
    """K, for the reference. It calls each kernel on one lag."""
    q = call.inputs.q
    lag = q.new_zeros(1, dtype=compute_dtype(call.inputs))
    values = {name: evaluate(phi, lag, name) for name, phi in phis.items()}
    for name, value in values.items():
        check_heads(name, value.shape[0], q.shape[1])
    check_alike(values)
    return next(iter(values.values())).shape[1]


def tabulate_for(
    phis: dict[str, Phi], call: Call, signed: bool, types: tuple[Tensor | None, ...]
) -> Tabulated:
    """The table that a kernel reads. Only the pieces of the given types need be right."""
    q = call.inputs.q
    name, phi = next(iter(phis.items()))
    if len(phis) == 1 and isinstance(phi, LagTable):
        table = phi
        if table.coefficients.device != q.device:
            raise ValueError(f"{name} must be on {q.device}, got {table.coefficients.device}")
    elif call.defers_checks:
        table = remembered.build(phis, float(call.reach), signed, q.device)
    else:
        occurring = tuple(x for x in types if x is not None and x.numel())
        table = builder.build(phis, call.reach, signed, q.device, occurring)
    coefficients = table.coefficients
    _, heads, num_types, _, _ = coefficients.shape
    if heads != q.shape[1]:
        check_heads(name, heads, q.shape[1])
        coefficients = coefficients.expand(-1, q.shape[1], -1, -1, -1)
    return Tabulated(native.dense_floats(coefficients), table, num_types)
