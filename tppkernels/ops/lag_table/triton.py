"""Launches triton_kernel.py: the fit of `LagKernel`s in one launch, and its gradients in another."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from tppkernels.ops.lag_table import reference
from tppkernels.ops.lag_table.fit import Fit, Worst
from tppkernels.ops.lag_table.knots import Knots, nodes
from tppkernels.ops.lag_table.mlp import Mlp, split_among
from tppkernels.ops.runtime import autograd, native, probes
from tppkernels.ops.triton_loops import hardware

TILE_WIDTHS = (16, 32)  # to which a layer is padded. Wider ones are better off as matrix products
MAX_DEPTH = 4  # of hidden layers, whose gradients the backward kernel holds in registers
FORWARD_PIECES = 32  # of a program
BACKWARD_PIECES = 8  # at a time
LAST_PIECE = 2**31 - 1  # as in triton_kernel.py


class Variant(NamedTuple):
    """All that is compiled into the kernels. Each variant has a first check of its own."""

    kernels: int
    depth: int
    tile_width: int


def variant_of(mlps: Sequence[Mlp]) -> Variant | None:
    """None if the kernels cannot run these networks."""
    first = mlps[0]
    heads, types, width, _ = first.parameters[0].shape
    if width > TILE_WIDTHS[-1] or not 1 <= first.depth <= MAX_DEPTH:
        return None
    shapes = shapes_of(heads, types, width, first.depth)
    for mlp in mlps:
        if mlp.log_lag != first.log_lag or [x.shape for x in mlp.parameters] != shapes:
            return None
    tile_width = next(padded for padded in TILE_WIDTHS if width <= padded)
    return Variant(len(mlps), first.depth, tile_width)


def shapes_of(heads: int, types: int, width: int, depth: int) -> list[tuple[int, ...]]:
    """Of the parameters of an `Mlp` whose hidden layers are equally wide."""
    fan_ins = [1] + [width] * depth
    fan_outs = [width] * depth + [1]
    weights = [(heads, types, *fans) for fans in zip(fan_outs, fan_ins, strict=True)]
    return [*weights, *[(heads, types, fan_out) for fan_out in fan_outs]]


class WorstSoFar(NamedTuple):
    """The worst error of all the fits that were given it. The kernel only ever raises it."""

    ranked: Tensor  # [1] int64: the error's float32 bits, above `LAST_PIECE` less its piece

    @classmethod
    def none_yet(cls, device: torch.device) -> "WorstSoFar":
        with torch.inference_mode(False):
            return cls(torch.zeros(1, dtype=torch.int64, device=device))

    def largest(self) -> Tensor:
        return self.ranked.view(torch.float32)[1]

    def read(self) -> Worst:
        on_host = WorstSoFar(self.ranked.cpu())
        return Worst(float(on_host.largest()), LAST_PIECE - int(on_host.ranked) % 2**32)


class _Kernel:
    """From the parameters of each kernel's networks in turn, to the coefficients of all."""

    name = "the table of phi"

    def __init__(self, kernels: int, log_lag: bool, knots: Knots, worst: WorstSoFar) -> None:
        self.kernels = kernels
        self.log_lag = log_lag
        self.knots = knots
        self.worst = worst

    def _mlps(self, parameters: Sequence[Tensor]) -> list[Mlp]:
        return split_among(self.kernels, parameters, self.log_lag)

    def forward(self, *parameters: Tensor) -> Tensor:
        mlps = self._mlps(parameters)
        table = parameters[0].new_empty(_table_shape(mlps, self.knots))
        probes.poison_in_a_check([table])
        write_fit(mlps, self.knots, table, self.worst)
        return table

    def backward(self, grad: Tensor, output: Tensor, *parameters: Tensor) -> list[Tensor]:
        grads = [torch.empty_like(x) for x in parameters]
        probes.poison_in_a_check(grads)
        write_gradients(self._mlps(parameters), self.knots, grad.contiguous(), self._mlps(grads))
        return grads

    def reference(self, *parameters: Tensor) -> Tensor:
        lags = nodes(self.knots, parameters[0].device)
        coefficients, _ = reference.fit_mlps(self._mlps(parameters), lags)
        return coefficients


