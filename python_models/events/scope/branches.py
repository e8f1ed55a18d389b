"""The scope of a roll-out: one new event of each of many futures, which share their histories."""

import functools
from collections.abc import Callable, Hashable

import torch
from torch import Tensor, nn

from python_models import fused
from python_models.events.scope.background import Background
from python_models.events.scope.base import KeysInView, Scope, attend_to_keys
from python_models.events.scope.decoding import LayerDecoder, decoder_for
from python_models.events.scope.whole import Whole
from tppkernels.layers.projections import Projections
from tppkernels.ops.lstm.reference import State
from tppkernels.ops.runtime import checks
from tppkernels.ops.thinning.readout import Keys

# Unused rows in each step's keys. They keep a future's keys out of a single set of the CPU's cache.
SPARE_ROWS = 9


class Branches(Scope):
    """`samples` futures of each recorded history, for up to `steps` events.

    The history's keys are held once, and each future holds only its own. Its state is updated in place:
    `times`, `gaps`, `types`, `positions` and what `carry` gives hold the next step's values once it is
    taken. So on a GPU, a step can be captured in a CUDA graph. Where a layer has no decoding kernel,
    the attentions to the history and to the future are merged by their normalisers.
    """

    def __init__(self, history: Whole, samples: int, steps: int) -> None:
        """It stands at the first event past each row's length."""
        self.history = history
        self.samples = samples
        self.steps = steps
        self.count = 1  # of each future's events. A replayed graph does not raise it
        self._key_caches: dict[Hashable, list[Tensor]] = {}  # k and v, [steps, B S, H, D] each
        self._rnn_states: dict[nn.RNNBase, list[Tensor]] = {}
        self._carried: dict[Hashable, Tensor] = {}
        self._constants: dict[Hashable, Tensor] = {}
        self._decoders: dict[nn.Module, LayerDecoder | None] = {}

        place = history.lengths[:, None]
        self._start = place.expand(-1, samples)
        # The step's number, and then each row's position. As one tensor, they move on in one launch.
        # The step's number is `count - 1` on the device, where a replayed graph does raise it.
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
        cls, history: Whole, encode: Callable[[Scope], object], samples: int, steps: int
    ) -> "Branches":
        """Encodes a recording scope once. Its last events become the first step of every future."""
        history.hide_last_events()
        encode(history)
        return cls(history, samples, steps)

    @property
    def has_static_shapes(self) -> bool:
        """Whether the steps so far did not depend on `count`, so that a graph could replay them."""
        return not self._key_caches

    def state(self) -> list[Tensor]:
        """What a step changes in place. A decoder's keys are left out, as a step only adds to them."""
        of_events = [self._counters, self.times, self.gaps, self.types]
        features = [] if self.features is None else [self.features]
        of_rnns = [part for parts in self._rnn_states.values() for part in parts]
        return [*of_events, *features, *of_rnns, *self._carried.values()]

    def push(self, times: Tensor, types: Tensor, features: Tensor | None = None) -> None:
        """Makes one more event of every future, [B, S], the current one."""
        self.gaps.copy_(times - self.times)
        self.times.copy_(times)
        self.types.copy_(types)
        self._count_step(features)

    def advance(self, gaps: Tensor, types: Tensor, features: Tensor | None) -> None:
        """Like `push`, but by gaps. A future that has ended, with inf and -1, stays where it is."""
        torch.nan_to_num(gaps.detach().float(), nan=0.0, posinf=0.0, out=self.gaps)
        self.times += self.gaps
        torch.clamp(types, min=0, out=self.types)
        self._count_step(features)

    def _count_step(self, features: Tensor | None) -> None:
        self._counters += 1
        self.count += 1
        if features is None:
            self.features = None
        elif self.features is None:
            self.features = features.clone()
        else:
            self.features.copy_(features)

    def unchanging(self, owner: Hashable, make: Callable[[], Tensor]) -> Tensor:
        if owner not in self._constants:
            self._constants[owner] = make()
        return self._constants[owner]

    def attend_heads(self, layer: Projections, q: Tensor, k: Tensor, v: Tensor) -> Tensor:
        if layer not in self._decoders:
            keys = self.history.recorded_keys[layer]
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

    def remember(self, owner: Hashable, k: Tensor, v: Tensor) -> list[Keys]:
        self._times[:, self.count - 1] = self.times.flatten()
        self._types[:, self.count - 1] = self.types.flatten()
        if owner not in self._key_caches:
            self._key_caches[owner] = [self._empty_cache(k), self._empty_cache(v)]
        caches = self._key_caches[owner]
        for cache, new in zip(caches, (k, v), strict=True):
            cache[self.count - 1].unflatten(0, (-1, self.samples)).copy_(new.transpose(1, 2))
        future_k, future_v = (cache[: self.count].permute(1, 2, 0, 3) for cache in caches)
        future = Keys(
            future_k, future_v, self._times[:, : self.count], self._types[:, : self.count]
        )
        return [self.history.recorded_keys[owner], future]

    def _empty_cache(self, like: Tensor) -> Tensor:
        """Step-major, so that a step is one contiguous write and untouched steps cost no memory."""
        rows, steps = self._times.shape
        _, heads, _, width = like.shape
        return like.new_empty(steps, rows + SPARE_ROWS, heads, width)[:, :rows]

    def attend_later(
        self, layer: Projections, q: Tensor, keys: list[Keys], tau: Tensor, **options: object
    ) -> Tensor:
        batch, samples, queries = tau.shape
        times = self.times[..., None] + tau
        types = self.types[..., None].expand_as(tau)

        def attend_to(keys: Keys, q: Tensor, visible: Tensor, **mask: int) -> tuple[Tensor, Tensor]:
            query_times = times.reshape(len(q), -1)
            return attend_to_keys(
                layer,
                q,
                keys,
                query_times=query_times,
                query_types=types.reshape(len(q), -1),
                visible=visible.expand_as(query_times),
                return_log_normalizer=True,
                **mask,
                **options,
            )

        history, future = keys
        visible = self.history.lengths[:, None]
        mask = {}
        window = getattr(layer, "attention_window", None)
        if window is not None:
            # The future's events take their places in the window first.
            mask = {"window": max(window - self.count, 1)}
            visible = visible * (window > self.count)
        of_history = attend_to(history, q.flatten(2, 3), visible, **mask)
        of_future = attend_to(future, q.transpose(1, 2).flatten(0, 1), self._step_number + 1)
        old, old_log_sum = (x.unflatten(2, (samples, queries)) for x in of_history)
        new, new_log_sum = (x.unflatten(0, (batch, samples)).transpose(1, 2) for x in of_future)
        share_of_future = torch.sigmoid(new_log_sum - old_log_sum).nan_to_num()
        return torch.lerp(old, new, share_of_future[..., None])

    def in_view(self, keys: list[Keys]) -> KeysInView:
        history, future = keys
        k = torch.cat([history.k.repeat_interleave(self.samples, 0), future.k], 2)
        v = torch.cat([history.v.repeat_interleave(self.samples, 0), future.v], 2)
        in_history = checks.present(self._start.reshape(-1, 1), history.k.shape[2])
        seen = nn.functional.pad(in_history, (0, self.count), value=True)
        return KeysInView(k, v, seen, earlier=nn.functional.pad(seen[..., :-1], (0, 1)))

    def times_in_view(self, keys: list[Keys]) -> Tensor:
        history, future = keys
        return torch.cat([history.times.repeat_interleave(self.samples, 0), future.times], 1)

    def recur(self, rnn: nn.RNNBase, x: Tensor) -> Tensor:
        if rnn not in self._rnn_states:
            recorded = self.history.last_rnn_states[rnn]
            self._rnn_states[rnn] = [part.repeat_interleave(self.samples, 1) for part in recorded]
        parts = self._rnn_states[rnn]
        step = x.flatten(0, 1)[:, None]
        if fused.can_fuse_lstm(rnn, x) and not torch.is_grad_enabled():
            after = fused.lstm(rnn, step, State(*(part[0] for part in parts)))
            self._rnn_states[rnn] = [part.transpose(0, 1) for part in after]
            return after.hidden.view(*x.shape[:2], -1)
        if fused.is_simple_lstm(rnn) and not (x.is_cpu or torch.is_grad_enabled()):
            # cuDNN takes several times as long over one step of so many rows.
            state = [part[0] for part in parts]
            hidden, cells = torch.lstm_cell(step[:, 0], state, *rnn.all_weights[0])
            torch._foreach_copy_(state, [hidden, cells])
            return hidden.view(*x.shape[:2], -1)
        out, last = rnn(step, tuple(parts) if len(parts) > 1 else parts[0])
        torch._foreach_copy_(parts, list(last) if isinstance(last, tuple) else [last])
        return out.view(*x.shape[:2], -1)

    def carry(
        self, owner: Hashable, whole: Callable[[], Tensor], step: Callable[[Tensor], Tensor]
    ) -> Tensor:
        if owner not in self._carried:
            recorded = self.history.last_carried[owner]
            self._carried[owner] = recorded[:, None].repeat(1, self.samples, 1)
        state = self._carried[owner]
        new = step(state)
        if new.requires_grad:  # the backward pass may need the old state, so do not overwrite it
            self._carried[owner] = new
            return new
        return state if new is state else state.copy_(new)
