"""Lets a model be written once, for training and for cached roll-outs alike.

A model sees events [B, N] through a scope. In `Whole`, N runs along each sequence. In `Branches`,
N runs over S futures of each history, one new event at a time. Whatever looks back in time goes
through the scope, which keeps the state.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from python_models import fused
from python_models.blocks import Attend, ByHeads
from python_models.data.calendar import Calendar
from python_models.events.decoding import LayerDecoder, decoder_for
from tppkernels import Timeline
from tppkernels.layers.event_attention import EventAttention
from tppkernels.ops.attention.layout import Events
from tppkernels.ops.lstm.reference import State
from tppkernels.ops.runtime import checks
from tppkernels.ops.thinning.readout import Keys

Update = Callable[[Tensor, Tensor, Tensor], Tensor]  # the state, an event's input, and its gap


class Background(NamedTuple):
    """Where each row stands in its sequence, and on the calendar."""

    skipped: Tensor  # [B, 1]: how many events its sequence had before the row
    age: Tensor  # [B, 1]: the mean gaps from the sequence's first event to the row's
    recalled: Tensor | None  # [B, R]: like `Scope.times`, of the model's `recalled_types`; or -inf
    first_time: Tensor  # [B, 1]: of the row's first event, as the batch has it
    unit: float
    calendar: Calendar

    def to_real(self, times: Tensor) -> Tensor:
        """[B, ...]: mean gaps since the row's first event, from the model's clock to the real one."""
        if self.calendar.flat:
            return times
        real = self.calendar.to_real(self.first_time + times.flatten(1) * self.unit)
        return ((real - self.calendar.to_real(self.first_time)) / self.unit).view_as(times)

    def to_model(self, times: Tensor) -> Tensor:
        """The inverse of `to_real`."""
        if self.calendar.flat:
            return times
        real = self.calendar.to_real(self.first_time) + times.flatten(1) * self.unit
        return ((self.calendar.to_model(real) - self.first_time) / self.unit).view_as(times)


class Scope:
    times: Tensor  # [B, N] float64, in mean gaps since the row's first event
    gaps: Tensor  # [B, N] float32, since the event before; -1 where there is none
    types: Tensor  # [B, N]
    positions: Tensor  # [B, N]
    features: Tensor | None  # [B, N, F], NaN where missing or not yet known
    states: dict[Any, Any]
    background: Background  # of a scope of events; one of tokens has none

    @property
    def repeats(self) -> Tensor:
        """[B, N]: how many events came before each, those out of the model's sight too."""
        return self.background.skipped + self.positions

    @property
    def ages(self) -> Tensor:
        """[B, N]: like `times`, but since the first event of the whole sequence."""
        return self.background.age + self.times

    def remember(self, owner: Any, k: Tensor, v: Tensor) -> list[Keys]:
        """Adds these events' k and v, [B, H, N, D], and returns all the keys that they can see."""
        raise NotImplementedError

    def attend_later(
        self, layer: Any, q: Tensor, keys: list[Keys], tau: Tensor, **options: Any
    ) -> Tensor:
        """Attention from each event moved on by tau [B, N, Q]. q and the result: [B, H, N, Q, D]."""
        raise NotImplementedError

    def attend(self, layer: Any, x: Tensor) -> Tensor:
        """Causal self-attention: [B, N, d] -> [B, N, d]."""
        return ByHeads(self.attend_heads)(layer, x)

    @property
    def fusable_attend(self) -> Attend:
        """`attend`, in a form whose linear maps a `Block` can fuse, unless a subclass has its own."""
        return ByHeads(self.attend_heads) if type(self).attend is Scope.attend else self.attend

    def attend_heads(self, layer: Any, q: Tensor, k: Tensor, v: Tensor) -> Tensor:
        """The same between the layer's linear maps, on [B, H, N, D]."""
        keys = self.remember(layer, k, v)
        now = self.gaps.new_zeros(*self.gaps.shape, 1)
        return self.attend_later(layer, q[:, :, :, None], keys, now)[:, :, :, 0]

    def in_view(self, keys: list[Keys]) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """For attention by hand: k and v [R, H, L, D], and masks [R, B N / R, L] of the keys up to
        each event and of those before it."""
        raise NotImplementedError

    def times_in_view(self, keys: list[Keys]) -> Tensor:
        """[R, L]: the times of the keys that `in_view` gives."""
        raise NotImplementedError

    def recur(self, rnn: nn.RNNBase, x: Tensor) -> Tensor:
        """A batch-first RNN, GRU or LSTM."""
        raise NotImplementedError

    def carry(
        self, owner: Any, whole: Callable[[], Tensor], step: Callable[[Tensor], Tensor]
    ) -> Tensor:
        """Any other state [B, N, F]: `whole()` along sequences, or `step(previous)`, from zeros.

        `step` may write into `previous`, and return that.
        """
        raise NotImplementedError

    def fold(self, owner: object, update: Update, width: int, inputs: Tensor) -> Tensor:
        """The states [B, N, width] of a cell that is written by hand, from zeros."""

        def whole() -> Tensor:
            states = [inputs.new_zeros(len(inputs), width)]
            for event, gap in zip(inputs.unbind(1), self.gaps.unbind(1), strict=True):
                states.append(update(states[-1], event, gap))
            return torch.stack(states[1:], 1)

        return self.carry(owner, whole, lambda state: update(state, inputs, self.gaps))

    def unchanging(self, owner: Any, make: Callable[[], Tensor]) -> Tensor:
        """`make()`, which depends on weights alone. A roll-out calls it once."""
        return make()


