"""Launches csrc/lag_table: the table of a `LagKernel` without PyTorch's forty small operations."""

from typing import Any

import torch
from torch import Tensor

from tppkernels.ops import native
from tppkernels.ops.library import no_second_derivative

MAX_WIDTH = 32  # wider layers are better off as matrix products


def _views(tensors: Any, shapes: list[tuple[int, ...]]) -> list[tuple[int, int]]:
    """(address, stride between networks) of contiguous [H, K, ...] tensors."""
    for x, shape in zip(tensors, shapes, strict=True):
        if x.shape != shape or x.dtype != torch.float32 or not x.is_cpu or not x.is_contiguous():
            raise ValueError(
                f"phi needs a contiguous float32 {list(shape)}, got {x.dtype} {list(x.shape)}"
            )
    return [(x.data_ptr(), x.numel() // (x.shape[0] * x.shape[1])) for x in tensors]


def _run(
    kernel: str, inputs: Tensor, parameters: Any, table: Tensor, errors: Tensor | None, grads: Any
) -> None:
    layers, (heads, types, width, _), pieces = (
        len(parameters) // 2,
        parameters[0].shape,
        inputs.shape[1],
    )
    sizes = [1, *[width] * (layers - 1), 1]
    shapes: list[tuple[int, ...]] = [(heads, types, sizes[n + 1], sizes[n]) for n in range(layers)]
    shapes += [shape[:3] for shape in shapes]
    own, theirs = _views(parameters, shapes), _views(grads, shapes) if grads else []
    native.run_cpu(
        kernel,
        networks=heads * types,
        width=width,
        pieces=pieces,
        inputs=native.view("inputs", inputs, torch.float32, 5, pieces),
        weights=own[:layers],
        biases=own[layers:],
        grad_weights=theirs[:layers],
        grad_biases=theirs[layers:],
        table=_views([table], [(heads, types, pieces, 4)])[0],
        errors=None if errors is None else _views([errors], [(heads, types, pieces)])[0],
    )


class Table(torch.autograd.Function):
    """Inputs [5, pieces], weights and biases -> coefficients [1, H, K, pieces, 4], and errors."""

    @staticmethod
    def forward(ctx: Any, inputs: Tensor, *parameters: Tensor) -> tuple[Tensor, Tensor]:
        errors = inputs.new_empty(*parameters[0].shape[:2], inputs.shape[1])
        table = inputs.new_empty(1, *errors.shape, 4)
        _run("lag_table_forward", inputs, parameters, table[0], errors, None)
        ctx.inputs = inputs
        ctx.save_for_backward(*parameters)
        errors = errors.amax((0, 1))
        ctx.mark_non_differentiable(errors)
        return table, errors

    @staticmethod
    def backward(ctx: Any, grad: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled() and grad.requires_grad:
            no_second_derivative(ctx)
        parameters = ctx.saved_tensors
        grads = [torch.empty_like(x) for x in parameters]
        _run("lag_table_backward", ctx.inputs, parameters, grad[0].contiguous(), None, grads)
        return None, *grads


def parameters_of(phi: Any, device: torch.device) -> list[Tensor] | None:
    """The weights and biases of a `phi` that the kernel can run."""
    if device.type != "cpu" or not hasattr(phi, "plain_mlp") or not native.runnable_isas():
        return None
    parameters = phi.plain_mlp()
    fit = parameters and all(
        type(x) is torch.nn.Parameter
        and x.dtype == torch.float32
        and x.is_cpu
        and x.is_contiguous()
        for x in parameters
    )
    return parameters if fit and parameters[0].shape[2] <= MAX_WIDTH else None
