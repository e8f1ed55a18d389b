"""Launches GSM attention on Triton."""

import torch
from torch import Tensor

from tppkernels.ops.attention import triton as loops
from tppkernels.ops.attention.inputs import Launch
from tppkernels.ops.gsm_attention import triton_policy as policy
from tppkernels.ops.gsm_attention.fused import Operands


def launch(work: Launch[Operands]) -> None:
    given = work.operands
    batch, heads, _, _ = work.inputs.q.shape
    components = given.key_features.shape[-1] // 3
    width = 3 * components

    def side(features: Tensor, events: Tensor) -> policy.Side:
        length = events.shape[2]
        features = loops.dense("features", features, events, torch.float32, batch, length, width)
        if work.grad_out is None:
            return policy.Side(features, length, grads=features)  # the forward pass writes none
        return policy.Side(features, length, features.new_empty(batch, heads, length, width))

    queries = side(given.query_features, work.inputs.q)
    keys = side(given.key_features, work.inputs.k)
    operands = policy.Operands(queries, keys, components, heads)
    loops.launch(
        work,
        loops.Policy(operands, given.is_bias, policy.terms, policy.backward, policy.finish, width),
    )
    if work.grad_out is not None:
        grad_queries, grad_keys = work.grads[3:]
        grad_queries.copy_(queries.grads.sum(1))
        grad_keys.copy_(keys.grads.sum(1))
