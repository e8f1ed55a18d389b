"""Launches Hawkes attention on Triton."""

from tppkernels.ops.attention import triton as loops
from tppkernels.ops.attention import triton_table
from tppkernels.ops.attention.inputs import Launch
from tppkernels.ops.hawkes_attention import triton_policy
from tppkernels.ops.hawkes_attention.fused import Operands


def policy(operands: triton_policy.Operands) -> loops.Policy:
    is_separate = len(operands.table.coefficients) == 3
    shared_sums = None if operands.gradient is None else operands.gradient.sums
    return loops.Policy(triton_policy, operands, is_separate, shared_sums=shared_sums)


def launch(work: Launch[Operands]) -> None:
    given = work.operands
    table = triton_table.table_for(given, work.inputs.q)
    gradient = triton_table.gradient_for(work, table)
    query_types = triton_table.types_of(given.query_types, work.inputs.q)
    key_types = triton_table.types_of(given.key_types, work.inputs.k)
    loops.launch(work, policy(triton_policy.Operands(table, gradient, query_types, key_types)))
    if gradient is not None:
        triton_table.gather(gradient, into=work.grads[3])
