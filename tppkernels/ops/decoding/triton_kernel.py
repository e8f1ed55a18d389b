"""One decoding step in one launch.

A program owns a block of futures of one history, in one head. They read the history together, on
tensor cores. Then each goes over its own events, which no other future sees.
"""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from tppkernels.ops.triton_loops.forward import (
    Queries,
    Sums,
    add_keys,
    empty_sums,
    result_of,
    weigh,
)
from tppkernels.ops.triton_loops.tiles import (
    Heads,
    Pairs,
    Sizes,
    before,
    block_of_program,
    entries,
    events_at,
    load,
    rows_at,
    split_time,
    store,
)


class KeyArrays(NamedTuple):
    k: Heads
    v: Heads
    times: Tensor  # [B, N] float64
    marks: Tensor  # [B, N, mark_size]
    mark_size: tl.constexpr


class Progress(NamedTuple):
    history_times: Tensor  # [B, Lk] float64
    lengths: Tensor  # [B]
    number: Tensor  # of this step
    steps: int  # that there is room for
    window: int


@triton.jit
def _copy_rows(source, target, b, key_head, events, places):
    """Of k or of v, from the rows of `events` to those of `places`."""
    is_real = tl.reshape(events.is_real, (events.is_real.shape[0],))
    rows = load(rows_at(source, b, key_head, tl.min(events.index), is_real))
    store(rows_at(target, b, key_head, tl.min(places.index), is_real), rows)


@triton.jit
def _store_new(new, drawn, b, key_head, events, places):
    """Copies these `events` of `new` to their `places` in `drawn`."""
    _copy_rows(new.k, drawn.k, b, key_head, events, places)
    _copy_rows(new.v, drawn.v, b, key_head, events, places)
    time = tl.load(entries(new.times, events), events.is_real)
    tl.store(entries(drawn.times, places), time, events.is_real)
    for n in range(new.mark_size):
        mark = tl.load(entries(new.marks + n, events, new.mark_size), events.is_real)
        tl.store(entries(drawn.marks + n, places, new.mark_size), mark, events.is_real)


@triton.jit(do_not_specialize=Sizes._fields)
def decode(
    problem,
    heads,
    group,
    query_count,
    key_count,
    progress,
    new,
    drawn,
    operands,
    drawn_operands,
    out,
    TERMS: tl.constexpr,
    MODE: tl.constexpr,
    SOFTMAX: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
):
    """`problem` has the history as its keys. The two operands differ in their keys' marks."""
    sizes = Sizes(heads, group, query_count, key_count)
    samples = sizes.query_count
    b, h, first_future = block_of_program(sizes.heads, samples, ROWS)
    key_head = h // sizes.group
    is_real = before(samples, first_future, ROWS)
    futures = events_at(b, samples, first_future, is_real, 0)
    number = tl.minimum(tl.maximum(tl.load(progress.number), 0), progress.steps - 1).to(tl.int32)
    capacity = progress.steps * samples

    # Store the new events. Other heads' programs write the same values, so none waits for another.
    places = events_at(b, capacity, number * samples + first_future, is_real, 0)
    _store_new(new, drawn, b, key_head, futures, places)
    tl.debug_barrier()

    # Attend to the history.
    rows = rows_at(problem.q, b, h, first_future, is_real)
    q = load(rows)
    now = tl.load(entries(new.times, futures), futures.is_real, other=0.0)
    time = split_time(now - tl.load(progress.history_times + b * sizes.key_count))
    length = tl.minimum(tl.load(progress.lengths + b), sizes.key_count).to(tl.int32)
    first_step = number + 1 - progress.window  # below 0 while the window reaches into the history
    first = tl.full((ROWS, 1), tl.maximum(length + first_step, 0), tl.int32)
    end = tl.full((ROWS, 1), length, tl.int32)
    queries = Queries(b, h, key_head, rows, q, futures, time, first, end)
    sums = empty_sums(ROWS, out.width, SOFTMAX)
    sums = add_keys(
        sums,
        queries,
        tl.min(first),
        length,
        problem,
        sizes,
        operands,
        TERMS,
        MODE,
        SOFTMAX,
        COLUMNS=COLUMNS,
        IS_MASKED=True,
        panel=None,
    )

    # Each future attends to the events that were drawn for it.
    for step in range(tl.maximum(first_step, 0), number + 1):
        start = step * samples + first_future
        keys = events_at(b, capacity, start, is_real, 0)
        k = load(rows_at(drawn.k, b, key_head, start, is_real))
        x = tl.sum(q.to(tl.float32) * k.to(tl.float32), 1, keep_dims=True) * problem.scale
        lag = now - tl.load(entries(drawn.times, keys), keys.is_real, other=0.0)
        pairs = Pairs(h, futures, keys, keys.is_real, lag.to(tl.float32), x, None)
        sums, factors = weigh(sums, TERMS(drawn_operands, MODE, pairs), pairs.sees, SOFTMAX)
        v = load(rows_at(drawn.v, b, key_head, start, is_real))
        sums = Sums(sums.peak, sums.total, sums.weighted + factors * v.to(tl.float32))
    store(rows_at(out, b, h, first_future, is_real), result_of(sums))
