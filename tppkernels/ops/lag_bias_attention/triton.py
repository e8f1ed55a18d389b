"""Launches lag-bias attention on Triton."""

import torch
from torch import Tensor

from tppkernels.ops.attention.front_end import WITH_POSITIONS
from tppkernels.ops.attention.inputs import Launch
from tppkernels.ops.lag_bias_attention import triton_policy
from tppkernels.ops.lag_bias_attention.fused import Operands, PositionOperands
from tppkernels.ops.lag_bias_attention.triton_positions import Positions
from tppkernels.ops.lag_table.triton_gradient import Gradient
from tppkernels.ops.table_attention import triton_table
from tppkernels.ops.triton_loops import launch as loops
from tppkernels.ops.triton_loops.programs import dense
from tppkernels.ops.triton_loops.tiles import Types


def policy(
    operands: Operands | PositionOperands, q: Tensor, k: Tensor, gradient: Gradient | None = None
) -> loops.Policy:
    table = triton_table.table_for(operands, q)
    types = Types(of_queries=None, of_keys=triton_table.types_of(operands.key_types, k))
    positions = _positions(operands, q) if isinstance(operands, PositionOperands) else None
    return loops.Policy(
        "lag_bias_attention",
        triton_policy,
        triton_policy.Operands(table, gradient, types, positions),
        mode=operands.is_silu,
        softmax=not operands.is_silu,
        kind=None if positions is None else WITH_POSITIONS,
    )


def _positions(operands: PositionOperands, q: Tensor) -> Positions:
    batch, heads, queries, _ = q.shape
    table = operands.position_bias
    count = table.shape[-1]
    if count == 0 or operands.table.nbytes + table.nbytes >= 2**31:
        raise ValueError(
            f"position_bias {list(table.shape)} is empty, or too large beside its table"
        )
    return Positions(
        dense("position_bias", table, q, torch.float32, heads, count),
        dense("places", operands.places, q, torch.int32, batch, queries),
        head_bytes=4 * count,
        bytes_before=operands.table.nbytes,
    )


def launch(work: Launch[Operands | PositionOperands]) -> None:
    triton_table.launch(work, policy, reads_query_types=False)
