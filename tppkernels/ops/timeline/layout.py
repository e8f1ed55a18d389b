"""Checks a batch's times, and turns its masks into a range of keys for each query.

This is plain PyTorch for any device, and specifies layout_cpu.py and layout_triton.py. `scan` waits
for the device once, and `find_ranges` never does.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from tppkernels.ops.runtime import checks, deferred, modes
from tppkernels.ops.timeline import resolution

MAX_LENGTH = 2**30 - 1
TYPE_LIMIT = 2**31  # types are int32 inside the kernels
LARGEST_TIME = 1e38  # of a split time. The difference of two such is still a float32


class Events(NamedTuple):
    """Right-padded sequences, or one row of packed ones."""

    times: Tensor  # [B, L] float64
    types: Tensor | None = None  # [B, L]
    lengths: Tensor | None = None  # [B] int64
    offsets: Tensor | None = None  # [S + 1] int64


class Mask(NamedTuple):
    causal: bool
    window: int | None = None
    max_lag: float | None = None


class Summary(NamedTuple):
    """What the host knows of a batch's values, so that later checks need not wait for a device."""

    span: float  # of the longest sequence; NaN if anything is wrong, and `refuse` then says what
    longest_gap: float
    largest_type: float
    coarse_share: float = 0.0  # of the gaps, if they were given as float32: see resolution.py
    longest_wait: float = 0.0  # from an event to its entry of `next_times`

    def reach(self, mask: Mask) -> float:
        """No pair that self-attention sees under `mask` has a larger |lag|."""
        reach = self.span
        if mask.window is not None:
            reach = min(reach, (mask.window - 1) * self.longest_gap)
        reach += self.longest_wait
        if mask.max_lag is not None:
            reach = min(reach, mask.max_lag)
        return reach


class Scan(NamedTuple):
    times: Tensor  # [B, L] float64, 0 in the padding
    types: Tensor | None  # [B, L] int32, 0 in the padding
    summary: Summary


class Layout(NamedTuple):
    """All that a layer on Triton needs of its events, for self-attention under one mask."""

    ranges: Tensor  # [B, L, 2] int32, as `find_ranges` gives them
    split_times: Tensor  # [B, L, 2] float32, whose sum is the time since the sequence's first
    is_real: Tensor  # [B, L, 1], false in the padding
    zero_types: Tensor  # [B, L] int32, for a lag kernel with one type


def sequence_bounds(events: Events) -> tuple[Tensor, Tensor]:
    """Where the sequence of each position starts and stops. Both broadcast to [B, L]."""
    batch, size = events.times.shape
    device = events.times.device
    if events.offsets is not None:
        offsets = events.offsets
        position = torch.arange(size, device=device)[None]
        if modes.is_exporting_to_onnx():  # which has no search
            next_sequence = (offsets <= position[..., None]).long().sum(2)
        else:
            next_sequence = torch.searchsorted(offsets, position, right=True)
        next_sequence = next_sequence.clamp(1, offsets.shape[0] - 1)
        return offsets[next_sequence - 1], offsets[next_sequence]
    stop = torch.full((batch,), size, device=device) if events.lengths is None else events.lengths
    return torch.zeros_like(stop[:, None]), stop[:, None]


def largest(values: Tensor) -> Tensor:
    """At least 0, and 0 if there are none."""
    return pad(values.flatten(), (0, 1)).amax(0).double()


def _times_at(times: Tensor, positions: Tensor) -> Tensor:
    """Positions outside the rows give any time."""
    if times.shape[1] == 0:
        return torch.zeros_like(positions, dtype=times.dtype)
    return times.gather(1, positions.clamp(0, times.shape[1] - 1))


def _has_gap(events: Events) -> Tensor:
    """[B, L]: whether an event follows another of the same sequence."""
    start, stop = sequence_bounds(events)
    position = torch.arange(events.times.shape[1], device=events.times.device)
    return (position > start) & (position < stop)


def _gaps(events: Events, times: Tensor) -> Tensor:
    """[B, L]: since the event before, and 0 where the same sequence has none."""
    return torch.where(_has_gap(events), times - times.roll(1, 1), 0)


def _wrong_offsets(offsets: Tensor, size: int) -> Tensor:
    is_first = torch.arange(len(offsets), device=offsets.device) == 0
    is_last = is_first.flip(0)
    decreases = offsets < offsets.cummax(0).values
    return decreases | (is_first & (offsets != 0)) | (is_last & (offsets != size))


def check_offsets(offsets: Tensor, size: int) -> None:
    rule = f"must start at 0, not decrease, and end at the number of events, {size}"
    checks.refuse("offsets", offsets, _wrong_offsets(offsets, size), rule)


def scan(events: Events, ordered: bool, was_float32: bool = False) -> Scan:
    """Copies with 0 in the padding, and a summary. If `ordered`, times must not decrease."""
    size = events.times.shape[1]
    times = checks.zero_padding(events.times, events.lengths)
    types = torch.zeros_like(times, dtype=torch.int64)
    if events.types is not None:
        types = checks.zero_padding(events.types, events.lengths)
    gaps = ages = torch.zeros_like(times)
    if ordered:
        gaps = _gaps(events, times)
        start, _ = sequence_bounds(events)
        ages = checks.zero_padding(times - _times_at(times, start), events.lengths)

    is_wrong = (~times.isfinite() | (gaps < 0) | (types < 0) | (types >= TYPE_LIMIT)).any()
    if events.lengths is not None:
        is_wrong |= ((events.lengths < 0) | (events.lengths > size)).any()
    if events.offsets is not None:
        is_wrong |= _wrong_offsets(events.offsets, size).any()

    span = torch.where(is_wrong, math.nan, largest(ages))
    figures = [span, largest(gaps), largest(types)]
    if ordered and was_float32:
        figures.append(resolution.coarse_share(times, gaps, _has_gap(events)))
    return Scan(
        times.clone(memory_format=torch.contiguous_format),
        None if events.types is None else types.int().contiguous(),
        Summary(*deferred.read(torch.stack(figures))),
    )


