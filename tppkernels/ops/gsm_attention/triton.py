"""Launches GSM attention on Triton."""

from typing import Any

import torch
import triton
from torch import Tensor

from tppkernels.ops.attention import triton as loops
from tppkernels.ops.attention.inputs import Inputs
from tppkernels.ops.gsm_attention import triton_policy as policy


def _arguments(
    inputs: Inputs, sums: list[Tensor] | None, queries: Tensor, keys: Tensor, bias: bool
) -> tuple[loops.Policy, tuple[Any, ...]]:
    q, components, sides = inputs.q, queries.shape[-1] // 3, []
    for n, (features, count) in enumerate(((queries, q.shape[2]), (keys, inputs.k.shape[2]))):
        features = loops.dense(
            "features", features, q, torch.float32, len(q), count, 3 * components
        )
        sides.append((features, count, features if sums is None else sums[n]))
    return loops.Policy(policy.terms, policy.backward, policy.finish, bias), (
        *sides,
        components,
        q.shape[1],
    )


def forward(inputs: Inputs, out: Tensor, log_normalizer: Tensor, *own: Any) -> None:
    loops.forward(inputs, out, log_normalizer, *_arguments(inputs, None, *own))


def backward(
    inputs: Inputs,
    out: Tensor,
    log_normalizer: Tensor,
    grad_out: Tensor,
    grads: list[Tensor],
    *own: Any,
) -> None:
    sums = [x.new_empty(len(x), inputs.q.shape[1], *x.shape[1:]) for x in grads[3:]]
    width = triton.next_power_of_2(grads[3].shape[-1])
    loops.backward(
        inputs, out, log_normalizer, grad_out, grads, *_arguments(inputs, sums, *own), sums=width
    )
    for grad, by_head in zip(grads[3:], sums, strict=True):
        grad.copy_(by_head.sum(1))
