"""Launches csrc/rowwise: a chain of small layers in one pass, and as one node of the graph."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from tppkernels.ops.rowwise.stages import (
    Add,
    Drop,
    Gelu,
    Linear,
    LogSoftmax,
    Lookup,
    Norm,
    Stage,
    reference,
)
from tppkernels.ops.runtime import autograd, native

MAX_WIDTH = 256  # wider layers are better off as PyTorch's own products
MAX_DIMS = 5

LINEAR, NORM, GELU, DROP, ADD, LOOKUP, LOG_SOFTMAX = range(
    7
)  # `Stage::Kind` in csrc/rowwise/args.h


class _Form(NamedTuple):
    """A stage without the tensors that get gradients."""

    kind: int
    setting: float = 0  # whether it has a bias, or its `epsilon`, `dropped` or `frozen`
    integers: Tensor | None = None  # its draws as int8, or its indices


def _take_apart(stage: Stage) -> tuple[_Form, Sequence[Tensor]]:
    if isinstance(stage, Linear):
        if stage.bias is None:
            return _Form(LINEAR, False), [stage.weight]
        return _Form(LINEAR, True), [stage.weight, stage.bias]
    if isinstance(stage, Norm):
        return _Form(NORM, stage.epsilon), [stage.weight, stage.bias]
    if isinstance(stage, Add):
        return _Form(ADD), [stage.addend]
    if isinstance(stage, Drop):
        return _Form(DROP, stage.dropped, stage.draws.contiguous().view(torch.int8)), []
    if isinstance(stage, Lookup):
        frozen = -1 if stage.frozen is None else stage.frozen
        return _Form(LOOKUP, frozen, stage.indices.contiguous()), [stage.table]
    return _Form(GELU if isinstance(stage, Gelu) else LOG_SOFTMAX), []


def _put_together(form: _Form, tensors: Iterator[Tensor]) -> Stage:
    kind, setting, integers = form
    if kind == LINEAR:
        return Linear(next(tensors), next(tensors) if setting else None)
    if kind == NORM:
        return Norm(next(tensors), next(tensors), setting)
    if kind == ADD:
        return Add(next(tensors))
    if integers is None:
        return Gelu() if kind == GELU else LogSoftmax()
    if kind == DROP:
        return Drop(integers.view(torch.uint8), int(setting))
    return Lookup(next(tensors), integers, None if setting < 0 else int(setting))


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
        return reference(tensors[0], [_put_together(form, given) for form in self.forms])


def run(x: Tensor, stages: Sequence[Stage]) -> Tensor:
    """As `reference`, for float32 tensors on the CPU that are not empty."""
    forms = []
    tensors = [x]
    width = x.shape[-1]
    for stage in stages:
        form, learned = _take_apart(stage)
        forms.append(form)
        tensors += learned
        if form.kind == LINEAR:
            width = learned[0].shape[0]
    return autograd.run(_Kernel(forms, width), *[tensor.contiguous() for tensor in tensors])
