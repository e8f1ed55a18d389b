"""The forward loop of every attention on a GPU, after csrc/attention/forward.h.

    out_i = sum_j e^score weight v_j / sum_j e^score mass,    or without SOFTMAX, sum_j weight v_j

A policy gives these terms. It is a Triton function, and MODE is a constant of its own choosing.

    TERMS(operands, MODE, pairs)  ->  Terms(score, weight, mass)

A program owns one block of queries of one head, and is the only writer of their rows.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from tppkernels.ops.triton_loops.tiles import (
    Events,
    Pairs,
    Rows,
    Sizes,
    Time,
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


class Queries(NamedTuple):
    """A block of them. `time`, `first` and `end` are columns."""

    rows: Rows
    q: tl.tensor  # loaded from there
    events: Events
    time: Time
    first: tl.tensor  # the first key that each sees
    end: tl.tensor  # the key after its last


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
def go_over_keys(
    sums,
    queries,
    b,
    h,
    problem,
    sizes,
    operands,
    TERMS: tl.constexpr,
    MODE: tl.constexpr,
    SOFTMAX: tl.constexpr,
    COLUMNS: tl.constexpr,
):
    """Adds to `sums` all keys of sequence b that the queries see."""
    key_head = h // sizes.group
    block_end = tl.max(queries.end)
    for start in range(tl.min(queries.first), block_end, COLUMNS):
        is_used = before(block_end, start, COLUMNS)
        keys = events_at(b, sizes.key_count, start, is_used, 1)
        k = rows_at(problem.k, b, key_head, start, is_used)
        x = products(queries.rows, queries.q, k, problem.has_tf32) * problem.scale
        sees = (queries.first <= keys.index) & (keys.index < queries.end)
        lag = lag_between(queries.time, load_time(problem.key_times, keys))
        pairs = Pairs(h, queries.events, keys, sees, lag, x)
        sums, factors = weigh(sums, TERMS(operands, MODE, pairs), sees, SOFTMAX)
        factors = drop(factors, problem.dropout, sizes, b, pairs)
        v = load(rows_at(problem.v, b, key_head, start, is_used))
        sums = Sums(sums.peak, sums.total, sums.weighted + dot(factors, v, problem.has_tf32))
    return sums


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
    out,
    log_normalizer,
    TERMS: tl.constexpr,
    MODE: tl.constexpr,
    SOFTMAX: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
):
    sizes = Sizes(heads, group, query_count, key_count)
    b, h, start = block_of_program(sizes.heads, sizes.query_count, ROWS)
    is_real = before(sizes.query_count, start, ROWS)
    first, end = load_ranges(problem.ranges, sizes, b, start, ROWS)
    events = events_at(b, sizes.query_count, start, is_real, 0)
    q = rows_at(problem.q, b, h, start, end > 0)
    time = load_time(problem.query_times, events)
    queries = Queries(q, load(q), events, time, first[:, None], end[:, None])
    sums = empty_sums(ROWS, out.width, SOFTMAX)
    sums = go_over_keys(
        sums, queries, b, h, problem, sizes, operands, TERMS, MODE, SOFTMAX, COLUMNS
    )
    store(rows_at(out, b, h, start, is_real), result_of(sums))

    is_empty = sums.total == 0
    log_total = tl.log(tl.where(is_empty, 1.0, sums.total))
    logs = tl.where(is_empty, float("-inf"), sums.peak + log_total)
    head_start = log_normalizer + (b * sizes.heads + h) * sizes.query_count
    tl.store(head_start + events.index, logs, events.is_real)
