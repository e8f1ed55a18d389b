"""The call of the layers whose lag kernel depends on the events' types."""

from typing import Any

from torch import Tensor

from tppkernels.layers.cache import Cache
from tppkernels.layers.event_attention import EventAttention
from tppkernels.layers.stream import Stream, with_memory
from tppkernels.ops.runtime import checks
from tppkernels.ops.timeline.timeline import Timeline


class TypedAttention(EventAttention):
    """The base of `HawkesAttention` and `LagBiasAttention`."""

    def _ignores_types(self) -> bool:
        raise NotImplementedError

    def forward(
        self,
        x: Tensor,
        times: Tensor | Timeline,
        types: Tensor | None = None,
        lengths: Tensor | None = None,
        *,
        offsets: Tensor | None = None,
        key_padding_mask: Tensor | None = None,
        next_times: Tensor | None = None,
        cache: Cache | None = None,
        store: bool = True,
        memory: Tensor | None = None,
        memory_times: Tensor | Timeline | None = None,
        memory_types: Tensor | None = None,
        memory_lengths: Tensor | None = None,
        need_weights: bool = False,
    ) -> Any:  # a Tensor, or a pair of them with `need_weights`
        """Attends from each event to the events that it may see.

        Args:
            x: `[B, L, d_model]`, one vector for each event. If it is jagged, so are its times and
                the result.
            times: `[B, L]`, not decreasing. Or a `Timeline`, which stands for the times, types,
                lengths and offsets.
            types: `[B, L]` integers from 0 to K - 1. None with a `Timeline`, or with one kernel.
            lengths: `[B]`, for a right-padded batch.
            offsets: `[S + 1]`, for S sequences packed end to end with B = 1: their starts, and then L.
            key_padding_mask: `[B, L]`, True or `-inf` at padding, in any pattern. With `memory`, it
                is that of the memory.
            next_times: `[B, L]`, for a causal layer. Query `i` is asked at `next_times[i]`, and sees
                the events up to `i`. Never feed the result to a head that predicts that time.
            cache: a `Cache`, for a causal layer. These events follow those that it holds, and are
                added to it.
            store: False leaves the cache as it was, so that the same events can be asked again.
            memory: `[B, Lk, d_model]`, for cross-attention: the keys and values come from it, and
                the queries from `x`. A causal layer sees it up to each query's time. It excludes
                `offsets` and `cache`.
            memory_times: `[B, Lk]`, or a `Timeline`. It must come with `memory`.
            memory_types: `[B, Lk]`, like `types`.
            memory_lengths: `[B]`, if `memory` is right-padded.
            need_weights: whether to also return the weight of each value, `[B, H, L, keys]`.

        Returns:
            `[B, L, d_model]`, with 0 in the padding. With `need_weights`, a pair of that and the
                weights.

        Raises:
            TypeError: if an argument has the wrong type or dtype.
            ValueError: if a shape or a value is wrong, or the cache cannot take these events.

        Examples:
            Padding on the left changes nothing:

            >>> layer = tk.LagBiasAttention(8, num_heads=2)
            >>> x, times = torch.randn(1, 4, 8), torch.tensor([[0.0, 0.0, 5.0, 7.0]])
            >>> is_padding = torch.tensor([[True, True, False, False]])
            >>> out = layer(x, times, key_padding_mask=is_padding)
            >>> torch.allclose(out[:, 2:], layer(x[:, 2:], times[:, 2:]), atol=1e-5)
            True
        """
        if self._ignores_types():
            check_ignored_types("types", types)
            check_ignored_types("memory_types", memory_types)
            types = memory_types = None
        events = Stream(x, times, types, lengths, offsets, key_padding_mask, next_times)
        events, keys = with_memory(events, memory, memory_times, memory_types, memory_lengths)
        return self._forward(events, keys, cache, store, need_weights)


def check_ignored_types(name: str, types: Tensor | None) -> None:
    """For a layer with one kernel. It catches a mask or lengths that were passed in their place."""
    if not isinstance(types, Tensor):
        return
    checks.not_a_mask(name, types)
    if types.dim() != 2:
        raise ValueError(f"{name} must have shape [B, L], got {list(types.shape)}")
