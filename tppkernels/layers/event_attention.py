"""What the attention layers share: their masks, and the ways to call them."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from tppkernels.layers.cache import Cache, check_order, extended
from tppkernels.layers.projections import Projections
from tppkernels.ops.runtime import checks, modes
from tppkernels.ops.timeline.masks import checked_mask
from tppkernels.ops.timeline.timeline import Timeline, as_timeline


class EventAttention(Projections):
    """Self-attention over events. A subclass calls its op in `attend`."""

    attend: Callable[..., Any]
    causal: bool
    backend: str | None
    # Named apart from the keywords, which a subclass may have as attributes of its own.
    # The defaults are for layers that were pickled whole without them.
    attention_window: int | None = None
    attention_max_lag: float | None = None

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

    def _self_attention(
        self,
        x: Tensor,
        times: Tensor | Timeline,
        types: Tensor | None,
        lengths: Tensor | None,
        offsets: Tensor | None,
        cache: Cache | None,
    ) -> Tensor:
        padding = times if isinstance(times, Timeline) else lengths
        if isinstance(times, Timeline) and cache is None:
            self._lay_out_early(times)
        q, k, v = self.split(x, padding)
        if cache is not None:
            heads = self._decode(q, k, v, as_timeline(times, types, lengths, offsets), cache)
        elif offsets is not None:  # a subclass's `attend` need not know this keyword
            heads = self._attend_events(q, k, v, times, types, lengths=lengths, offsets=offsets)
        else:
            heads = self._attend_events(q, k, v, times, types, lengths=lengths)
        return self.merge(heads, padding)

    def _lay_out_early(self, timeline: Timeline) -> None:
        """On a GPU, the launch that finds the ranges also gives the padding that `split` needs."""
        is_padded_on_gpu = timeline.lengths is not None and not timeline.times.is_cpu
        if is_padded_on_gpu and modes.is_eager(timeline.times) and timeline.summary is not None:
            mask = checked_mask(self.causal, self.attention_window, self.attention_max_lag)
            timeline.ranges_for(mask, self.backend)

    def _decode(self, q: Tensor, k: Tensor, v: Tensor, new: Timeline, cache: Cache) -> Tensor:
        self._check_cache(cache, new)
        batch, _, count, _ = q.shape
        checks.tensor("times", new.times, "real", q.device, B=batch, L=count)
        history = extended(cache.history, k, v, new, self.attention_window)
        held = history.used_slots()
        try:
            keys = Timeline(held.times, None if new.types is None else held.types, history.lengths)
        except ValueError:
            if cache.history is not None:
                check_order(cache.history, new)  # names the place in the user's own times
            raise
        new_lengths = count if new.lengths is None else new.lengths
        old_lengths = history.lengths - new_lengths
        heads = self._attend_events(
            q,
            held.k.transpose(1, 2),
            held.v.transpose(1, 2),
            keys,
            None,
            query_times=new,
            visible=old_lengths[:, None] + torch.arange(1, count + 1, device=q.device),
        )
        # Only now, so that a refused step leaves the cache as it was.
        cache.history = history
        cache.owner = self
        return heads

    def _check_cache(self, cache: Cache, new: Timeline) -> None:
        if not isinstance(cache, Cache):
            raise TypeError(f"cache must be a tk.Cache, got {type(cache).__name__}")
        if not self.causal:
            raise ValueError("cache needs a layer with causal=True")
        if cache.owner is not None and cache.owner is not self:
            raise ValueError("cache belongs to another layer: each needs a Cache of its own")
        if new.offsets is not None:
            raise ValueError("cache takes padded rows, not offsets")
        if modes.is_recomputing():
            raise ValueError("cache would get its events twice under activation checkpointing")

    @staticmethod
    def _check_ignored_types(types: Tensor | None) -> None:
        """For a layer with one kernel. It catches lengths that were passed in the place of types."""
        if isinstance(types, Tensor) and types.dim() != 2:
            raise ValueError(f"types must have shape [B, L], got {list(types.shape)}")

    def extra_repr(self) -> str:
        mask = {
            "causal": self.causal,
            "window": self.attention_window,
            "max_lag": self.attention_max_lag,
        }
        return ", ".join(f"{name}={value}" for name, value in mask.items() if value is not None)
