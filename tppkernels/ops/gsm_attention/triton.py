"""Launches GSM attention on Triton."""

import torch
import triton
import triton.language as tl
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
            return policy.Side(features, grads=None)
        return policy.Side(features, features.new_empty(batch, length, heads, width))

    queries = side(given.query_features, work.inputs.q)
    keys = side(given.key_features, work.inputs.k)
    padded_width = tl.constexpr(triton.next_power_of_2(width))
    operands = policy.Operands(queries, keys, tl.constexpr(components), padded_width, heads)
    loops.launch(work, loops.Policy(policy, operands, given.is_bias))
    if queries.grads is not None and keys.grads is not None:
        grad_queries, grad_keys = work.grads[3:]
        torch.sum(queries.grads, 2, out=grad_queries)
        torch.sum(keys.grads, 2, out=grad_keys)
