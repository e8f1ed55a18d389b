"""Cuts the columns of a long loop into segments: a run of masked tiles, and then one of inner tiles.

On an inner tile every query sees every key, so it needs no mask. A policy that reads a table gives
the loops its `Smoothness`. Only far tiles then count as inner, a run of them is a `Panel`, and each
comes with an `Expansion`. table_attention/far_reference.py has that method.

Times here count from the earliest of the program's own events. For a far tile they are then no
larger than a few times its least lag, so one float32 holds them exactly enough.
"""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from tppkernels.ops.lag_table.triton_smoothness import (
    NODE_COUNT,
    WIDE_OCTAVES,
    lagrange_basis,
    node_places,
)
from tppkernels.ops.triton_loops.tiles import Events, Time, lag_between, load_time

CHUNKS = tl.constexpr(16)  # that are looked at for one segment. Each is as wide as an inner tile
THREADS = tl.constexpr(128)  # of the usual tiles
NEVER = tl.constexpr(1e38)  # later than any time that counts


class Smoothness(NamedTuple):
    # [widths, sides, octaves] int32. Each has a byte for each window of its octave,
    # and so is 0 if all of them are smooth.
    rough: Tensor
    octaves: int
    unit: float
    is_signed: tl.constexpr
    has_wide_windows: tl.constexpr
    reads_query_types: tl.constexpr  # so that there are nodes across the keys' times too


class Interval(NamedTuple):
    """Of times: one, or one for each chunk."""

    earliest: tl.tensor
    latest: tl.tensor


class Block(NamedTuple):
    """The times of the program's own events."""

    origin: Time  # the earliest
    times: tl.tensor  # [rows, 1]
    span: tl.tensor


class Segment(NamedTuple):
    """Masked tiles come before `inner_start`."""

    inner_start: tl.tensor
    end: tl.tensor
    times: Interval  # of the inner tiles' columns, if nodes lie across those


class Side(NamedTuple):
    """The rows or the columns of a far tile. Both fields are [events, nodes]."""

    lags: tl.tensor  # between each event and the nodes across the other side
    basis: tl.tensor  # the weight of each node across this side, at each event


class Panel(NamedTuple):
    rows: Side
    span_of_rows: tl.tensor
    origin: Time
    times: Interval  # of its columns


class Expansion(NamedTuple):
    rows: Side
    columns: Side
    column_events: Events  # as [columns, 1]


@triton.jit
def block_of(time, is_real):
    """From the times [rows, 1] of the program's events. Those that are not real get the earliest."""
    high = tl.min(tl.where(is_real, time.high, NEVER))
    low = tl.min(tl.where(is_real & (time.high == high), time.low, NEVER))
    origin = Time(high, low)
    times = tl.where(is_real, lag_between(time, origin), 0.0)
    return Block(origin, times, tl.max(times))


@triton.jit
def _fits_smooth_windows(rough, span, least_size, OCTAVES: tl.constexpr):
    """Windows span that many OCTAVES. `rough` points at the octave of `least_size`."""
    is_rough = tl.load(rough)
    for n in tl.static_range(1, OCTAVES + 1):
        is_rough |= tl.load(rough + n)
    return (span <= least_size * (2**OCTAVES - 1)) & (is_rough == 0)


@triton.jit
def _is_far(smoothness, block, columns, ROWS_ARE_KEYS: tl.constexpr):
    """For each interval of `columns`, as `far_reference.is_far` with either width of window."""
    SIDES: tl.constexpr = 2 if smoothness.is_signed else 1
    gap_before = -columns.latest
    gap_after = columns.earliest - block.span
    least_lag = tl.maximum(gap_before, gap_after)
    is_apart = least_lag > 0
    span = tl.maximum(block.span, columns.latest - columns.earliest) / smoothness.unit
    size = 1.0 + tl.maximum(least_lag, 0.0) / smoothness.unit
    octave = (size.to(tl.int32, bitcast=True) >> 23) - 127
    octave = tl.maximum(tl.minimum(octave, smoothness.octaves - 1 - WIDE_OCTAVES), 0)
    rough = smoothness.rough + octave
    keys_are_ahead = (gap_before if ROWS_ARE_KEYS else gap_after) > 0
    if smoothness.is_signed:
        rough += tl.where(keys_are_ahead, smoothness.octaves, 0)
    else:
        is_apart &= ~keys_are_ahead
    fits = _fits_smooth_windows(rough, span, size, 1)
    if smoothness.has_wide_windows:
        fits |= _fits_smooth_windows(rough + SIDES * smoothness.octaves, span, size, WIDE_OCTAVES)
    return is_apart & fits


