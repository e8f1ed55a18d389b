"""Registers an attention kernel, its backward pass and their shapes with torch."""

import importlib
import os
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from tppkernels.ops.attention.inputs import Inputs
from tppkernels.ops.library import is_eager, no_second_derivative, register
from tppkernels.ops.native import dense_rows

_COMMON = (
    "str backend, Tensor q, Tensor k, Tensor v, Tensor query_times, Tensor key_times, "
    "Tensor visible, Tensor seed, float scale, float dropout_p"
)
_COUNT = len(Inputs._fields)


def empty_heads(like: Tensor, dim: int) -> Tensor:
    """[B, H, L, dim]. With the heads innermost if `like` has them so, for a free merge."""
    batch, heads, length, _ = like.shape
    if like.stride(1) < like.stride(2):
        return like.new_empty(batch, length, heads, dim).transpose(1, 2)
    return like.new_empty(batch, heads, length, dim)


def _outputs(backend: str, q: Tensor, k: Tensor, v: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    return empty_heads(q, v.shape[3]), q.new_empty(q.shape[:3], dtype=torch.float32)


def register_attention(
    name: str, own_schema: str, learned: int
) -> Callable[..., tuple[Tensor, Tensor]]:
    """Defines `name` and `name_backward`, and returns a function that calls the first.

    Of the op's own arguments, the first `learned` get gradients. A back end is a module in the
    op's folder, with

        forward(inputs, out, log_normalizer, *own)
        backward(inputs, out, log_normalizer, grad_out, grads, *own)

    which fill the tensors that they are given. `grads` are those of q, k, v and the learned ones.
    """

    def kernel(backend: str, direction: str, arguments: tuple[Any, ...]) -> Callable[..., None]:
        arguments = tuple(dense_rows(x) if isinstance(x, Tensor) else x for x in arguments)
        function = getattr(importlib.import_module(f"tppkernels.ops.{name}.{backend}"), direction)
        return lambda *tensors: function(Inputs(*arguments[:_COUNT]), *tensors, *arguments[_COUNT:])

    def forward(backend: str, *arguments: Any) -> tuple[Tensor, Tensor]:
        outputs = _outputs(backend, *arguments)
        kernel(backend, "forward", arguments)(*outputs)
        return outputs

    def gradients(
        grad_out: Tensor, out: Tensor, log_normalizer: Tensor, backend: str, *arguments: Any
    ) -> list[Tensor]:
        own = [x.new_zeros(x.shape) for x in arguments[_COUNT : _COUNT + learned]]
        return [empty_heads(x, x.shape[3]) for x in arguments[:3]] + own

    def backward(
        grad_out: Tensor, out: Tensor, log_normalizer: Tensor, backend: str, *arguments: Any
    ) -> list[Tensor]:
        grads = gradients(grad_out, out, log_normalizer, backend, *arguments)
        if out.numel() == 0:
            return [grad.zero_() for grad in grads]
        saved = map(dense_rows, (out, log_normalizer, grad_out))
        kernel(backend, "backward", arguments)(*saved, grads)
        return grads

    def save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
        ctx.constants = [None if isinstance(x, Tensor) else x for x in inputs]
        ctx.save_for_backward(*output, *(x if isinstance(x, Tensor) else None for x in inputs))
        ctx.mark_non_differentiable(output[1])

    def differentiate(ctx: Any, grad_out: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
        out, log_normalizer, *tensors = ctx.saved_tensors
        inputs = [c if x is None else x for x, c in zip(tensors, ctx.constants, strict=True)]
        direct = is_eager(grad_out) and not torch.is_grad_enabled()
        grads = (backward if direct else backward_op)(grad_out, out, log_normalizer, *inputs)
        result: list[Tensor | None] = [None] * len(inputs)
        result[1:4] = grads[:3]
        result[1 + _COUNT : 1 + _COUNT + learned] = grads[3:]
        return tuple(result)

    backward_op = register(
        f"{name}_backward(Tensor grad_out, Tensor out, Tensor log_normalizer, {_COMMON}, "
        f"{own_schema}) -> Tensor[]",
        backward,
        gradients,
        no_second_derivative,
    )
    schema = f"{name}({_COMMON}, {own_schema}) -> (Tensor, Tensor)"
    op = register(schema, forward, _outputs, differentiate, save)

    class Direct(torch.autograd.Function):
        @staticmethod
        def forward(ctx: Any, *inputs: Any) -> tuple[Tensor, Tensor]:
            output = forward(*inputs)
            save(ctx, inputs, output)
            return output

        backward = staticmethod(differentiate)

    def call(backend: str, q: Tensor, *rest: Any) -> tuple[Tensor, Tensor]:
        # The registered op's autograd wrapper costs as much as a small attention does.
        if not is_eager(q):
            return op(backend, q, *rest)
        return (Direct.apply if torch.is_grad_enabled() else forward)(backend, q, *rest)

    return call


def for_backend(inputs: Inputs, backend: str) -> Inputs:
    """The CPU kernels take float32 alone, and Triton's interpreter multiplies bfloat16 wrongly."""
    interpreted = inputs.q.dtype == torch.bfloat16 and os.environ.get("TRITON_INTERPRET") == "1"
    if backend != "cpu" and not interpreted:
        return inputs
    return Inputs(inputs.q.float(), inputs.k.float(), inputs.v.float(), *inputs[3:])
