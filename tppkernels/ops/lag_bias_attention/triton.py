"""Launches lag-bias attention on Triton."""

from tppkernels.ops.attention import triton as loops
from tppkernels.ops.attention import triton_table
from tppkernels.ops.attention.inputs import Launch
from tppkernels.ops.lag_bias_attention import triton_policy as policy
from tppkernels.ops.lag_bias_attention.fused import Operands


def launch(work: Launch[Operands]) -> None:
    given = work.operands
    key_types = triton_table.types_of(given.key_types, work.inputs.k)
    is_silu = given.is_silu
    with triton_table.opened(work, given) as table:
        operands = policy.Operands(table, key_types)
        loops.launch(
            work,
            loops.Policy(operands, is_silu, policy.terms, policy.backward, softmax=not is_silu),
        )
