"""Launches Hawkes attention on Triton."""

from tppkernels.ops.attention import triton as loops
from tppkernels.ops.attention import triton_table
from tppkernels.ops.attention.inputs import Launch
from tppkernels.ops.hawkes_attention import triton_policy as policy
from tppkernels.ops.hawkes_attention.fused import Operands


def launch(work: Launch[Operands]) -> None:
    given = work.operands
    query_types = triton_table.types_of(given.query_types, work.inputs.q)
    key_types = triton_table.types_of(given.key_types, work.inputs.k)
    is_separate = len(given.table) == 3
    with triton_table.opened(work, given) as table:
        operands = policy.Operands(table, query_types, key_types)
        loops.launch(work, loops.Policy(operands, is_separate, policy.terms, policy.backward))