def refuse(events: Events, prefix: str, order: Tensor | None = None) -> None:
    """Raises for whatever `scan` found wrong. `prefix` starts the arguments' names.

    If the events were compacted, their `order` lets the error name the user's own place.
    """

    def as_given(values: Tensor) -> Tensor:
        return values if order is None else values.scatter(1, order, values)

    size = events.times.shape[1]
    checks.lengths_fit(f"{prefix}lengths", events.lengths, size)
    if events.offsets is not None:
        check_offsets(events.offsets, size)
    times = checks.zero_padding(events.times, events.lengths)
    checks.finite(f"{prefix}times", as_given(times))
    if events.types is not None:
        types = as_given(checks.zero_padding(events.types, events.lengths))
        checks.within(f"{prefix}types", types, 0, TYPE_LIMIT - 1, "must be in [0, 2^31)")
    decreases = as_given(_gaps(events, times) < 0)
    rule = "must not decrease along a sequence"
    checks.refuse(f"{prefix}times", as_given(times), decreases, rule)


def _first_where(
    times: Tensor, first: Tensor, end: Tensor, is_reached: Callable[[Tensor], Tensor]
) -> Tensor:
    """The first key in [first, end) whose time `is_reached`, or else `end`. It bisects."""
    size = MAX_LENGTH if modes.is_exporting_to_onnx() else times.shape[1]
    for _ in range(size.bit_length()):
        middle = (first + end) // 2
        is_open = first < end
        is_late = is_reached(_times_at(times, middle))
        end = torch.where(is_open & is_late, middle, end)
        first = torch.where(is_open & ~is_late, middle + 1, first)
    return first


def faults_of_visible(
    keys: Events, queries: Events | None, visible: Tensor, causal: bool
) -> dict[str, Tensor]:
    """For each rule that `visible` must keep, where it does not."""
    queries = queries or keys
    visible = checks.zero_padding(visible, queries.lengths)
    _, num_keys = sequence_bounds(keys)
    is_outside = (visible < 0) | (visible > num_keys)
    faults = {"must be between 0 and the sequence's number of keys": is_outside}
    if causal:
        is_late = (visible > 0) & (_times_at(keys.times, visible - 1) > queries.times)
        faults["must not show a query later keys when causal=True"] = is_late
    return faults


def find_ranges(keys: Events, queries: Events | None, visible: Tensor | None, mask: Mask) -> Tensor:
    """[B, Lq, 2] int32: the first key that each query sees, and the one after its last; or 0, 0.

    Without `queries`, the keys are the queries. A window counts from a query's place: its own
    position, or for other queries the last key that is `visible`, or else not after their time.
    """
    now = (queries or keys).times
    start, stop = sequence_bounds(keys)
    start = start.expand_as(now)
    stop = stop.expand_as(now)
    if queries is None:
        place = torch.arange(now.shape[1], device=now.device).expand_as(now)
    elif visible is not None:
        place = visible - 1
    elif not mask.causal and mask.window is None:
        place = stop  # unused, without a causal mask or a window
    else:
        place = _first_where(keys.times, start, stop, lambda time: time > now) - 1

    first = start
    end = place + 1 if mask.causal else stop
    if visible is not None:
        end = visible
    if mask.window is not None:
        first = torch.maximum(first, place - mask.window + 1)
        end = torch.minimum(end, place + mask.window)
    if (max_lag := mask.max_lag) is not None:
        first = _first_where(keys.times, first, end, lambda time: now - time <= max_lag)
        end = _first_where(keys.times, first, end, lambda time: time - now > max_lag)

    sees_any = first < end
    ranges = torch.where(sees_any[..., None], torch.stack([first, end], -1), 0)
    return checks.zero_padding(ranges, (queries or keys).lengths).int().contiguous()


def reach(keys: Events, queries: Events | None, ranges: Tensor) -> Tensor:
    """The largest |lag| between a query and a key that it sees."""
    now = (queries or keys).times
    first, end = ranges.long().unbind(-1)
    lag_back = now - _times_at(keys.times, first)
    lag_ahead = _times_at(keys.times, end - 1) - now
    lags = torch.maximum(lag_back, lag_ahead)
    return largest(torch.where(first < end, lags, 0))


def of_first_keys(values: Tensor, ranges: Tensor) -> Tensor:
    """[B, Lq]: for each query, the entry of `values` [B, L] at the first key that it sees."""
    return _times_at(values, ranges[..., 0].long())


def is_real(events: Events) -> Tensor:
    """[B, L, 1], false in the padding."""
    if events.lengths is None:
        return torch.ones_like(events.times, dtype=torch.bool)[..., None]
    return checks.present(events.lengths, events.times.shape[1])[..., None]


def lay_out(events: Events, mask: Mask) -> Layout:
    start, _ = sequence_bounds(events)
    ages = (events.times - _times_at(events.times, start)).clamp(-LARGEST_TIME, LARGEST_TIME)
    high = ages.float()
    return Layout(
        ranges=find_ranges(events, None, None, mask),
        split_times=torch.stack([high, (ages - high).float()], -1),
        is_real=is_real(events),
        zero_types=torch.zeros_like(events.times, dtype=torch.int32),
    )
