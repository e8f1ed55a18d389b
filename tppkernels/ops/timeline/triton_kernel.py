"""Lays out a batch's events for self-attention, in Triton. layout.py is the specification.

Every option is a number and none a constant, so the kernel is compiled once.
"""

import triton
import triton.language as tl

from tppkernels.ops.triton_loops.tiles import split_time


@triton.jit
def _packed_bounds(offsets, sequences, rounds, index):
    """Where the sequence of each event starts and stops. It bisects."""
    first = tl.zeros_like(index)
    last = first + sequences - 1
    for _ in range(rounds):
        middle = first + (last - first + 1) // 2
        has_started = tl.load(offsets + middle) <= index
        first = tl.where(has_started, middle, first)
        last = tl.where(has_started, last, middle - 1)
    return tl.load(offsets + first).to(tl.int32), tl.load(offsets + first + 1).to(tl.int32)


@triton.jit
def _bisect(row, first, end, rounds, now, max_lag, AHEAD: tl.constexpr):
    """Narrows [first, end) to the first key within `max_lag`, or if AHEAD, the first past it."""
    for _ in range(rounds):
        middle = (first + end) // 2
        is_open = first < end
        time = tl.load(row + middle, is_open, other=0.0)
        is_late = time - now > max_lag if AHEAD else now - time <= max_lag
        end = tl.where(is_open & is_late, middle, end)
        first = tl.where(is_open & ~is_late, middle + 1, first)
    return first, end


@triton.jit(
    do_not_specialize=[
        "length",
        "key_count",
        "has_lengths",
        "sequences",
        "sequence_rounds",
        "has_mask",
        "causal",
        "window",
        "lag_rounds",
    ]
)
def lay_out(
    times,
    length,
    key_times,
    key_count,
    lengths,
    has_lengths,
    offsets,
    sequences,
    sequence_rounds,
    split_times,
    has_mask,
    causal,
    window,
    max_lag: tl.float64,
    lag_rounds,
    ranges,
    is_real,
    zero_types,
    BLOCK: tl.constexpr,
):
    """Writes `split_times`, which count from each sequence's first of `key_times`.

    With `has_mask` it also writes the rest of a `Layout`, for keys that are the events themselves.
    `sequences` is 0 unless they are packed, and `lag_rounds` is 0 unless there is a `max_lag`.
    """
    blocks = tl.cdiv(length, BLOCK)
    b = (tl.program_id(0) // blocks).to(tl.int64)
    index = tl.program_id(0) % blocks * BLOCK + tl.arange(0, BLOCK)
    is_in_row = index < length
    place = b * length + index
    start = tl.zeros_like(index)
    stop = start + length
    if has_lengths != 0:
        stop = tl.minimum(stop, tl.load(lengths + b).to(tl.int32))
    if sequences != 0:
        start, stop = _packed_bounds(offsets, sequences, sequence_rounds, index)

    now = tl.load(times + place, is_in_row, other=0.0)
    origin = tl.load(key_times + b * key_count + start, is_in_row, other=0.0)
    time = split_time(now - origin)
    tl.store(split_times + 2 * place, time.high, is_in_row)
    tl.store(split_times + 2 * place + 1, time.low, is_in_row)

    if has_mask != 0:
        is_event = index < stop
        ahead = tl.where(causal != 0, 1, window)
        first = tl.where(is_event, tl.maximum(start, index - window + 1), 0)
        end = tl.where(is_event, tl.minimum(stop, index + ahead), 0)
        row = times + b * length
        limit = tl.full((), max_lag, tl.float64)  # the interpreter would compare a float32
        first, _ = _bisect(row, first, end, lag_rounds, now, limit, AHEAD=False)
        _, end = _bisect(row, first, end, lag_rounds, now, limit, AHEAD=True)
        tl.store(ranges + 2 * place, first, is_in_row)
        tl.store(ranges + 2 * place + 1, end, is_in_row)
        tl.store(is_real + place, is_event, is_in_row)
        tl.store(zero_types + place, tl.zeros_like(index), is_in_row)
