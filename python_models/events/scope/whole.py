"""The scope of training and scoring: every event of every sequence at once."""

import functools
from collections.abc import Callable, Hashable

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pack_padded_sequence

from python_models import fused
from python_models.events.scope.background import Background
from python_models.events.scope.base import KeysInView, Scope, attend_to_keys
from tppkernels import Timeline
from tppkernels.layers.event_attention import EventAttention
from tppkernels.layers.projections import Projections
from tppkernels.ops.thinning.readout import Keys
from tppkernels.ops.timeline.layout import Events, Summary
from tppkernels.ops.timeline.timeline import unchecked_timeline


class Whole(Scope):
    """Right-padded sequences. With `record`, it keeps what `Branches` needs to go on from their ends.

    `on_host` has the same times, types and lengths. With it, a GPU is not waited for.
    Nor is it with `bounds`, which vouch for the events. Such a scope can be built in a CUDA graph.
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
        bounds: Summary | None = None,
    ) -> None:
        self.times = times
        self.types = types
        self.lengths = lengths
        self.features = features
        self.gaps = nn.functional.pad(times.diff(dim=1).float(), (1, 0), value=-1)
        self.positions = torch.arange(times.shape[1], device=times.device).expand_as(types)
        if background is not None:
            self.background = background
        self.on_host = on_host
        self.bounds = bounds

        self.record = record
        self.recorded_keys: dict[Hashable, Keys] = {}
        self.last_rnn_states: dict[nn.RNNBase, list[Tensor]] = {}  # hidden, and an LSTM's cell
        self.last_carried: dict[Hashable, Tensor] = {}
        self.states: dict[Hashable, object] = {}  # whatever else a model keeps with its scope

    @functools.cached_property
    def timeline(self) -> Timeline:
        """Built when the first layer asks, which is after `hide_last_events`."""
        if self.bounds is not None:
            return unchecked_timeline(Events(self.times, self.types, self.lengths), self.bounds)
        if self.on_host is None:
            return Timeline(self.times, self.types, self.lengths)
        return Timeline(*self.on_host).pin_memory().to(self.times.device, non_blocking=True)

    def hide_last_events(self) -> None:
        """Makes each row one event shorter."""
        self.lengths = self.lengths - 1
        self.on_host = None

    def remember(self, owner: Hashable, k: Tensor, v: Tensor) -> list[Keys]:
        keys = Keys(k, v, self.times, self.types, self.lengths)
        if self.record:
            self.recorded_keys[owner] = keys
        return [keys]

    def attend_heads(self, layer: Projections, q: Tensor, k: Tensor, v: Tensor) -> Tensor:
        (keys,) = self.remember(layer, k, v)
        if isinstance(layer, EventAttention):
            if layer.counts_positions:  # a roll-out attends to its keys in parts
                raise ValueError("a scope takes no layer with position_bias or rotary")
            return layer.attend(q, k, v, self.timeline)
        return attend_to_keys(layer, q, keys)

    def attend_later(
        self, layer: Projections, q: Tensor, keys: list[Keys], tau: Tensor, **options: object
    ) -> Tensor:
        queries = tau.shape[2]  # of each event
        out = attend_to_keys(
            layer,
            q.flatten(2, 3),
            keys[0]._replace(lengths=self.lengths),
            query_times=(self.times[..., None] + tau).flatten(1),
            query_types=self.types.repeat_interleave(queries, 1),
            query_lengths=self.lengths * queries,
            visible=(self.positions + 1).repeat_interleave(queries, 1),
            **options,
        )
        return out.unflatten(2, tau.shape[1:])

    def in_view(self, keys: list[Keys]) -> KeysInView:
        ahead = self.positions[:, :, None] - self.positions[:, None]
        return KeysInView(keys[0].k, keys[0].v, seen=ahead >= 0, earlier=ahead > 0)

    def times_in_view(self, keys: list[Keys]) -> Tensor:
        return keys[0].times

    def recur(self, rnn: nn.RNNBase, x: Tensor) -> Tensor:
        needs_grad_of_cells = self.record and torch.is_grad_enabled()
        if fused.can_fuse_lstm(rnn, x) and not needs_grad_of_cells:
            states = fused.lstm(rnn, x)
            if self.record:
                self.last_rnn_states[rnn] = [self._at_last_events(part)[None] for part in states]
            return states.hidden
        if self.record:
            lengths = self.lengths.clamp(min=1).cpu()
            packed = pack_padded_sequence(x, lengths, batch_first=True, enforce_sorted=False)
            _, last = rnn(packed)
            parts = last if isinstance(last, tuple) else (last,)
            self.last_rnn_states[rnn] = [part * (self.lengths > 0)[:, None] for part in parts]
        return rnn(x)[0]

    def carry(
        self, owner: Hashable, whole: Callable[[], Tensor], step: Callable[[Tensor], Tensor]
    ) -> Tensor:
        state = whole()
        if self.record:
            self.last_carried[owner] = self._at_last_events(state)
        return state

    def _at_last_events(self, state: Tensor) -> Tensor:
        """[B, N, F] -> [B, F], with zeros for an empty row."""
        rows = torch.arange(len(state), device=state.device)
        return state[rows, self.lengths - 1] * (self.lengths > 0)[:, None]
