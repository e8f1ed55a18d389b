"""The usual step of decoding, without the cost of a whole call: one event in each row, on the CPU.

Whatever it declines, or finds wrong, takes the layer's general path. That path is its reference.
"""

import math
from typing import Protocol, cast

import torch
from torch import Tensor, nn

from tppkernels.layers.cache import Cache, History, with_room
from tppkernels.layers.stream import Stream
from tppkernels.ops.attention.front_end import MAX_LAG
from tppkernels.ops.decoding.appending import Appender, Buffers, NewEvent
from tppkernels.ops.decoding.snapshot import Snapshot
from tppkernels.ops.runtime import backends, modes
from tppkernels.ops.timeline.timeline import Timeline

_TIME_DTYPES = (torch.float64, torch.float32, torch.int64)
_TYPE_DTYPES = (torch.int64, torch.int32)


class StepRule(Protocol):
    """One attention, with all that it has learned besides its linear maps."""

    op: str
    num_types: int  # 0 if it ignores types
    has_features: bool

    def features(self, times: Tensor, first_times: Tensor) -> Tensor | None:
        """[B, n, F], from the `times` [B, n] of rows that start at `first_times` [B, 1].

        None if it has no features, or if they are past their limits.
        """

    def operands(
        self, buffers: Buffers, query_features: Tensor | None, reach: float
    ) -> tuple[object, ...]:
        """Of the kernel, for lags up to `reach`."""


class Layer(Protocol):
    qkv: nn.Linear
    out: nn.Linear
    num_heads: int
    d_model: int
    attention_window: int | None
    attention_max_lag: float | None
    _modules: dict[str, nn.Module | None]

    def _step_rule(self) -> StepRule | None: ...

    def _step_settings(self) -> tuple[object, ...]: ...


class _KeptRule:
    """A layer's rule, for as long as the layer stays as it is."""

    def __init__(self, layer: Layer, rule: StepRule) -> None:
        self.rule = rule
        self.settings = layer._step_settings()
        self.modules = dict(layer._modules)
        parts = [x for x in self.modules.values() if x not in (None, layer.qkv, layer.out)]
        self.parts = Snapshot(cast("list[nn.Module]", parts))

    def is_current(self, layer: Layer) -> bool:
        is_same = layer._modules == self.modules and layer._step_settings() == self.settings
        return is_same and self.parts.is_current()


class _Stepper:
    """Goes on from one history, under one rule."""

    def __init__(self, history: History, rule: StepRule, heads: int) -> None:
        slots = history.slots
        self.history = history
        self.rule = rule
        self.first_times = slots.times[:, :1]
        features = rule.features(slots.times, self.first_times)
        self.appender = Appender(*slots, features, heads)
        self.slot_count = slots.times.shape[1]

    def can_go_on(self, history: History, rule: StepRule) -> bool:
        return history is self.history and rule is self.rule and history.used + 1 < self.slot_count

    def step(self, layer: Layer, qkv: Tensor, events: Stream) -> Tensor | None:
        """The joined heads. None if an event is wrong."""
        rule = self.rule
        times = asked_times = cast(Tensor, events.times).double()
        features = query_features = rule.features(times, self.first_times)
        if events.next_times is not None:
            asked_times = events.next_times.double()
            query_features = rule.features(asked_times, self.first_times)
        needed = (features, query_features, self.appender.buffers.features)
        if rule.has_features and any(x is None for x in needed):
            return None
        types = events.types.long() if events.types is not None and rule.num_types else None
        reach = self.appender.append(
            NewEvent(qkv, times, asked_times, types, features),
            self.history.lengths,
            rule.num_types or 1,
            layer.attention_window,
            layer.attention_max_lag,
        )
        if math.isnan(reach) or reach > MAX_LAG / 4:
            return None
        operands = rule.operands(self.appender.buffers, query_features, reach)
        return self.appender.attend(rule.op, operands)

    def keep_event(self) -> History:
        slots, lengths, used, dropped = self.history
        self.history = History(slots, lengths + 1, used + 1, dropped)
        return self.history


def quick_step(layer: Layer, events: Stream, cache: Cache, store: bool) -> Tensor | None:
    """The layer's output, or None if it declines."""
    if torch.is_grad_enabled() or not backends.has_cpu_kernel_for(events.x):
        return None
    history = cache.history
    if history is None or cache.owner is not layer or modes.is_recomputing():
        return None
    plain = _as_plain_event(events, rows=history.lengths.shape[0], width=layer.d_model)
    rule = None if plain is None else _current_rule(layer, cache)
    if plain is None or rule is None or (plain.types is None and rule.num_types > 1):
        return None

    stepper = cast("_Stepper | None", cache.stepper)
    if stepper is None or not stepper.can_go_on(history, rule):
        if not _suits_the_kernel(history):
            return None
        cache.history = with_room(history, 1, layer.attention_window)
        stepper = cache.stepper = _Stepper(cache.history, rule, layer.num_heads)
    heads = stepper.step(layer, layer.qkv(events.x), plain)
    if heads is None:
        return None
    if store:
        cache.history = stepper.keep_event()
    return layer.out(heads)


def _as_plain_event(events: Stream, rows: int, width: int) -> Stream | None:
    """On tensors, if it has one event in each row, and no padding."""
    x, times, types, lengths, offsets, mask, next_times = events
    if lengths is not None or offsets is not None or mask is not None:
        return None
    if isinstance(times, Timeline):
        if types is not None or next_times is not None:
            return None
        on_tensors = Stream(x, *times.events, times.key_padding_mask, times.next_times)
        return _as_plain_event(on_tensors, rows, width)
    is_plain = (
        x.shape == (rows, 1, width)
        and _is_column(times, rows, _TIME_DTYPES)
        and (types is None or _is_column(types, rows, _TYPE_DTYPES))
        and (next_times is None or _is_column(next_times, rows, _TIME_DTYPES))
    )
    return events if is_plain else None


def _is_column(x: Tensor, rows: int, dtypes: tuple[torch.dtype, ...]) -> bool:
    return type(x) is Tensor and x.is_cpu and x.dtype in dtypes and x.shape == (rows, 1)


def _suits_the_kernel(history: History) -> bool:
    """Each row must also have its first event, from which GSM counts its time."""
    k = history.slots.k
    return k.is_cpu and k.dtype is torch.float32 and bool(history.lengths.all())


def _current_rule(layer: Layer, cache: Cache) -> StepRule | None:
    kept = cast("_KeptRule | None", cache.step_rule)
    if kept is None or not kept.is_current(layer):
        rule = layer._step_rule()
        if rule is None:
            return None
        kept = cache.step_rule = _KeptRule(layer, rule)
    return kept.rule
