"""What the attention layers share: their masks, and the ways to call them."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from tppkernels.layers import weights
from tppkernels.layers.cache import Cache, check_order, extended
from tppkernels.layers.projections import Projections
from tppkernels.layers.quick_step import StepRule, quick_step
from tppkernels.layers.stream import Stream
from tppkernels.ops.runtime import modes
from tppkernels.ops.timeline.jagged import Rows, is_jagged
from tppkernels.ops.timeline.masks import checked_mask
from tppkernels.ops.timeline.timeline import Timeline

# From q or k [B, heads, L, D], their positions [B, L] and their times [B, L], to the rotated heads.
Rotary = Callable[[Tensor, Tensor, Tensor], Tensor]
_STEP_METHODS = ("split", "heads_of", "attend", "merge", "spectrum")  # that a quick step skips


class EventAttention(Projections):
    """Attention over events. A subclass calls its op in `attend`."""

    attend: Callable[..., Any]
    causal: bool
    backend: str | None
    # Named apart from the keywords, which a subclass may have as attributes of its own.
    # The defaults are for layers that were pickled whole without them.
    attention_window: int | None = None
    attention_max_lag: float | None = None
    rotary_hook: Rotary | None  # it may be a module, which a default here would hide

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not hasattr(self, "rotary_hook"):
            self.rotary_hook = None

    @property
    def counts_positions(self) -> bool:
        """Whether it reads where an event lies in its sequence, and not only when."""
        return self.rotary_hook is not None

    def _set_rotary(self, rotary: Rotary | None) -> None:
        if rotary is not None and not callable(rotary):
            raise TypeError(f"rotary must be a callable, got {type(rotary).__name__}")
        self.rotary_hook = rotary

    def _set_mask(self, causal: bool, window: int | None, max_lag: float | None) -> None:
        mask = checked_mask(causal, window, max_lag)
        self.causal = mask.causal
        self.attention_window = mask.window
        self.attention_max_lag = mask.max_lag

    def _settings(self) -> dict[str, Any]:
        """The keywords that every attention takes from its layer."""
        return {
            "causal": self.causal,
            "window": self.attention_window,
            "max_lag": self.attention_max_lag,
            "dropout_p": self.dropout_p,
            "backend": self.backend,
        }

    def _attend_events(
        self,
        q: Tensor,
        k: Tensor,
        v: Tensor,
        times: Tensor | Timeline,
        types: Tensor | None,
        **options: Any,
    ) -> Tensor:
        """`attend`, for a layer that takes types."""
        return self.attend(q, k, v, times, types, **options)

    def _forward(
        self,
        events: Stream,
        memory: Stream | None,
        cache: Cache | None,
        store: bool,
        need_weights: bool,
    ) -> Tensor | tuple[Tensor, Tensor]:
        """The output, or with `need_weights` a pair of that and the weights."""
        if memory is not None and (cache is not None or _is_packed(events)):
            raise ValueError("offsets and cache serve self-attention, without memory")
        if need_weights and (cache is not None or is_jagged(events.x)):
            raise ValueError("need_weights excludes a cache and jagged tensors")
        if cache is not None:
            return self._cached(events, cache, store)
        rows = Rows.of("x", events.x, may_pack=memory is None)
        events = self._prepared(events.dense(rows))
        if memory is None:
            heads = self._self_attention(events, need_weights)
        else:
            memory = memory.dense(Rows.of("memory", memory.x, may_pack=False), prefix="memory_")
            heads = self._cross_attention(events, self._prepared(memory), need_weights)
        if not need_weights:
            return rows.jagged(self.merge(heads, events.padding()))
        heads, attention_weights = weights.heads_and_weights(heads, self.head_dim)
        return self.merge(heads, events.padding()), attention_weights

    def _prepared(self, events: Stream) -> Stream:
        return events.for_attend() if self.rotary_hook is None else events.on_timeline()

    def _self_attention(self, events: Stream, need_weights: bool) -> Tensor:
        if isinstance(events.times, Timeline):
            self._lay_out_early(events.times)
        q, k, v = self.split(events.x, events.padding())
        q = self._rotated(q, events.times, is_query=True)
        k = self._rotated(k, events.times, is_query=False)
        return self._attend_to(q, k, v, events, need_weights)

    def _cross_attention(self, events: Stream, memory: Stream, need_weights: bool) -> Tensor:
        q, _, _ = self.split(events.x, events.padding())
        _, k, v = self.split(memory.x, memory.padding())
        q = self._rotated(q, events.times, is_query=True)
        k = self._rotated(k, memory.times, is_query=False)
        queries = {"query_times": events.times, "query_lengths": events.lengths}
        if events.types is not None:
            queries["query_types"] = events.types
        return self._attend_to(q, k, v, memory, need_weights, **queries)

    def _attend_to(
        self, q: Tensor, k: Tensor, v: Tensor, keys: Stream, need_weights: bool, **options: object
    ) -> Tensor:
        if keys.offsets is not None:  # a subclass's `attend` need not know this keyword
            options["offsets"] = keys.offsets
        if need_weights:
            v = weights.with_one_hots(v)
            options["backend"] = weights.backend_for_weights(self.backend, v)
        return self._attend_events(q, k, v, keys.times, keys.types, lengths=keys.lengths, **options)

    def _rotated(
        self, heads: Tensor, events: Tensor | Timeline, is_query: bool, before: Tensor | int = 0
    ) -> Tensor:
        """`before` counts the events that a cache has seen."""
        if self.rotary_hook is None:
            return heads
        assert isinstance(events, Timeline)
        times = events.as_given(events.asked_times if is_query else events.times)
        rotated = self.rotary_hook(heads, events.positions() + before, times)
        if not isinstance(rotated, Tensor) or rotated.shape != heads.shape:
            raise ValueError(f"rotary must return a tensor of its heads' shape {list(heads.shape)}")
        return rotated.to(heads.dtype)

    def _lay_out_early(self, timeline: Timeline) -> None:
        """On a GPU, the launch that finds the ranges also gives the padding that `split` needs."""
        is_padded_on_gpu = timeline.lengths is not None and not timeline.times.is_cpu
        if is_padded_on_gpu and modes.is_eager(timeline.times) and timeline.summary is not None:
            mask = checked_mask(self.causal, self.attention_window, self.attention_max_lag)
            timeline.ranges_for(mask, self.backend)

    def _cached(self, events: Stream, cache: Cache, store: bool) -> Tensor:
        if not isinstance(cache, Cache):
            raise TypeError(f"cache must be a tk.Cache, got {type(cache).__name__}")
        if isinstance(events.x, Tensor):
            out = quick_step(self, events, cache, store)
            if out is not None:
                return out
        rows = Rows.of("x", events.x, may_pack=False)
        events = events.dense(rows)
        new = events.timeline()
        self._check_cache(cache, new)
        heads = self._decode(*self.split(events.x, new), new, cache, store)
        return rows.jagged(self.merge(heads, new))

    def _decode(
        self, q: Tensor, k: Tensor, v: Tensor, new: Timeline, cache: Cache, store: bool
    ) -> Tensor:
        if self.rotary_hook is not None:
            before = 0 if cache.history is None else cache.history.events_so_far()[:, None]
            q = self._rotated(q, new, is_query=True, before=before)
            k = self._rotated(k, new, is_query=False, before=before)
        history = extended(cache.history, k, v, new, self.attention_window)
        held = history.used_slots()
        try:
            keys = Timeline(held.times, None if new.types is None else held.types, history.lengths)
        except ValueError:
            if cache.history is not None:
                check_order(cache.history, new)  # names the place in the user's own times
            raise
        new_lengths = q.shape[2] if new.lengths is None else new.lengths
        old_lengths = history.lengths - new_lengths
        heads = self._attend_events(
            q,
            held.k.transpose(1, 2),
            held.v.transpose(1, 2),
            keys,
            None,
            query_times=new,
            visible=old_lengths[:, None] + new.places() + 1,
        )
        if store:  # only now, so that a refused step leaves the cache as it was
            cache.history = history
            cache.owner = self
        return heads

    def _check_cache(self, cache: Cache, new: Timeline) -> None:
        if not self.causal:
            raise ValueError("cache needs a layer with causal=True")
        if cache.owner is not None and cache.owner is not self:
            raise ValueError("cache belongs to another layer: each needs a Cache of its own")
        if new.offsets is not None:
            raise ValueError("cache takes padded rows, not offsets")
        if modes.is_recomputing():
            raise ValueError("cache would get its events twice under activation checkpointing")

    def _step_rule(self) -> StepRule | None:
        """For quick_step.py. None if the layer does anything that its kernel alone does not."""
        return None

    def _step_settings(self) -> tuple[object, ...]:
        """All but the weights that `_step_rule` depends on."""
        keeps_its_methods = vars(self).keys().isdisjoint(_STEP_METHODS)
        return self.causal, self.backend, self.dropout_p, self.rotary_hook, keeps_its_methods

    def _steps_like(self, kind: "type[EventAttention]") -> bool:
        """Whether a step is that of the CPU kernel of `kind`, with nothing added or overridden."""
        has_own_methods = any(
            name in vars(self) or getattr(type(self), name, None) is not getattr(kind, name, None)
            for name in _STEP_METHODS
        )
        is_plain = self.causal and self.dropout_p == 0 and self.rotary_hook is None
        return is_plain and self.backend in (None, "cpu") and not has_own_methods

    def extra_repr(self) -> str:
        mask = {
            "causal": self.causal,
            "window": self.attention_window,
            "max_lag": self.attention_max_lag,
        }
        return ", ".join(f"{name}={value}" for name, value in mask.items() if value is not None)


def _is_packed(events: Stream) -> bool:
    times = events.times
    return events.offsets is not None or (isinstance(times, Timeline) and times.offsets is not None)
