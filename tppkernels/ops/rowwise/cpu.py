"""Launches csrc/rowwise: a chain of small layers in one pass, and as one node of the graph."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from tppkernels.ops.rowwise.stages import Add, Drop, Gelu, Linear, Norm, Stage, reference
from tppkernels.ops.runtime import autograd, native

MAX_WIDTH = 256  # wider layers are better off as PyTorch's own products
MAX_DIMS = 5

LINEAR, NORM, GELU, DROP, ADD = range(5)  # `Stage::Kind` in csrc/rowwise/args.h


class _Form(NamedTuple):
    """A stage without the tensors that get gradients."""

    kind: int
    number: float = 0  # a norm's epsilon, or how many of 256 draws are dropped
    draws: Tensor | None = None  # as int8


class _Kernel:
    """It is given x, and then the tensors of each stage."""

    name = "a chain of layers"

    def __init__(self, forms: list[_Form], width: int) -> None:
        self.forms = forms
        self.width = width

    def forward(self, *tensors: Tensor) -> Tensor:
        x = tensors[0]
        out = x.new_empty(*x.shape[:-1], self.width)
        native.cpu().rowwise(native.machine(), self.forms, tensors, out, ())
        return out

    def backward(self, grad: Tensor, output: Tensor, *tensors: Tensor) -> tuple[Tensor, ...]:
        grads = tuple(map(torch.empty_like, tensors))
        native.cpu().rowwise(native.machine(), self.forms, tensors, grad.contiguous(), grads)
        return grads

    def reference(self, *tensors: Tensor) -> Tensor:
        given = iter(tensors[1:])
        stages: list[Stage] = []
        for kind, number, draws in self.forms:
            if kind == LINEAR:
                stages.append(Linear(next(given), next(given)))
            elif kind == NORM:
                stages.append(Norm(next(given), next(given), number))
            elif kind == ADD:
                stages.append(Add(next(given)))
            elif draws is not None:
                stages.append(Drop(draws.view(torch.uint8), int(number)))
            else:
                stages.append(Gelu())
        return reference(tensors[0], stages)


def run(x: Tensor, stages: Sequence[Stage]) -> Tensor:
    """As `reference`, for float32 tensors on the CPU that are not empty."""
    forms = []
    tensors = [x]
    width = x.shape[-1]
    for stage in stages:
        if isinstance(stage, Linear):
            forms.append(_Form(LINEAR))
            tensors += stage
            width = stage.weight.shape[0]
        elif isinstance(stage, Norm):
            forms.append(_Form(NORM, stage.epsilon))
            tensors += (stage.weight, stage.bias)
        elif isinstance(stage, Add):
            forms.append(_Form(ADD))
            tensors += stage
        elif isinstance(stage, Drop):
            forms.append(_Form(DROP, stage.dropped, stage.draws.contiguous().view(torch.int8)))
        else:
            forms.append(_Form(GELU))
    return autograd.run(_Kernel(forms, width), *[tensor.contiguous() for tensor in tensors])