def fit(mlps: Sequence[Mlp], knots: Knots, worst: WorstSoFar) -> Fit:
    """`mlps` must have a `variant_of`."""
    kernel = _Kernel(len(mlps), mlps[0].log_lag, knots, worst)
    parameters = tuple([native.dense_floats(x) for mlp in mlps for x in mlp.parameters])
    coefficients = kernel.forward(*parameters)
    return Fit(coefficients, knots, worst, autograd.Pending(coefficients, kernel, parameters))


def write_fit(mlps: Sequence[Mlp], knots: Knots, table: Tensor, worst: WorstSoFar) -> None:
    from tppkernels.ops.lag_table import triton_kernel  # only now, as Triton is slow to import
    from tppkernels.ops.triton_loops import programs

    shape = _table_shape(mlps, knots)
    programs.run(
        triton_kernel.fit_table,
        math.prod(shape[:3]) * math.ceil(shape[3] / FORWARD_PIECES),
        table.device,
        table=_checked("table", table, torch.float32, shape, table.device),
        worst=_checked("worst", worst.ranked, torch.int64, (1,), table.device),
        PIECES=FORWARD_PIECES,
        **_shared_arguments(mlps, knots, table.device),
    )


def write_gradients(mlps: Sequence[Mlp], knots: Knots, grad: Tensor, grads: Sequence[Mlp]) -> None:
    """From `grad`, which is that of the table, into the parameters of `grads`."""
    from tppkernels.ops.lag_table import triton_kernel
    from tppkernels.ops.triton_loops import programs

    shape = _table_shape(mlps, knots)
    grad_layers = _layers_of(grads, like=mlps, device=grad.device)
    programs.run(
        triton_kernel.fit_table_backward,
        math.prod(shape[:3]),
        grad.device,
        grad_table=_checked("the table's gradient", grad, torch.float32, shape, grad.device),
        grad_weights=grad_layers.weights,
        grad_biases=grad_layers.biases,
        PIECES=BACKWARD_PIECES,
        **_shared_arguments(mlps, knots, grad.device),
    )


def _shared_arguments(mlps: Sequence[Mlp], knots: Knots, device: torch.device) -> dict[str, object]:
    heads, types, width, _ = mlps[0].parameters[0].shape
    layers = _layers_of(mlps, like=mlps, device=device)
    return {
        "weights": layers.weights,
        "biases": layers.biases,
        "fit_matrix": reference.fit_matrix(device),
        "networks": heads * types,
        "width": width,
        "pieces": knots.all_pieces,
        "pieces_per_side": knots.pieces,
        "unit": float(knots.spacing.unit),
        "octave_bits": knots.spacing.octave_bits,
        "log_lag": int(mlps[0].log_lag),  # the interpreter takes no bool
        "UNITS": next(padded for padded in TILE_WIDTHS if width <= padded),
        "num_stages": 1,
        **hardware.of(device).compiler_options(),
    }


class _Layers(NamedTuple):
    """For each kernel, a tensor for each layer."""

    weights: tuple[tuple[Tensor, ...], ...]
    biases: tuple[tuple[Tensor, ...], ...]


def _layers_of(mlps: Sequence[Mlp], like: Sequence[Mlp], device: torch.device) -> _Layers:
    """Checked to have the sizes that the kernel is told, which are those of the first of `like`."""
    heads, types, width, _ = like[0].parameters[0].shape
    shapes = shapes_of(heads, types, width, like[0].depth)
    for mlp, _ in zip(mlps, like, strict=True):
        for tensor, shape in zip(mlp.parameters, shapes, strict=True):
            _checked("a lag kernel's parameter", tensor, torch.float32, shape, device)
    return _Layers(tuple([mlp.weights for mlp in mlps]), tuple([mlp.biases for mlp in mlps]))


def _checked(
    name: str, tensor: Tensor, dtype: torch.dtype, shape: tuple[int, ...], device: torch.device
) -> Tensor:
    native.view(name, tensor, dtype, *shape, device=device.type)
    if not tensor.is_contiguous() or tensor.device != device:
        raise ValueError(f"{name} must be contiguous and on {device}")
    return tensor


def _table_shape(mlps: Sequence[Mlp], knots: Knots) -> tuple[int, ...]:
    heads, types, _, _ = mlps[0].parameters[0].shape
    return len(mlps), heads, types, knots.all_pieces, 4
