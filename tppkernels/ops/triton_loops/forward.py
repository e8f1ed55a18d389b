"""The forward loop of every attention on a GPU, after csrc/attention/forward.h.

    out_i = sum_j e^score weight v_j / sum_j e^score mass,    or without SOFTMAX, sum_j weight v_j

A policy gives these terms. It is a Triton function, and MODE is a constant of its own choosing.

    TERMS(operands, MODE, pairs)  ->  Terms(score, weight, mass)

A program owns one block of queries of one head, and is the only writer of their rows.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from tppkernels.ops.triton_loops import segments
from tppkernels.ops.triton_loops.tiles import (
    Events,
    Pairs,
    Rows,
    Sizes,
    Time,
    all_of,
    before,
    block_of_program,
    dot,
    drop,
    events_at,
    exp,
    lag_between,
    load,
    load_ranges,
    load_time,
    products,
    rows_at,
    store,
)

MOST_KEYS = tl.constexpr(2**30)


class Queries(NamedTuple):
    """A block of them. `time`, `first` and `end` are columns."""

    b: tl.tensor
    h: tl.tensor
    key_head: tl.tensor
    rows: Rows
    q: tl.tensor  # loaded from there
    events: Events
    time: Time
    first: tl.tensor  # the first key that each sees
    end: tl.tensor  # the key after its last


class Range(NamedTuple):
    first: tl.tensor
    end: tl.tensor


class Sums(NamedTuple):
    """Over the keys so far, each divided by e^peak so that none overflows."""

    peak: tl.tensor  # [block, 1]: the highest score
    total: tl.tensor  # [block, 1]: of e^score mass
    weighted: tl.tensor  # [block, width]: of e^score weight v


@triton.jit
def empty_sums(BLOCK: tl.constexpr, WIDTH: tl.constexpr, SOFTMAX: tl.constexpr):
    peak = tl.full((BLOCK, 1), -2e38 if SOFTMAX else 0.0, tl.float32)
    total = tl.full((BLOCK, 1), 0.0 if SOFTMAX else 1.0, tl.float32)
    return Sums(peak, total, tl.zeros((BLOCK, WIDTH), tl.float32))


@triton.jit
def weigh(sums, terms, sees, SOFTMAX: tl.constexpr):
    """The sums with a tile's keys counted in the total, and the factors of their values."""
    if SOFTMAX:
        score = tl.where(sees & (terms.mass != 0), terms.score, float("-inf"))
        peak = tl.maximum(sums.peak, tl.max(score, 1, keep_dims=True))
        p = exp(score - peak)
        shrink = exp(sums.peak - peak)
        total = sums.total * shrink + tl.sum(p * terms.mass, 1, keep_dims=True)
        sums = Sums(peak, total, sums.weighted * shrink)
        factors = p * terms.weight
    else:
        factors = tl.where(sees, terms.weight, 0.0)
    return sums, factors


@triton.jit
def which_see(queries, keys, IS_MASKED: tl.constexpr):
    sees = keys.is_real
    if IS_MASKED:
        sees = (queries.first <= keys.index) & (keys.index < queries.end)
    return sees


@triton.jit
def add_keys(
    sums,
    queries,
    first_key,
    end_of_keys,
    problem,
    sizes,
    operands,
    TERMS: tl.constexpr,
    MODE: tl.constexpr,
    SOFTMAX: tl.constexpr,
    COLUMNS: tl.constexpr,
    IS_MASKED: tl.constexpr,
    panel,
):
    """Adds a run of tiles to `sums`. `panel` is None unless they are far."""
    b = queries.b
    key_head = queries.key_head
    for start in range(first_key, end_of_keys, COLUMNS):
        is_used = before(end_of_keys, start, COLUMNS) if IS_MASKED else all_of(COLUMNS)
        keys = events_at(b, sizes.key_count, start, is_used, 1)
        k = rows_at(problem.k, b, key_head, start, is_used)
        x = products(queries.rows, queries.q, k, problem.has_tf32) * problem.scale
        sees = which_see(queries, keys, IS_MASKED)
        key_time = load_time(problem.key_times, keys)
        far = (
            None if panel is None else segments.expansion_of(panel, keys, problem.key_times, False)
        )
        lag = lag_between(queries.time, key_time)
        pairs = Pairs(queries.h, queries.events, keys, sees, lag, x, far)
        sums, factors = weigh(sums, TERMS(operands, MODE, pairs), sees, SOFTMAX)
        factors = drop(factors, problem.dropout, sizes, b, pairs)
        v = load(rows_at(problem.v, b, key_head, start, is_used))
        sums = Sums(sums.peak, sums.total, sums.weighted + dot(factors, v, problem.has_tf32))
    return sums


