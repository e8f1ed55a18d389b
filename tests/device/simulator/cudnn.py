"""Recurrent networks as cuDNN runs them: one call for all time steps, on one block of weights.

The launches are those of cuDNN's standard algorithm, for each layer and direction. The forward
pass has a matrix product for all the inputs, and then a product and a gate kernel for each time
step. The backward pass has the same, and three more for the gradients of the weights and biases.

Where torch's switch allows it, as it does by default, the forward pass rounds its operands to TF32.
"""

import functools
import warnings
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch._ops import OpOverload

from tests.device.simulator import stream
from tests.device.simulator.memory import held, holding, is_on_device, map_tensors, tensors_in
from tests.ops.rounding import to_tf32

LAUNCHES_PER_STEP = 2
LAUNCHES_FOR_WEIGHTS = 3

_LIBRARY = torch.library.Library("aten", "IMPL")


class _Call(NamedTuple):
    op: OpOverload
    arguments: dict[str, object]  # by their names in the operator's schema

    def on_host(self, tensors: list[Tensor]) -> tuple[Tensor, ...]:
        """With `tensors` in the place of those that are on the device."""
        remaining = iter(tensors)
        arguments = map_tensors(lambda x: next(remaining) if is_on_device(x) else x, self.arguments)
        return self.op(**arguments)

    @property
    def passes(self) -> int:
        return self.arguments["num_layers"] * (2 if self.arguments["bidirectional"] else 1)

    @property
    def launches(self) -> int:
        """Of the forward pass."""
        if "batch_sizes" in self.arguments:
            steps = len(self.arguments["batch_sizes"])
        else:
            steps = self.arguments["input"].shape[1 if self.arguments["batch_first"] else 0]
        return self.passes * (1 + LAUNCHES_PER_STEP * steps)


class _Network(torch.autograd.Function):
    @staticmethod
    def forward(ctx, call: _Call, *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.call = call
        ctx.save_for_backward(*tensors)
        values = [held(x) for x in tensors]
        rounds = torch._C._get_fp32_precision_getter("cuda", "rnn") == "tf32"

        def run() -> tuple[Tensor, ...]:
            return call.on_host([to_tf32(x) if rounds else x for x in values])

        results = stream.run("cudnn", run, values, call.launches)
        return tuple(map(holding, results))

    @staticmethod
    def backward(ctx, *grads: Tensor) -> tuple[Tensor | None, ...]:
        call = ctx.call
        if not call.arguments["train"]:
            raise RuntimeError("cudnn RNN backward can only be called in training mode")
        values = [held(x) for x in ctx.saved_tensors]
        of_results = [held(x) for x in grads]

        @torch.enable_grad()
        def differentiate() -> list[Tensor]:
            leaves = [x.detach().requires_grad_() for x in values]
            found = torch.autograd.grad(call.on_host(leaves), leaves, of_results)
            return [grad.clone() for grad in found]  # the two biases may share one

        launches = call.launches + call.passes * LAUNCHES_FOR_WEIGHTS
        found = stream.run("cudnn backward", differentiate, (values, of_results), launches)
        return None, *map(holding, found)


def _run(op: OpOverload, *args: object) -> tuple[Tensor, ...]:
    names = [argument.name for argument in op._schema.arguments]
    arguments = dict(zip(names, args, strict=True))
    tensors = [x for x in tensors_in(arguments) if x is not arguments.get("batch_sizes")]
    if not all(map(is_on_device, tensors)):
        raise RuntimeError(f"{op}: Expected all tensors to be on the same device")
    if len({weights.untyped_storage().data_ptr() for weights in arguments["params"]}) > 1:
        warnings.warn(
            "RNN module weights are not part of single contiguous chunk of memory", stacklevel=1
        )
    return _Network.apply(_Call(op, arguments), *tensors)


@torch.no_grad()
def _flatten_parameters(rnn: nn.RNNBase) -> None:
    """Torch's own does nothing without cuDNN."""
    parameters = list(rnn.parameters())
    if all(map(is_on_device, parameters)):
        block = torch.cat([x.flatten() for x in parameters])
        parts = block.split([x.numel() for x in parameters])
        for parameter, part in zip(parameters, parts, strict=True):
            parameter.data = part.view_as(parameter)


def _lstm_cell(of_inputs, of_hidden, cells, input_bias, hidden_bias):
    """Torch has this kernel for GPUs alone. The simulator runs each operator on the host's values."""
    gates = of_inputs + of_hidden + input_bias + hidden_bias
    input_gate, forget_gate, candidate, output_gate = gates.chunk(4, 1)
    cells = forget_gate.sigmoid() * cells + input_gate.sigmoid() * candidate.tanh()
    return output_gate.sigmoid() * cells.tanh(), cells, gates


def install() -> None:
    aten = torch.ops.aten
    _LIBRARY.impl(aten._thnn_fused_lstm_cell.default, _lstm_cell, "CPU")
    for network in (aten.lstm, aten.gru, aten.rnn_tanh, aten.rnn_relu):
        for op in (network.input, network.data):
            for key in ("AutogradPrivateUse1", "PrivateUse1"):  # the second is for inference mode
                _LIBRARY.impl(op, functools.partial(_run, op), key)
    nn.RNNBase.flatten_parameters = _flatten_parameters