class Whole(Scope):
    """Right-padded sequences. With `record`, it keeps what `Branches` needs to go on from their ends.

    `on_host` has the same times, types and lengths. With it, a GPU is not waited for.
    """

    def __init__(
        self,
        times: Tensor,
        types: Tensor,
        lengths: Tensor,
        features: Tensor | None = None,
        record: bool = False,
        background: Background | None = None,
        on_host: Events | None = None,
    ) -> None:
        self.on_host = on_host
        if background is not None:
            self.background = background
        self.times, self.types, self.lengths, self.features = times, types, lengths, features
        self.gaps = nn.functional.pad(times.diff(dim=1).float(), (1, 0), value=-1)
        self.positions = torch.arange(times.shape[1], device=times.device).expand_as(types)
        self.record, self.states = record, {}

    @functools.cached_property
    def timeline(self) -> Timeline:
        """Built when the first layer asks, which is after `Branches.after` has cut the lengths."""
        if self.on_host is None:
            return Timeline(self.times, self.types, self.lengths)
        return Timeline(*self.on_host).pin_memory().to(self.times.device, non_blocking=True)

    def hide_last_events(self) -> None:
        """Makes each row one event shorter."""
        self.lengths = self.lengths - 1
        self.on_host = None

    def remember(self, owner: Any, k: Tensor, v: Tensor) -> list[Keys]:
        keys = Keys(k, v, self.times, self.types, self.lengths)
        if self.record:
            self.states[owner] = keys
        return [keys]

    def attend_heads(self, layer: Any, q: Tensor, k: Tensor, v: Tensor) -> Tensor:
        self.remember(layer, k, v)
        if isinstance(layer, EventAttention):
            return layer.attend(q, k, v, self.timeline)
        return layer.attend(q, k, v, self.times, self.types, lengths=self.lengths)

    def attend_later(
        self, layer: Any, q: Tensor, keys: list[Keys], tau: Tensor, **options: Any
    ) -> Tensor:
        count = tau.shape[2]
        out = layer.attend(
            q.flatten(2, 3),
            *keys[0][:4],
            lengths=self.lengths,
            query_times=(self.times[..., None] + tau).flatten(1),
            query_types=self.types.repeat_interleave(count, 1),
            query_lengths=self.lengths * count,
            visible=(self.positions + 1).repeat_interleave(count, 1),
            **options,
        )
        return out.unflatten(2, tau.shape[1:])

    def in_view(self, keys: list[Keys]) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        ahead = self.positions[:, :, None] - self.positions[:, None]
        return keys[0].k, keys[0].v, ahead >= 0, ahead > 0

    def times_in_view(self, keys: list[Keys]) -> Tensor:
        return keys[0].times

    def recur(self, rnn: nn.RNNBase, x: Tensor) -> Tensor:
        needs_grad_of_cells = self.record and torch.is_grad_enabled()
        if fused.can_fuse_lstm(rnn, x) and not needs_grad_of_cells:
            states = fused.lstm(rnn, x)
            if self.record:
                self.states[rnn] = [self._at_last_events(part)[None] for part in states]
            return states.hidden
        if self.record:
            lengths = self.lengths.clamp(min=1).cpu()
            _, last = rnn(nn.utils.rnn.pack_padded_sequence(x, lengths, True, enforce_sorted=False))
            parts = last if isinstance(last, tuple) else (last,)
            self.states[rnn] = [part * (self.lengths > 0)[:, None] for part in parts]
        return rnn(x)[0]

    def carry(
        self, owner: Any, whole: Callable[[], Tensor], step: Callable[[Tensor], Tensor]
    ) -> Tensor:
        state = whole()
        if self.record:
            self.states[owner] = self._at_last_events(state)
        return state

    def _at_last_events(self, state: Tensor) -> Tensor:
        """[B, N, F] -> [B, F], with zeros for an empty row."""
        rows = torch.arange(len(state), device=state.device)
        return state[rows, self.lengths - 1] * (self.lengths > 0)[:, None]


