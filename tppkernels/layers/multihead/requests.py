"""Turns a call of `MultiheadAttention`, with the times that it holds, into a request of an op."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from tppkernels.layers.multihead.batch import Batch, Given, Role
from tppkernels.layers.multihead.memo import Memo
from tppkernels.layers.multihead.torch_masks import Masks
from tppkernels.ops.attention.front_end import MAX_LAG, Request
from tppkernels.ops.timeline.timeline import Timeline


class _TorchTimeline(Timeline):
    """A masked query is asked at the time of the last event before it, or else of the first."""

    padding_attends = True


def of_self_attention(request: Request, events: Given, masks: Masks, memo: Memo) -> Request:
    """`request` has q, k and v, and the settings."""
    events.check_shape("times", request.q, "query")
    events.check_shape("times", request.k, "key")
    if events.next_times is not None and masks.causal is False:
        raise ValueError("next_times needs a causal attn_mask, or is_causal=True")
    causal = bool(masks.causal) or events.next_times is not None
    timeline = _timeline("times", events, masks.padding, memo)
    return request._replace(times=timeline, causal=causal, attn_mask=masks.added)


def of_cross_attention(
    request: Request, batch: Batch, masks: Masks, memo: Memo, num_types: int
) -> Request:
    if batch.memory is None:
        raise ValueError("this attention's keys are not its queries: give set_times memory_times")
    batch.events.check_shape("times", request.q, "query")
    batch.memory.check_shape("memory_times", request.k, "key")
    keys = _timeline("memory_times", batch.memory, masks.padding, memo)
    times, types, next_times = batch.events
    times = times if next_times is None else next_times
    if batch.role is Role.CROSS:
        # The decoder's self-attention has checked the real events. Their mask does not reach here.
        times = torch.where(times.double().abs() < MAX_LAG / 2, times, keys.times[:, :1])
        types = None if types is None else types.clamp(0, num_types - 1)
    return request._replace(
        times=keys,
        query_times=times,
        query_types=types,
        causal=False,
        visible=_up_to_own_position(keys, times.shape[1]) if masks.causal else None,
        attn_mask=masks.added,
    )


def with_keys_in_front(request: Request, k: Tensor, v: Tensor) -> Request:
    """With keys and values that every query sees, as events of type 0 at each row's first time."""
    count = k.shape[2]
    keys = request.times
    assert isinstance(keys, Timeline)
    if request.query_times is None:
        queries = keys.as_queries()
        visible = keys.places() + 1 if request.causal else None
        request = request._replace(
            query_times=queries.times, query_types=queries.types, visible=visible, causal=False
        )

    def widened(x: Tensor | None) -> Tensor | None:
        return None if x is None else pad(x, (count, 0))

    times = keys.as_given(keys.times)
    return request._replace(
        k=torch.cat([k, request.k], 2),
        v=torch.cat([v, request.v], 2),
        times=torch.cat([times[:, :1].expand(-1, count), times], 1),
        types=widened(None if keys.types is None else keys.as_given(keys.types)),
        key_padding_mask=widened(keys.key_padding_mask),
        visible=None if request.visible is None else request.visible + count,
        attn_mask=widened(request.attn_mask),
    )


def _up_to_own_position(keys: Timeline, queries: int) -> Tensor:
    """[B, Lq]: how many real keys a causal mask shows to each query."""
    position = torch.arange(queries, device=keys.times.device)
    return keys.places()[:, position.clamp(max=keys.times.shape[1] - 1)] + 1


def _timeline(name: str, given: Given, padding: Tensor | None, memo: Memo) -> Timeline:
    def build() -> Timeline:
        return _TorchTimeline(
            given.times, given.types, key_padding_mask=padding, next_times=given.next_times
        )

    return memo.get(name, padding, build, events=given)
