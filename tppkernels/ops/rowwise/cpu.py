"""Launches csrc/rowwise: a chain of small layers in one pass, and as one node of the graph."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from tppkernels.ops.rowwise.stages import (
    Add,
    Clamp,
    Drop,
    Gelu,
    Layer,
    Linear,
    LogSoftmax,
    Lookup,
    Norm,
    PiecewiseHazard,
    Residual,
    Stage,
    reference,
)
from tppkernels.ops.runtime import autograd, native

MAX_WIDTH = 256  # wider layers are better off as PyTorch's own products
MAX_DIMS = 5

# `Stage::Kind` in csrc/rowwise/args.h
LINEAR, NORM, GELU, DROP, ADD, LOOKUP, LOG_SOFTMAX, CLAMP, PIECEWISE_HAZARD, FORK, JOIN = range(11)


class _Form(NamedTuple):
    """A stage without the tensors that get gradients."""

    kind: int
    settings: tuple[float, ...] = ()
    fixed: tuple[Tensor, ...] = ()  # the tensors that get none


def _take_apart(stage: Layer) -> tuple[_Form, Sequence[Tensor]]:
    if isinstance(stage, Linear):
        has_bias = stage.bias is not None
        return _Form(LINEAR, (has_bias,)), [x for x in stage if x is not None]
    if isinstance(stage, Norm):
        return _Form(NORM, (stage.epsilon,)), [stage.weight, stage.bias]
    if isinstance(stage, Add):
        return _Form(ADD), [stage.addend]
    if isinstance(stage, Drop):
        return _Form(DROP, (stage.dropped,), (stage.draws.contiguous().view(torch.int8),)), []
    if isinstance(stage, Lookup):
        frozen = -1 if stage.frozen is None else stage.frozen
        return _Form(LOOKUP, (frozen,), (stage.indices.contiguous(),)), [stage.table]
    if isinstance(stage, Clamp):
        return _Form(CLAMP, stage), []
    if isinstance(stage, PiecewiseHazard):
        return _Form(
            PIECEWISE_HAZARD, fixed=(stage.knots.contiguous(), stage.gaps.contiguous()[..., None])
        ), []
    if isinstance(stage, Gelu):
        return _Form(GELU), []
    if isinstance(stage, LogSoftmax):
        return _Form(LOG_SOFTMAX), []
    raise ValueError(f"the kernel cannot take a {type(stage).__name__} as a stage")


def _flattened(stages: Sequence[Layer]) -> Iterator[tuple[_Form, Sequence[Tensor]]]:
    for stage in stages:
        if isinstance(stage, Residual):
            yield _Form(FORK), []
            yield from _flattened(stage.branch)
            yield _Form(JOIN), []
        else:
            yield _take_apart(stage)


def _put_together(form: _Form, tensors: Iterator[Tensor]) -> Stage:
    kind, settings, fixed = form
    if kind == LINEAR:
        return Linear(next(tensors), next(tensors) if settings[0] else None)
    if kind == NORM:
        return Norm(next(tensors), next(tensors), settings[0])
    if kind == ADD:
        return Add(next(tensors))
    if kind == DROP:
        return Drop(fixed[0].view(torch.uint8), int(settings[0]))
    if kind == LOOKUP:
        return Lookup(next(tensors), fixed[0], None if settings[0] < 0 else int(settings[0]))
    if kind == CLAMP:
        return Clamp(*settings)
    if kind == PIECEWISE_HAZARD:
        return PiecewiseHazard(fixed[0], fixed[1][..., 0])
    return Gelu() if kind == GELU else LogSoftmax()


def _nested(forms: Iterator[_Form], tensors: Iterator[Tensor]) -> list[Stage]:
    """The inverse of `_flattened`, up to the end of the branch."""
    stages: list[Stage] = []
    for form in forms:
        if form.kind == JOIN:
            break
        is_fork = form.kind == FORK
        stages.append(
            Residual(_nested(forms, tensors)) if is_fork else _put_together(form, tensors)
        )
    return stages


class _Kernel(autograd.WithoutOutput):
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
        return reference(tensors[0], _nested(iter(self.forms), iter(tensors[1:])))


def run(x: Tensor, stages: Sequence[Layer]) -> Tensor:
    """As `reference`, for float32 tensors on the CPU that are not empty."""
    forms = []
    tensors = [x]
    width = x.shape[-1]
    for form, learned in _flattened(stages):
        forms.append(form)
        tensors += learned
        if form.kind == LINEAR:
            width = learned[0].shape[0]
        elif form.kind == PIECEWISE_HAZARD:
            width = 2
    return autograd.run(_Kernel(forms, width), *[tensor.contiguous() for tensor in tensors])
