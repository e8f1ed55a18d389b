"""Launches lag-bias attention on Triton."""

from torch import Tensor

from tppkernels.ops.attention.inputs import Launch
from tppkernels.ops.lag_bias_attention import triton_policy
from tppkernels.ops.lag_bias_attention.fused import Operands
from tppkernels.ops.lag_table.triton_gradient import Gradient
from tppkernels.ops.table_attention import triton_lookup, triton_table
from tppkernels.ops.triton_loops import launch as loops
from tppkernels.ops.triton_loops.tiles import Types


def policy(
    operands: Operands, q: Tensor, k: Tensor, gradient: Gradient | None = None
) -> loops.Policy:
    types = Types(of_queries=None, of_keys=triton_table.types_of(operands.key_types, k))
    policy_operands = triton_lookup.Operands(triton_table.table_for(operands, q), gradient, types)
    is_silu = operands.is_silu
    return loops.Policy(
        "lag_bias_attention", triton_policy, policy_operands, mode=is_silu, softmax=not is_silu
    )


def launch(work: Launch[Operands]) -> None:
    triton_table.launch(work, policy)