@triton.jit
def segment_of_keys(start, queries, inner, block, smoothness, problem, sizes, WIDTH: tl.constexpr):
    """`inner` is from `keys_that_all_see`. Those keys are of one sequence, and so in order."""
    offset = tl.arange(0, segments.CHUNKS) * WIDTH
    is_inner = (inner.first <= start + offset) & (start + offset + WIDTH <= inner.end)
    place = queries.b * sizes.key_count + start
    earliest = load_time(problem.key_times, Events(place, offset, start + offset, is_inner))
    latest = load_time(
        problem.key_times, Events(place + WIDTH - 1, offset, start + offset, is_inner)
    )
    times = segments.Interval(
        lag_between(earliest, block.origin), lag_between(latest, block.origin)
    )
    return segments.next_segment(start, is_inner, times, block, smoothness, WIDTH, False)


@triton.jit
def keys_that_all_see(queries):
    """Of those queries that see any."""
    sees_any = queries.end > 0
    first = tl.max(tl.where(sees_any, queries.first, 0))
    return Range(first, tl.min(tl.where(sees_any, queries.end, MOST_KEYS)))


@triton.jit
def load_queries(problem, sizes, ROWS: tl.constexpr):
    """This program's block."""
    b, h, start = block_of_program(sizes.heads, sizes.query_count, ROWS)
    first, end = load_ranges(problem.ranges, sizes, b, start, tl.arange(0, ROWS))
    events = events_at(b, sizes.query_count, start, before(sizes.query_count, start, ROWS), 0)
    q = rows_at(problem.q, b, h, start, end > 0)
    time = load_time(problem.query_times, events)
    return Queries(b, h, h // sizes.group, q, load(q), events, time, first[:, None], end[:, None])


@triton.jit
def result_of(sums):
    return sums.weighted * (1.0 / tl.where(sums.total == 0, 1.0, sums.total))


@triton.jit(do_not_specialize=Sizes._fields)
def forward(
    problem,
    heads,
    group,
    query_count,
    key_count,
    operands,
    smoothness,
    out,
    log_normalizer,
    TERMS: tl.constexpr,
    MODE: tl.constexpr,
    SOFTMAX: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    INNER_COLUMNS: tl.constexpr = 0,
):
    sizes = Sizes(heads, group, query_count, key_count)
    b, h, i = block_of_program(sizes.heads, sizes.query_count, ROWS)
    queries = load_queries(problem, sizes, ROWS)
    events = queries.events
    sums = empty_sums(ROWS, out.width, SOFTMAX)
    start = tl.min(queries.first)
    end = tl.max(queries.end)
    if INNER_COLUMNS == 0:
        sums = add_keys(
            sums,
            queries,
            start,
            end,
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
    else:
        inner = keys_that_all_see(queries)
        block = segments.block_of(queries.time, queries.end > 0)
        while start < end:
            segment = segment_of_keys(
                start, queries, inner, block, smoothness, problem, sizes, INNER_COLUMNS
            )
            sums = add_keys(
                sums,
                queries,
                start,
                tl.minimum(segment.inner_start, end),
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
            if segment.inner_start < segment.end:
                panel = (
                    None if smoothness is None else segments.panel_of(block, segment.times, False)
                )
                sums = add_keys(
                    sums,
                    queries,
                    segment.inner_start,
                    segment.end,
                    problem,
                    sizes,
                    operands,
                    TERMS,
                    MODE,
                    SOFTMAX,
                    COLUMNS=INNER_COLUMNS,
                    IS_MASKED=False,
                    panel=panel,
                )
            start = segment.end
        # Inner tiles gave weights to the queries that see nothing.
        total = tl.where(queries.end > 0, sums.total, 0.0 if SOFTMAX else 1.0)
        sums = Sums(sums.peak, total, tl.where(queries.end > 0, sums.weighted, 0.0))
    store(rows_at(out, b, h, i, before(sizes.query_count, i, ROWS)), result_of(sums))

    is_empty = sums.total == 0
    log_total = tl.log(tl.where(is_empty, 1.0, sums.total))
    logs = tl.where(is_empty, float("-inf"), sums.peak + log_total)
    head_start = log_normalizer + (b * sizes.heads + h) * sizes.query_count
    tl.store(head_start + events.index, logs, events.is_real)
