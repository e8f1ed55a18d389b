"""Launches csrc/decoding."""

from typing import Generic, NamedTuple

import torch
from torch import Tensor

from tppkernels.ops.attention.inputs import Inputs, Launch, Operands
from tppkernels.ops.decoding.state import MarkedKeys, NewEvents, State
from tppkernels.ops.runtime import native

LANES = 16  # the kernel keeps the futures' events in its own order, in groups of up to this many


class _Step(NamedTuple):
    """What the kernel takes beside the launch of an attention."""

    fresh: MarkedKeys
    drawn: MarkedKeys
    number: int
    window: int


def narrowed(keys: MarkedKeys) -> MarkedKeys:
    """With marks of 32 bits."""
    return keys if keys.marks.is_floating_point() else keys._replace(marks=keys.marks.int())


def _with_mark_bits(keys: MarkedKeys) -> MarkedKeys:
    """With marks [B, N, F] as int32, whatever they mean."""
    bits = keys.marks.view(torch.int32)
    return keys._replace(marks=bits.view(*keys.times.shape, -1))


class Stepper(Generic[Operands]):
    """Takes the steps of one `State`, whose keys are `narrowed`."""

    def __init__(self, state: State[Operands]) -> None:
        self.state = state
        self.kernel = getattr(native.cpu(), f"{state.rule.variant.name}_step")
        self.drawn = _with_mark_bits(state.drawn)
        ends = state.lengths.int()[:, None, None]
        self.ranges = torch.nn.functional.pad(ends, (1, 0))  # [B, 1, 2]: from 0 to the length

    def __call__(self, step: NewEvents) -> Tensor:
        state = self.state
        history = state.history
        q = step.q
        batch, heads, samples, dim = q.shape
        new = narrowed(step.new)
        inputs = Inputs(
            q,
            history.k,
            history.v,
            query_times=new.times,
            key_times=history.times,
            ranges=self.ranges.expand(-1, samples, -1),
            seed=None,
            scale=dim**-0.5,
            dropout_p=0.0,
        )
        operands = state.rule.operands(new.marks, history.marks)
        out = q.new_empty(batch, samples, heads, history.v.shape[3]).transpose(1, 2)
        log_normalizer = q.new_empty(batch, heads, samples)
        launch = Launch(inputs, operands, out, log_normalizer, None, [])
        futures = _Step(_with_mark_bits(new), self.drawn, int(step.number), state.window)
        self.kernel(native.machine(), launch, futures)
        return out
