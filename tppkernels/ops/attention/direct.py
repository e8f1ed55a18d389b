"""The short way to the CPU kernels: one C++ object that checks and lays out a whole call.

The general path spends milliseconds in Python, more than a small attention takes. This one serves
eager calls on float32 tensors. Whatever is wrong or unusual, it declines, and the general path then
computes it or words the error. See csrc/attention/call.h.
"""

import os
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from tppkernels.ops import backends, native
from tppkernels.ops.attention.inputs import Request, draw_seed
from tppkernels.ops.attention.op import empty_heads
from tppkernels.ops.library import is_eager, no_second_derivative


def _like(x: Tensor, dim: int) -> Tensor:
    return torch.empty_like(x) if x.is_contiguous() and x.shape[3] == dim else empty_heads(x, dim)


def _forward(call: Any, seed: int, q: Tensor, k: Tensor, v: Tensor, *_: Tensor) -> Tensor:
    out = _like(q, v.shape[3])
    call.forward((out, q, k, v), seed)
    return out


def _gradients(call: Any, grad_out: Tensor, *saved: Tensor) -> tuple[Tensor, ...]:
    """`saved` is out, q, k, v and the learned tensors. Returns the gradients from q on."""
    grads = [
        torch.empty_like(x) if n > 2 or x.is_contiguous() else empty_heads(x, x.shape[3])
        for n, x in enumerate(saved[1:])
    ]
    call.backward(saved, (native.dense_rows(grad_out), *grads))
    return tuple(grads)


class _Gradients(torch.autograd.Function):
    """For create_graph=True: the gradients can be had, but not differentiated."""

    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> tuple[Tensor, ...]:
        return _gradients(*arguments)

    backward = staticmethod(no_second_derivative)


class _Attend(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, call: Any, seed: int, *tensors: Tensor) -> Tensor:
        ctx.call, out = call, _forward(call, seed, *tensors)
        ctx.save_for_backward(out, *tensors)
        return out

    @staticmethod
    def backward(ctx: Any, grad_out: Tensor) -> tuple[Tensor | None, ...]:
        run = _Gradients.apply if torch.is_grad_enabled() else _gradients
        return None, None, *run(ctx.call, grad_out, *ctx.saved_tensors)


def serves(op: str, q: Tensor, backend: str | None) -> bool:
    """Whether the call is worth an `attempt`."""
    return (
        is_eager(q)
        and q.dtype is torch.float32
        and q.is_cpu
        and "cpu" in backends.OFFERED[op]
        and (os.environ.get("TPPKERNELS_BACKEND") if backend is None else backend) in (None, "cpu")
        and not torch.is_autocast_enabled("cpu")
        and bool(native.runnable_isas())
    )


def attempt(
    begin: Callable[..., tuple[Any, Sequence[Tensor]]],
    request: Request,
    return_log_normalizer: bool,
    *own: Any,
) -> Any:
    """The op's result, or None. `begin(request, *own)` gives the call and its learned tensors."""
    try:
        call, learned = begin(request, *own)
    except native.module("_cpu").Declined:
        return None
    q = request.q
    seed = int(draw_seed(q.device)) if request.dropout_p else 0
    run = _Attend.apply if torch.is_grad_enabled() else _forward
    out = run(call, seed, q, request.k, request.v, *learned)
    if not return_log_normalizer:
        return out
    log_normalizer = q.new_empty(q.shape[:3])
    call.copy_log_normalizer(log_normalizer)
    return out, log_normalizer
