"""Launches csrc/lstm. At the models' widths, PyTorch's LSTM spends most of its time on overhead."""

from typing import NamedTuple

import torch
from torch import Tensor

from tppkernels.ops.lstm import reference
from tppkernels.ops.lstm.reference import State, Weights
from tppkernels.ops.runtime import autograd, native

MAX_WIDTH = 128  # of the inputs and of the state; wider ones are better off with PyTorch's


class _Arguments(NamedTuple):
    x: Tensor
    of_inputs: Tensor
    of_hidden: Tensor
    bias: Tensor
    # Buffers that the forward pass fills. Autograd holds them, so hooks on saved tensors see them.
    cells: Tensor
    gates: Tensor  # empty if no backward pass follows

    @property
    def learned(self) -> tuple[Tensor, ...]:
        """Those that get gradients."""
        return self.x, self.of_inputs, self.of_hidden, self.bias


class _Kernel:
    """An `autograd.Kernel`, whose tensors are the `_Arguments`."""

    name = "an LSTM"

    def __init__(self, start: State | None) -> None:
        self.start = start

    def forward(self, *tensors: Tensor) -> Tensor:
        arguments = _Arguments(*tensors)
        hidden = torch.empty_like(arguments.cells)
        self._launch(arguments, hidden, None, ())
        return hidden

    def backward(self, grad: Tensor, output: Tensor, *tensors: Tensor) -> tuple[Tensor, ...]:
        arguments = _Arguments(*tensors)
        grads = tuple(map(torch.empty_like, arguments.learned))
        self._launch(arguments, output, grad.contiguous(), grads)
        no_gradient = grad.new_empty(0)  # for the two buffers, which ask for none
        return *grads, no_gradient, no_gradient

    def _launch(
        self, arguments: _Arguments, hidden: Tensor, grad: Tensor | None, grads: tuple[Tensor, ...]
    ) -> None:
        gates = arguments.gates if arguments.gates.numel() else None
        native.cpu().lstm(
            native.machine(),
            arguments.learned,
            self.start,
            hidden,
            arguments.cells,
            gates,
            grad,
            grads,
        )

    def reference(self, *tensors: Tensor) -> Tensor:
        x, *weights = _Arguments(*tensors).learned
        return reference.lstm(x, Weights(*weights), self.start).hidden


def lstm(x: Tensor, weights: Weights, start: State | None = None) -> State:
    """As the reference, for float32 tensors on the CPU that are not empty.

    No gradient flows from the cells that it returns, or to `start`.
    """
    if start is not None:
        start = State(start.hidden.contiguous(), start.cells.contiguous())
    batch, length = x.shape[:2]
    saved_gates = len(weights.bias) if torch.is_grad_enabled() else 0
    cells = x.new_empty(batch, length, weights.of_hidden.shape[1])
    gates = x.new_empty(batch, length, saved_gates)
    learned = [tensor.contiguous() for tensor in (x, *weights)]
    hidden = autograd.run(_Kernel(start), *learned, cells, gates)
    return State(hidden, cells)
