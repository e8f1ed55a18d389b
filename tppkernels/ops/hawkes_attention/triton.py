"""Launches Hawkes attention on Triton."""

from torch import Tensor

from tppkernels.ops.attention.inputs import Launch
from tppkernels.ops.hawkes_attention import triton_policy
from tppkernels.ops.hawkes_attention.fused import Operands
from tppkernels.ops.lag_table.triton_gradient import Gradient
from tppkernels.ops.table_attention import triton_lookup, triton_table
from tppkernels.ops.triton_loops import launch as loops
from tppkernels.ops.triton_loops.tiles import Types


def policy(
    operands: Operands, q: Tensor, k: Tensor, gradient: Gradient | None = None
) -> loops.Policy:
    types = Types(
        of_queries=triton_table.types_of(operands.query_types, q),
        of_keys=triton_table.types_of(operands.key_types, k),
    )
    policy_operands = triton_lookup.Operands(triton_table.table_for(operands, q), gradient, types)
    has_separate_kernels = len(operands.table) == 3
    return loops.Policy(
        "hawkes_attention", triton_policy, policy_operands, mode=has_separate_kernels
    )


def launch(work: Launch[Operands]) -> None:
    triton_table.launch(work, policy, reads_query_types=True)