@triton.jit
def _widen(earliest, latest, other_earliest, other_latest):
    return tl.minimum(earliest, other_earliest), tl.maximum(latest, other_latest)


@triton.jit
def _first_where(condition):
    return tl.min(tl.where(condition, tl.arange(0, CHUNKS), CHUNKS))


@triton.jit
def next_segment(
    start, is_inner, times, block, smoothness, WIDTH: tl.constexpr, ROWS_ARE_KEYS: tl.constexpr
):
    """From column `start`. `is_inner` and `times` describe the next CHUNKS chunks of that WIDTH."""
    chunk = tl.arange(0, CHUNKS)
    if smoothness is None:
        first = _first_where(is_inner)
        end = _first_where((chunk >= first) & ~is_inner)
    elif not (ROWS_ARE_KEYS or smoothness.reads_query_types):  # no nodes lie across the columns
        is_far = is_inner & _is_far(smoothness, block, times, ROWS_ARE_KEYS)
        first = _first_where(is_far)
        end = _first_where((chunk >= first) & ~is_far)
    else:
        first = _first_where(is_inner & _is_far(smoothness, block, times, ROWS_ARE_KEYS))
        earliest = tl.where(chunk >= first, times.earliest, NEVER)
        latest = tl.where(chunk >= first, times.latest, -NEVER)
        earliest, latest = tl.associative_scan((earliest, latest), 0, _widen)
        fits = is_inner & _is_far(smoothness, block, Interval(earliest, latest), ROWS_ARE_KEYS)
        end = _first_where((chunk > first) & ~fits)
        times = Interval(
            tl.where(chunk < end, earliest, NEVER), tl.where(chunk < end, latest, -NEVER)
        )
    interval = Interval(tl.min(times.earliest), tl.max(times.latest))
    return Segment(start + first * WIDTH, start + end * WIDTH, interval)


@triton.jit
def _basis(times, span):
    """For nodes across the times from 0 to `span`. With a span of 0 they are all one."""
    return lagrange_basis(times * (1.0 / tl.maximum(span, 1e-37)))


@triton.jit
def panel_of(block, times, ROWS_ARE_KEYS: tl.constexpr):
    nodes = times.earliest + (times.latest - times.earliest) * node_places()
    lags = nodes - block.times if ROWS_ARE_KEYS else block.times - nodes
    return Panel(Side(lags, _basis(block.times, block.span)), block.span, block.origin, times)


@triton.jit
def _for_each_node(times):
    """[columns, nodes] from [columns, 1], laid out so that a thread has neighbouring nodes.

    Triton lays out a reshape that may reorder, and keeps that layout for all that is made from it.
    Left to itself, it would take the values through shared memory once more before their product.
    The mask is always true, and costs no instruction.
    """
    COLUMNS: tl.constexpr = times.shape[0]
    THREADS_PER_COLUMN: tl.constexpr = min(max(THREADS // COLUMNS, 1), NODE_COUNT)
    zeros = tl.arange(0, COLUMNS * THREADS_PER_COLUMN) >> 20
    zeros = tl.reshape(zeros, (COLUMNS, THREADS_PER_COLUMN), can_reorder=True)
    for doubling in tl.static_range(NODE_COUNT):
        if THREADS_PER_COLUMN << doubling < NODE_COUNT:
            zeros = tl.join(zeros, zeros)
    return tl.where(tl.reshape(zeros, (COLUMNS, NODE_COUNT)) == 0, times, 0.0)


@triton.jit
def expansion_of(panel, columns, all_times, ROWS_ARE_KEYS: tl.constexpr):
    """Of the panel's tile that has these `columns`, whose times are in `all_times`."""
    offset = tl.arange(0, columns.offset.shape[1])[:, None]
    events = Events(columns.start, offset, tl.trans(columns.index), tl.trans(columns.is_real))
    times = _for_each_node(lag_between(load_time(all_times, events), panel.origin))
    nodes = panel.span_of_rows * node_places()
    lags = times - nodes if ROWS_ARE_KEYS else nodes - times
    basis = _basis(times - panel.times.earliest, panel.times.latest - panel.times.earliest)
    return Expansion(panel.rows, Side(lags, basis), events)
