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

NOT_FROZEN = -1  # in place of a `Lookup`'s frozen entry


class _Form(NamedTuple):
    """A stage without its learned tensors, which go through autograd in one flat list.

    csrc/rowwise/bind.h reads these fields by name, and their items in this order:

        kind               settings   fixed         learned
        LINEAR             has_bias                 weight, and bias if it has one
        NORM               epsilon                  weight, bias
        ADD                                         addend
        DROP               dropped    draws
        LOOKUP             frozen     indices       table
        CLAMP              low, high
        PIECEWISE_HAZARD              knots, gaps

    The other kinds have none. A `Residual` is its branch between a FORK and a JOIN.
    """

    kind: int
    settings: tuple[float, ...] = ()
    fixed: tuple[Tensor, ...] = ()  # the tensors that get no gradient


def _take_apart(stage: Layer) -> tuple[_Form, Sequence[Tensor]]:
    """Its form, and its learned tensors."""
    if isinstance(stage, Linear):
        has_bias = stage.bias is not None
        learned = [stage.weight] if stage.bias is None else [stage.weight, stage.bias]
        return _Form(LINEAR, settings=(has_bias,)), learned
    if isinstance(stage, Norm):
        return _Form(NORM, settings=(stage.epsilon,)), [stage.weight, stage.bias]
    if isinstance(stage, Add):
        return _Form(ADD), [stage.addend]
    if isinstance(stage, Drop):
        draws = stage.draws.contiguous().view(torch.int8)
        return _Form(DROP, settings=(stage.dropped,), fixed=(draws,)), []
    if isinstance(stage, Lookup):
        frozen = NOT_FROZEN if stage.frozen is None else stage.frozen
        indices = stage.indices.contiguous()
        return _Form(LOOKUP, settings=(frozen,), fixed=(indices,)), [stage.table]
    if isinstance(stage, Clamp):
        return _Form(CLAMP, settings=(stage.low, stage.high)), []
    if isinstance(stage, PiecewiseHazard):
        knots = stage.knots.contiguous()
        gaps = stage.gaps.contiguous()[..., None]
        return _Form(PIECEWISE_HAZARD, fixed=(knots, gaps)), []
    if isinstance(stage, Gelu):
        return _Form(GELU), []
    if isinstance(stage, LogSoftmax):
        return _Form(LOG_SOFTMAX), []
    raise ValueError(f"the kernel cannot take a {type(stage).__name__} as a stage")


def _put_together(form: _Form, learned: Iterator[Tensor]) -> Stage:
    """The inverse of `_take_apart`. It takes from `learned` the tensors that the stage has."""
    if form.kind == LINEAR:
        (has_bias,) = form.settings
        return Linear(weight=next(learned), bias=next(learned) if has_bias else None)
    if form.kind == NORM:
        (epsilon,) = form.settings
        return Norm(weight=next(learned), bias=next(learned), epsilon=epsilon)
    if form.kind == ADD:
        return Add(addend=next(learned))
    if form.kind == DROP:
        (dropped,) = form.settings
        (draws,) = form.fixed
        return Drop(draws.view(torch.uint8), int(dropped))
    if form.kind == LOOKUP:
        (frozen,) = form.settings
        (indices,) = form.fixed
        table = next(learned)
        return Lookup(table, indices, None if frozen < 0 else int(frozen))
    if form.kind == CLAMP:
        low, high = form.settings
        return Clamp(low, high)
    if form.kind == PIECEWISE_HAZARD:
        knots, gaps = form.fixed
        return PiecewiseHazard(knots, gaps[..., 0])
    return Gelu() if form.kind == GELU else LogSoftmax()


def _flattened(stages: Sequence[Layer]) -> Iterator[tuple[_Form, Sequence[Tensor]]]:
    for stage in stages:
        if isinstance(stage, Residual):
            yield _Form(FORK), []
            yield from _flattened(stage.branch)
            yield _Form(JOIN), []
        else:
            yield _take_apart(stage)


def _nested(forms: Iterator[_Form], learned: Iterator[Tensor]) -> list[Stage]:
    """The inverse of `_flattened`, up to the end of the branch."""
    stages: list[Stage] = []
    for form in forms:
        if form.kind == JOIN:
            break
        if form.kind == FORK:
            stages.append(Residual(_nested(forms, learned)))
        else:
            stages.append(_put_together(form, learned))
    return stages


class _Kernel(autograd.WithoutOutput):
    """An `autograd.Kernel`, whose tensors are x and then the learned ones of each stage."""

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
        x, *learned = tensors
        return reference(x, _nested(iter(self.forms), iter(learned)))


def run(x: Tensor, stages: Sequence[Layer]) -> Tensor:
    """As `reference`, for float32 tensors on the CPU that are not empty."""
    forms = []
    tensors = [x]
    width = x.shape[-1]
    for form, learned in _flattened(stages):
        forms.append(form)
        tensors += learned
        if form.kind == LINEAR:
            weight = learned[0]
            width = weight.shape[0]
        elif form.kind == PIECEWISE_HAZARD:
            width = 2  # the log rate, and the integral
    return autograd.run(_Kernel(forms, width), *[tensor.contiguous() for tensor in tensors])
