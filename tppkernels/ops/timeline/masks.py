"""Finds the keys that each query sees: on the CPU, on another device, or in a traced graph."""

import functools
import math

import torch
from torch import Tensor

from tppkernels.ops.runtime import checks, deferred, native
from tppkernels.ops.runtime.library import register_check
from tppkernels.ops.timeline import layout, layout_cpu
from tppkernels.ops.timeline.layout import MAX_LENGTH, Events, Mask
from tppkernels.ops.timeline.timeline import Timeline


def checked_mask(causal: bool, window: int | None, max_lag: float | None) -> Mask:
    if window is not None:
        if isinstance(window, int) and window > MAX_LENGTH:
            window = MAX_LENGTH  # no row is longer
        checks.count("window", window, high=MAX_LENGTH)
        window = int(window)
    if isinstance(max_lag, float) and max_lag == math.inf:
        max_lag = None
    if max_lag is not None:
        checks.number("max_lag", max_lag, low=0)
        max_lag = float(max_lag)
    return Mask(bool(causal), window, max_lag)


def find_ranges(
    keys: Timeline,
    queries: Timeline | None,
    visible: Tensor | None,
    mask: Mask,
    lag_limit: float,
    backend: str | None,
) -> tuple[Tensor, float]:
    """As `layout.find_ranges`, with a bound on the |lag| of visible pairs, at most `lag_limit`.

    `backend` is the one that the attention was asked for.
    """
    has_own_ranges = keys.next_times is None or mask.max_lag is None
    if queries is None and visible is None and has_own_ranges:
        ranges, reach = keys.ranges_for(mask, backend)
        keys.limit_reach(mask, lag_limit)
        if reach <= lag_limit:  # it is only a bound, so find the exact reach before refusing
            return ranges, reach
    return _find(keys.events, *_queries_of(keys, queries, visible), mask, lag_limit)


def find_ranges_by_op(
    keys: Timeline, queries: Timeline | None, visible: Tensor | None, mask: Mask, lag_limit: float
) -> tuple[Tensor, Tensor]:
    """The same through a registered op, which a tracer can record."""
    key_times = keys.times.detach()
    asked, visible = _queries_of(keys, queries, visible)
    query_times = None if asked is None else asked.times
    query_lengths = None if asked is None else asked.lengths
    return _find_op(
        key_times, keys.lengths, keys.offsets, query_times, query_lengths, visible, *mask, lag_limit
    )


def _queries_of(
    keys: Timeline, queries: Timeline | None, visible: Tensor | None
) -> tuple[Events | None, Tensor | None]:
    """The queries and `visible`, as `layout.find_ranges` takes them."""
    if queries is not None:
        return Events(queries.asked_times.detach(), lengths=queries.lengths), visible
    if keys.next_times is None:
        return None, visible
    times = keys.next_times.detach()
    up_to_itself = torch.arange(1, times.shape[1] + 1, device=times.device).expand_as(times)
    return Events(times, lengths=keys.lengths, offsets=keys.offsets), up_to_itself


def _find(
    keys: Events, queries: Events | None, visible: Tensor | None, mask: Mask, lag_limit: float
) -> tuple[Tensor, float]:
    if visible is not None:
        visible = native.dense_rows(visible, torch.int64)
    reach = math.nan
    if layout_cpu.can_take(keys) and layout_cpu.can_take(queries or keys):
        ranges, reach = layout_cpu.find_ranges(keys, queries, visible, mask)
    if math.isnan(reach):  # the CPU kernel did not run, or it found `visible` wrong
        ranges, reach = _find_with_one_wait(keys, queries, visible, mask)
    _check_reach("times", lag_limit, reach)
    return ranges, reach


def _find_with_one_wait(
    keys: Events, queries: Events | None, visible: Tensor | None, mask: Mask
) -> tuple[Tensor, float]:
    ranges = layout.find_ranges(keys, queries, visible, mask)
    reach = layout.reach(keys, queries, ranges)
    if visible is None:
        return ranges, float(reach)
    faults = layout.faults_of_visible(keys, queries, visible, mask.causal)
    is_wrong = torch.stack(list(faults.values())).any()
    checked_reach = float(torch.where(is_wrong, math.nan, reach))
    if math.isnan(checked_reach):
        for rule, is_broken in faults.items():
            checks.refuse("visible", visible, is_broken, rule)
    return ranges, checked_reach


def _check_reach(name: str, lag_limit: float, reach: float) -> None:
    if reach > lag_limit:
        raise ValueError(
            f"{name} span {reach:g}, past the largest lag {lag_limit:g} that this call serves. "
            "Give them in a larger unit, such as days"
        )


def find_ranges_without_waiting(
    keys: Timeline, queries: Timeline, mask: Mask, lag_limit: float
) -> tuple[Tensor, float]:
    """For an attention that needs no close bound on its lags. Their limit is checked later."""
    asked, _ = _queries_of(keys, queries, None)
    ranges = layout.find_ranges(keys.events, asked, None, mask)
    check = functools.partial(_check_reach, "the times of an earlier cross-attention", lag_limit)
    deferred.check_later(layout.reach(keys.events, asked, ranges), check)
    return ranges, lag_limit


def _find_from_tensors(
    times: Tensor,
    lengths: Tensor | None,
    offsets: Tensor | None,
    query_times: Tensor | None,
    query_lengths: Tensor | None,
    visible: Tensor | None,
    causal: bool,
    window: int | None,
    max_lag: float | None,
    lag_limit: float,
) -> tuple[Tensor, Tensor]:
    keys = _dense_events(times, lengths, offsets)
    queries = None if query_times is None else _dense_events(query_times, query_lengths, offsets)
    ranges, reach = _find(keys, queries, visible, checked_mask(causal, window, max_lag), lag_limit)
    return ranges, times.new_full((), reach)


def _dense_events(times: Tensor, lengths: Tensor | None, offsets: Tensor | None) -> Events:
    """A compiler, or vmap, may hand over any strides."""
    return Events(
        times.contiguous(),
        lengths=None if lengths is None else lengths.contiguous(),
        offsets=None if offsets is None else offsets.contiguous(),
    )


def _find_fake(
    times: Tensor,
    lengths: Tensor | None,
    offsets: Tensor | None,
    query_times: Tensor | None,
    *_: object,
) -> tuple[Tensor, Tensor]:
    batch, queries = times.shape if query_times is None else query_times.shape
    return times.new_empty((batch, queries, 2), dtype=torch.int32), times.new_empty(())


def _find_unchecked(
    times: Tensor,
    lengths: Tensor | None,
    offsets: Tensor | None,
    query_times: Tensor | None,
    query_lengths: Tensor | None,
    visible: Tensor | None,
    causal: bool,
    window: int | None,
    max_lag: float | None,
    lag_limit: float,
) -> tuple[Tensor, Tensor]:
    keys = Events(times, lengths=lengths, offsets=offsets)
    queries = None if query_times is None else Events(query_times, lengths=query_lengths)
    ranges = layout.find_ranges(keys, queries, visible, Mask(causal, window, max_lag))
    return ranges, times.new_full((), lag_limit)


_find_op = register_check(
    "find_ranges(Tensor times, Tensor? lengths, Tensor? offsets, Tensor? query_times, "
    "Tensor? query_lengths, Tensor? visible, bool causal, SymInt? window, float? max_lag, "
    "float lag_limit) -> (Tensor, Tensor)",
    _find_from_tensors,
    _find_fake,
    _find_unchecked,
)
