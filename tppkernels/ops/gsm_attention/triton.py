"""Launches GSM attention on Triton."""

import torch
import triton
from torch import Tensor

from tppkernels.ops.attention.inputs import QKV, Launch
from tppkernels.ops.gsm_attention import triton_policy
from tppkernels.ops.gsm_attention.fused import Operands
from tppkernels.ops.triton_loops import launch as loops
from tppkernels.ops.triton_loops import programs


def policy(
    operands: Operands,
    q: Tensor,
    k: Tensor,
    query_grads: Tensor | None = None,
    key_grads: Tensor | None = None,
) -> loops.Policy:
    batch, heads, _, _ = q.shape
    components = operands.key_features.shape[-1] // 3
    width = 3 * components

    def checked(features: Tensor, events: Tensor) -> Tensor:
        return programs.dense("features", features, q, torch.float32, batch, events.shape[2], width)

    policy_operands = triton_policy.Operands(
        queries=triton_policy.Side(checked(operands.query_features, q), query_grads),
        keys=triton_policy.Side(checked(operands.key_features, k), key_grads),
        components=programs.constant(components),
        width=programs.constant(triton.next_power_of_2(width)),
        heads=heads,
    )
    return loops.Policy(
        "gsm_attention", triton_policy, policy_operands, mode=operands.is_bias, variant=components
    )


def _for_each_head(features: Tensor, heads: int) -> Tensor:
    batch, length, width = features.shape
    return features.new_empty(batch, length, heads, width)


def launch(work: Launch[Operands]) -> None:
    operands = work.operands
    q = work.inputs.q
    k = work.inputs.k
    if work.grad_out is None:
        loops.launch(work, policy(operands, q, k))
        return
    query_grads = _for_each_head(operands.query_features, q.shape[1])
    key_grads = _for_each_head(operands.key_features, q.shape[1])
    backward_policy = policy(operands, q, k, query_grads, key_grads)
    loops.launch(work, backward_policy._replace(query_grads=[query_grads], key_grads=[key_grads]))
    query_total, key_total = work.grads[QKV:]
    torch.sum(query_grads, 2, out=query_total)
    torch.sum(key_grads, 2, out=key_total)