class Branches(Scope):
    """`samples` futures of each recorded history, for up to `steps` events.

    The history's keys are held once, and each future holds only its own. Its state is updated in place:
    `times`, `gaps`, `types`, `positions` and what `carry` gives hold the next step's values once it is
    taken. So on a GPU, a step can be captured in a CUDA graph. Where no decoding kernel serves a layer,
    the attentions to the history and to the future are merged by their normalisers.
    """

    def __init__(self, history: Whole, samples: int, steps: int) -> None:
        """It stands at the first event past each row's length."""
        self.history = history
        self.samples = samples
        self.steps = steps
        self.count = 1  # of each future's events. A replayed graph does not raise it
        self.states = {}
        self._constants: dict[Any, Tensor] = {}
        self._decoders: dict[nn.Module, LayerDecoder | None] = {}

        place = history.lengths[:, None]
        self._start = place.expand(-1, samples)
        # The step's number, and then each row's position. As one tensor, they move on in one launch.
        self._counters = nn.functional.pad(history.lengths, (1, 0))
        self._step_number = self._counters[0]
        self.positions = self._counters[1:, None].expand(-1, samples)
        self.times = history.times.gather(1, place).repeat(1, samples)
        self.gaps = history.gaps.gather(1, place).repeat(1, samples)
        self.types = history.types[:, -1:].repeat(1, samples)
        self.features = None
        if history.features is not None:
            self.features = history.features[:, -1:].repeat(1, samples, 1)

    @property
    def background(self) -> Background:  # type: ignore[override]
        return self.history.background

    @classmethod
    def after(
        cls, history: Whole, encode: Callable[[Scope], Any], samples: int, steps: int
    ) -> "Branches":
        """Encodes a recording scope once. Its last events become the first step of every future."""
        history.hide_last_events()
        encode(history)
        return cls(history, samples, steps)

    def push(self, times: Tensor, types: Tensor, features: Tensor | None = None) -> None:
        """Makes one more event of every future, [B, S], the current one."""
        self.gaps.copy_(times - self.times)
        self.times.copy_(times)
        self.types.copy_(types)
        self._count_step(features)

    def advance(self, gaps: Tensor, types: Tensor, features: Tensor | None) -> None:
        """Like `push`, but by gaps. A future that has ended, with inf and -1, marks time."""
        torch.nan_to_num(gaps.detach().float(), nan=0.0, posinf=0.0, out=self.gaps)
        self.times += self.gaps
        torch.clamp(types, min=0, out=self.types)
        self._count_step(features)

    def _count_step(self, features: Tensor | None) -> None:
        self._counters += 1
        self.count += 1
        if features is None or self.features is None:
            self.features = None if features is None else features.clone()
        else:
            self.features.copy_(features)

    def unchanging(self, owner: Any, make: Callable[[], Tensor]) -> Tensor:
        if owner not in self._constants:
            self._constants[owner] = make()
        return self._constants[owner]

    def attend_heads(self, layer: Any, q: Tensor, k: Tensor, v: Tensor) -> Tensor:
        if layer not in self._decoders:
            keys = self.history.states[layer]
            self._decoders[layer] = decoder_for(layer, keys, self.samples, self.steps)
        decoder = self._decoders[layer]
        if decoder is None:
            return super().attend_heads(layer, q, k, v)
        return decoder.step(q, Keys(k, v, self.times, self.types), self._step_number)

    @functools.cached_property
    def _times(self) -> Tensor:
        """[B S, steps]: of each future's events, for the attentions that have no decoder."""
        return self.times.new_empty(self.times.numel(), self.steps)

    @functools.cached_property
    def _types(self) -> Tensor:
        return self.types.new_empty(self.types.numel(), self.steps)

    def remember(self, owner: Any, k: Tensor, v: Tensor) -> list[Keys]:
        self._times[:, self.count - 1] = self.times.flatten()
        self._types[:, self.count - 1] = self.types.flatten()
        if owner not in self.states:
            # Step-major, so that a step is one contiguous write and untouched steps cost no memory.
            # The spare rows keep a future's keys from falling into one cache set.
            rows, steps = self._times.shape
            self.states[owner] = [
                x.new_empty(steps, rows + 9, x.shape[1], x.shape[3])[:, :rows] for x in (k, v)
            ]
        for cache, x in zip(self.states[owner], (k, v), strict=True):
            cache[self.count - 1].unflatten(0, (-1, self.samples)).copy_(x.transpose(1, 2))
        own_k, own_v = (cache[: self.count].permute(1, 2, 0, 3) for cache in self.states[owner])
        own = Keys(own_k, own_v, self._times[:, : self.count], self._types[:, : self.count])
        return [self.history.states[owner], own]

    def attend_later(
        self, layer: Any, q: Tensor, keys: list[Keys], tau: Tensor, **options: Any
    ) -> Tensor:
        batch, samples, count = tau.shape
        times = self.times[..., None] + tau
        types = self.types[..., None].expand_as(tau)

        def attend_to(keys: Keys, q: Tensor, visible: Tensor, **mask: int) -> tuple[Tensor, Tensor]:
            query_times = times.reshape(len(q), -1)
            return layer.attend(
                q,
                *keys[:4],
                lengths=keys.lengths,
                query_times=query_times,
                query_types=types.reshape(len(q), -1),
                visible=visible.expand_as(query_times),
                return_log_normalizer=True,
                **mask,
                **options,
            )

        history, future = keys
        visible = history.lengths[:, None]
        mask = {}
        if (window := getattr(layer, "attention_window", None)) is not None:
            # The future's own events take their places in the window first.
            mask["window"] = max(window - self.count, 1)
            visible = visible * (window > self.count)
        of_history = attend_to(history, q.flatten(2, 3), visible, **mask)
        of_future = attend_to(future, q.transpose(1, 2).flatten(0, 1), self._step_number + 1)
        old, old_log = (x.unflatten(2, (samples, count)) for x in of_history)
        new, new_log = (x.unflatten(0, (batch, samples)).transpose(1, 2) for x in of_future)
        return torch.lerp(old, new, torch.sigmoid(new_log - old_log).nan_to_num()[..., None])

    def in_view(self, keys: list[Keys]) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        k, v = (
            torch.cat([keys[0][n].repeat_interleave(self.samples, 0), keys[1][n]], 2)
            for n in (0, 1)
        )
        past = checks.present(self._start.reshape(-1, 1), keys[0].k.shape[2])
        seen = nn.functional.pad(past, (0, self.count), value=True)
        return k, v, seen, nn.functional.pad(seen[..., :-1], (0, 1))

    def times_in_view(self, keys: list[Keys]) -> Tensor:
        history, future = keys
        return torch.cat([history.times.repeat_interleave(self.samples, 0), future.times], 1)

    def recur(self, rnn: nn.RNNBase, x: Tensor) -> Tensor:
        if rnn not in self.states:
            self.states[rnn] = [
                s.repeat_interleave(self.samples, 1) for s in self.history.states[rnn]
            ]
        parts = self.states[rnn]
        step = x.flatten(0, 1)[:, None]
        if fused.can_fuse_lstm(rnn, x) and not torch.is_grad_enabled():
            after = fused.lstm(rnn, step, State(*(part[0] for part in parts)))
            self.states[rnn] = [part.transpose(0, 1) for part in after]
            return after.hidden.view(*x.shape[:2], -1)
        out, last = rnn(step, tuple(parts) if len(parts) > 1 else parts[0])
        torch._foreach_copy_(parts, list(last) if isinstance(last, tuple) else [last])
        return out.view(*x.shape[:2], -1)

    def carry(
        self, owner: Any, whole: Callable[[], Tensor], step: Callable[[Tensor], Tensor]
    ) -> Tensor:
        if owner not in self.states:
            self.states[owner] = self.history.states[owner][:, None].repeat(1, self.samples, 1)
        state = self.states[owner]
        new = step(state)
        if new.requires_grad:  # the backward pass may need the old state, so do not overwrite it
            self.states[owner] = new
            return new
        return state if new is state else state.copy_(new)
