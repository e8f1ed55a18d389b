"""Launches lag-bias attention on Triton."""

from tppkernels.ops.attention import triton as loops
from tppkernels.ops.attention import triton_table
from tppkernels.ops.attention.inputs import Launch
from tppkernels.ops.lag_bias_attention import triton_policy
from tppkernels.ops.lag_bias_attention.fused import Operands


def policy(operands: triton_policy.Operands, is_silu: bool) -> loops.Policy:
    shared_sums = None if operands.gradient is None else operands.gradient.sums
    return loops.Policy(triton_policy, operands, is_silu, not is_silu, shared_sums)


def launch(work: Launch[Operands]) -> None:
    given = work.operands
    table = triton_table.table_for(given, work.inputs.q)
    gradient = triton_table.gradient_for(work, table)
    key_types = triton_table.types_of(given.key_types, work.inputs.k)
    loops.launch(work, policy(triton_policy.Operands(table, gradient, key_types), given.is_silu))
    if gradient is not None:
        triton_table.gather(gradient, into=work.grads[3])
