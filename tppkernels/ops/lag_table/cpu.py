"""Launches csrc/lag_table: the fit of a `LagKernel`, without PyTorch's forty small operations."""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from tppkernels.ops.lag_table import reference
from tppkernels.ops.lag_table.fit import Fit, Worst
from tppkernels.ops.lag_table.knots import Knots, nodes
from tppkernels.ops.lag_table.mlp import Mlp
from tppkernels.ops.lag_table.phi import signed_log
from tppkernels.ops.lag_table.samples import Samples, samples_for
from tppkernels.ops.runtime import autograd, native

CPU = torch.device("cpu")
MAX_WIDTH = 32  # wider layers are better off as matrix products


def can_take(mlp: Mlp) -> bool:
    weight = mlp.parameters[0]  # of the first layer
    return weight.is_cpu and weight.shape[2] <= MAX_WIDTH and bool(native.runnable_isas())


class _Inputs(NamedTuple):
    """What the networks' first layer is fed."""

    nodes: Tensor  # [5, sides, pieces]
    samples: Samples | None


@functools.lru_cache(maxsize=256)
@torch.inference_mode(False)
def _inputs(knots: Knots, log_lag: bool) -> _Inputs:
    lags = nodes(knots, CPU).T.contiguous().view(5, -1, knots.pieces)
    inputs = signed_log(lags) if log_lag else lags
    return _Inputs(inputs, samples_for(inputs))


class _Kernel:
    """From the networks' parameters to their coefficients. `forward` also finds the worst error."""

    name = "the table of phi"
    error = math.nan
    piece = 0

    def __init__(self, knots: Knots, log_lag: bool, used_types: tuple[Tensor, ...]) -> None:
        self.knots = knots
        self.log_lag = log_lag
        self.used_types = used_types
        self.inputs = _inputs(knots, log_lag)

    def forward(self, *parameters: Tensor) -> Tensor:
        heads, types, _, _ = parameters[0].shape
        _, sides, pieces = self.inputs.nodes.shape
        table = self.inputs.nodes.new_empty(1, heads, types, sides * pieces, 4)
        self.error, self.piece = native.cpu().lag_table_forward(
            native.machine(), parameters, self.inputs, self.used_types, table
        )
        return table

    def backward(self, grad: Tensor, output: Tensor, *parameters: Tensor) -> tuple[Tensor, ...]:
        grads = tuple(map(torch.empty_like, parameters))
        native.cpu().lag_table_backward(
            native.machine(), parameters, self.inputs, self.used_types, grad.contiguous(), grads
        )
        return grads

    def reference(self, *parameters: Tensor) -> Tensor:
        mlp = Mlp(parameters, self.log_lag)
        coefficients, _ = reference.fit_mlps([mlp], nodes(self.knots, CPU))
        return coefficients


def fit(mlp: Mlp, knots: Knots, used_types: tuple[Tensor, ...]) -> Fit:
    """If `used_types` has tensors of types, it skips all other types and leaves their pieces 0."""
    kernel = _Kernel(knots, mlp.log_lag, used_types)
    parameters = tuple(map(native.dense_floats, mlp.parameters))
    coefficients = kernel.forward(*parameters)
    pending = autograd.Pending(coefficients, kernel, parameters)
    return Fit(coefficients, knots, Worst(kernel.error, kernel.piece), pending)


def gradients(
    mlp: Mlp, knots: Knots, used_types: tuple[Tensor, ...], grad: Tensor
) -> tuple[Tensor, ...]:
    """Of contiguous float32 parameters, from the gradient of the coefficients that `fit` gave."""
    kernel = _Kernel(knots, mlp.log_lag, used_types)
    unused_output = grad
    return kernel.backward(grad, unused_output, *mlp.parameters)
