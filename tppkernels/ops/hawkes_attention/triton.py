"""Launches Hawkes attention on Triton."""

from torch import Tensor

from tppkernels.ops.attention import triton as loops
from tppkernels.ops.attention import triton_table
from tppkernels.ops.attention.inputs import Launch
from tppkernels.ops.attention.triton_tiles import Types
from tppkernels.ops.hawkes_attention import triton_policy
from tppkernels.ops.hawkes_attention.fused import Operands
from tppkernels.ops.lag_table.triton_gradient import Gradient


def policy(given: Operands, q: Tensor, k: Tensor, gradient: Gradient | None = None) -> loops.Policy:
    types = Types(
        triton_table.types_of(given.query_types, q), triton_table.types_of(given.key_types, k)
    )
    operands = triton_policy.Operands(triton_table.table_for(given, q), gradient, types)
    return loops.Policy(triton_policy, operands, mode=len(given.table) == 3)


def launch(work: Launch[Operands]) -> None:
    triton_table.launch(work, policy)
