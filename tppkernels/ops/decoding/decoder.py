"""Causal attention for many futures of a few histories, one event at a time."""

import functools
import importlib
import math
from collections.abc import Callable
from typing import Generic

from torch import Tensor

from tppkernels.ops.attention.inputs import Operands
from tppkernels.ops.decoding import cpu, probe, reference
from tppkernels.ops.decoding.state import MarkedKeys, NewEvents, Rule, State
from tppkernels.ops.runtime import backends, checks, native
from tppkernels.ops.timeline.layout import MAX_LENGTH


class Decoder(Generic[Operands]):
    """Holds each history's keys once, and room for `steps` events of `samples` futures of each.

    A step never waits for the device, and has the same shapes each time. It gives no gradient.
    Values are not checked: this is for roll-outs, whose events come from a model.

    Args:
        rule: the attention.
        history: at least one place long, and finite in its padding too.
        lengths: [B], of the histories.
        samples: S, the number of futures of each history.
        steps: the most events that a future will have.
        window: a query sees this many last events, itself included. None for all.
        backend: "reference", "triton", or "cpu" for float32.
    """

    def __init__(
        self,
        rule: Rule[Operands],
        history: MarkedKeys,
        lengths: Tensor,
        samples: int,
        steps: int,
        window: int | None,
        backend: str,
    ) -> None:
        checks.count("the history's length", history.times.shape[1])
        checks.count("samples * steps", samples * steps, high=MAX_LENGTH)
        batch, key_heads, _, _ = history.k.shape
        capacity = samples * steps
        if backend == "cpu":
            capacity = math.ceil(samples / cpu.LANES) * cpu.LANES * steps
            history = cpu.narrowed(history)
        drawn = MarkedKeys(
            k=history.k.new_empty(batch, key_heads, capacity, history.k.shape[3]),
            v=history.v.new_empty(batch, key_heads, capacity, history.v.shape[3]),
            times=history.times.new_empty(batch, capacity),
            marks=history.marks.new_empty(batch, capacity, *history.marks.shape[2:]),
        )
        state = State(rule, _dense(history), lengths.long(), drawn, window or MAX_LENGTH)
        self._step: Callable[[NewEvents], Tensor] = functools.partial(reference.step, state)
        if backend == "cpu":
            self._step = cpu.Stepper(state)
        elif backend == "triton":
            self._step = importlib.import_module("tppkernels.ops.decoding.triton").Stepper(state)

    def step(self, q: Tensor, new: MarkedKeys, number: Tensor) -> Tensor:
        """Keeps one new event of each future, and attends from it: [B, H, S, D] -> [B, H, S, Dv].

        `number` counts the steps from 0. It is a tensor, so that a CUDA graph can change it.
        """
        return self._step(NewEvents(native.dense_rows(q), _dense(new), number))


def _dense(keys: MarkedKeys) -> MarkedKeys:
    k = native.dense_rows(keys.k)
    v = native.dense_rows(keys.v)
    return MarkedKeys(k, v, keys.times.contiguous(), keys.marks.contiguous())


backends.register("decoding", ("cpu", "triton"), probe.probe(Decoder))
