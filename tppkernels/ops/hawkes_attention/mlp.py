"""Launches csrc/lag_table: the table of a `LagKernel` without PyTorch's forty small operations."""

import functools
import itertools
from typing import Any

import torch
from torch import Tensor

from tppkernels.ops import native
from tppkernels.ops.hawkes_attention.grid import CPU, Grid, cached_nodes
from tppkernels.ops.hawkes_attention.phi import signed_log
from tppkernels.ops.library import no_second_derivative

MAX_WIDTH = 32  # wider layers are better off as matrix products


@functools.lru_cache(maxsize=256)
def inputs_on(grid: Grid, log_lag: bool) -> Tensor:
    """[5, sides, pieces]: what a `LagKernel` feeds its first layer."""
    lags = cached_nodes(*grid, CPU).T.contiguous().view(5, -1, grid.pieces)
    return signed_log(lags) if log_lag else lags


def _run(
    kernel: str, inputs: Tensor, parameters: Any, table: Tensor, errors: Tensor | None, grads: Any
) -> None:
    heads, types, width, _ = parameters[0].shape
    networks, layers, (_, sides, pieces) = heads * types, len(parameters) // 2, inputs.shape
    units = [1, *[width] * (layers - 1), 1]
    sizes = [a * b for a, b in itertools.pairwise(units)] + units[1:]

    def by_network(x: Tensor, size: int) -> tuple[int, ...]:
        return native.view("phi", x.view(networks, -1), torch.float32, networks, size)

    own, theirs = (list(map(by_network, tensors, sizes)) for tensors in (parameters, grads))
    native.run_cpu(
        kernel,
        networks=networks,
        width=width,
        sides=sides,
        pieces=pieces,
        inputs=native.view("inputs", inputs, torch.float32, 5, sides, pieces),
        weights=own[:layers],
        biases=own[layers:],
        grad_weights=theirs[:layers],
        grad_biases=theirs[layers:],
        table=by_network(table, 4 * sides * pieces),
        errors=None if errors is None else by_network(errors, sides * pieces),
    )


class Table(torch.autograd.Function):
    """Inputs [5, sides, pieces], weights and biases -> coefficients [1, H, K, pieces, 4], and errors."""

    @staticmethod
    def forward(ctx: Any, inputs: Tensor, *parameters: Tensor) -> tuple[Tensor, Tensor]:
        errors = inputs.new_empty(*parameters[0].shape[:2], inputs[0].numel())
        table = inputs.new_empty(1, *errors.shape, 4)
        _run("lag_table_forward", inputs, parameters, table, errors, ())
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
        _run("lag_table_backward", ctx.inputs, parameters, grad.contiguous(), None, grads)
        return None, *grads


def parameters_of(phi: Any) -> tuple[Tensor, ...]:
    """The weights and biases of a `phi` that is an MLP for the kernel; otherwise none."""
    parameters = phi.plain_mlp() if hasattr(phi, "plain_mlp") else ()
    return parameters if parameters and parameters[0].shape[2] <= MAX_WIDTH else ()


def runs(parameters: tuple[Tensor, ...]) -> bool:
    """Whether `Table` can take these."""
    return bool(parameters and native.runnable_isas()) and all(
        type(x) is torch.nn.Parameter
        and x.dtype == torch.float32
        and x.is_cpu
        and x.is_contiguous()
        for x in parameters
    )
