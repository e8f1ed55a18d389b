"""Launches csrc/lstm. At the models' widths, PyTorch's LSTM spends most of its time on overhead."""

import torch
from torch import Tensor

from tppkernels.ops.lstm import reference
from tppkernels.ops.lstm.reference import State, Weights
from tppkernels.ops.runtime import autograd, native

MAX_WIDTH = 128  # of the inputs and of the state; wider ones are better off with PyTorch's


class _Kernel:
    """It is given x and the weights."""

    name = "an LSTM"
    cells: Tensor  # known after `forward`

    def __init__(self, start: State | None, gates: Tensor | None) -> None:
        self.start = start
        self.gates = gates  # room for what the backward pass needs

    def forward(self, *tensors: Tensor) -> Tensor:
        x, _, of_hidden, _ = tensors
        hidden = x.new_empty(*x.shape[:2], of_hidden.shape[1])
        self.cells = torch.empty_like(hidden)
        self._launch(tensors, hidden, None, ())
        return hidden

    def backward(self, grad: Tensor, output: Tensor, *tensors: Tensor) -> tuple[Tensor, ...]:
        grads = tuple(map(torch.empty_like, tensors))
        self._launch(tensors, output, grad.contiguous(), grads)
        return grads

    def _launch(
        self,
        tensors: tuple[Tensor, ...],
        hidden: Tensor,
        grad: Tensor | None,
        grads: tuple[Tensor, ...],
    ) -> None:
        machine = native.machine()
        native.cpu().lstm(machine, tensors, self.start, hidden, self.cells, self.gates, grad, grads)

    def reference(self, *tensors: Tensor) -> Tensor:
        return reference.lstm(tensors[0], Weights(*tensors[1:]), self.start).hidden


def lstm(x: Tensor, weights: Weights, start: State | None = None) -> State:
    """As the reference, for float32 tensors on the CPU that are not empty.

    No gradient flows from the cells that it returns, or to `start`.
    """
    if start is not None:
        start = State(start.hidden.contiguous(), start.cells.contiguous())
    gates = x.new_empty(*x.shape[:2], len(weights.bias)) if torch.is_grad_enabled() else None
    kernel = _Kernel(start, gates)
    hidden = autograd.run(kernel, *[tensor.contiguous() for tensor in (x, *weights)])
    return State(hidden, kernel.cells)
