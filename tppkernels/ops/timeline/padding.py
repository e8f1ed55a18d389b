"""Replaces padding by 0, in one launch a pass."""

from typing import Protocol

import torch
from torch import Tensor

from tppkernels.ops.runtime import modes

_HOST_ZERO = torch.zeros((), dtype=torch.float32, device="cpu")


def zeroed(values: Tensor, is_real: Tensor) -> Tensor:
    """Floating-point `values` where `is_real`, and else 0. For eager calls."""
    if values.is_cpu:
        return torch.where(is_real, values, _HOST_ZERO)
    if values.requires_grad and torch.is_grad_enabled():
        return _Zeroed.apply(values, is_real)
    return _where_real(values, is_real)


@modes.cached_when_eager
def _zero(dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.zeros((), dtype=dtype, device=device)


def _where_real(values: Tensor, is_real: Tensor) -> Tensor:
    """Given the number 0, `where` would first fill a tensor with it. So does its own gradient."""
    return torch.where(is_real, values, _zero(values.dtype, values.device))


class _Context(Protocol):
    saved_tensors: tuple[Tensor, ...]

    def save_for_backward(self, *tensors: Tensor) -> None: ...


class _Zeroed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: _Context, values: Tensor, is_real: Tensor) -> Tensor:
        ctx.save_for_backward(is_real)
        return _where_real(values, is_real)

    @staticmethod
    def backward(ctx: _Context, grad: Tensor) -> tuple[Tensor, None]:
        [is_real] = ctx.saved_tensors
        return _where_real(grad, is_real), None
