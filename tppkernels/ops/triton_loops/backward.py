"""The backward loops of every attention on a GPU, after csrc/attention/backward.h.

Beside the TERMS of forward.py, a policy has three functions:

    BEGIN(operands, ROWS)  ->  sums
    BACKWARD(operands, MODE, pairs, d_score, d_weight, sums, FOR_KEYS)  ->  d_x, sums
    FINISH(operands, MODE, h, events, panel, sums, FOR_KEYS)

In `sums` it gathers the gradient of its operands for the program's own events, and FINISH writes
that out. Those events are the rows of a tile: queries in one loop, and keys in the other.
Each panel of far tiles has sums of its own. All other tiles share theirs, whose `panel` is None.
"""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from tppkernels.ops.triton_loops import segments
from tppkernels.ops.triton_loops.forward import (
    keys_that_all_see,
    load_queries,
    segment_of_keys,
    which_see,
)
from tppkernels.ops.triton_loops.tiles import (
    Events,
    Heads,
    Pairs,
    Rows,
    Sizes,
    Time,
    all_of,
    before,
    block_of_program,
    dot,
    drop,
    entries,
    events_at,
    exp,
    lag_between,
    load,
    load_ranges,
    load_time,
    load_two_floats,
    products,
    rows_at,
    store,
)

# The viewers of a few neighbouring keys are the queries that see any of them. The loop for queries
# finds these fields, each as a maximum that starts from 0, and the loop for keys reads them.
FIRST_FROM_END = tl.constexpr(0)  # how far the first query lies from the end of the row
END_OF_QUERIES = tl.constexpr(1)
END_OF_KEYS = tl.constexpr(2)  # that they see
VIEWER_FIELDS = tl.constexpr(3)
KEYS_PER_ENTRY = tl.constexpr(16)  # no tile has fewer rows
ENTRIES_AT_ONCE = tl.constexpr(16)


class Softmax(NamedTuple):
    """Of a block of queries."""

    log_normalizer: tl.tensor
    delta: tl.tensor  # grad . out


class SoftmaxArrays(NamedTuple):
    log_normalizer: Tensor  # [B, H, Lq]
    for_keys: Tensor  # [B, H, Lq, 2]: the `Softmax`, which the queries' loop leaves for the keys'


class FromOutput(NamedTuple):
    """What the backward pass knows of each query's result."""

    out: Heads
    grad: Heads
    softmax: SoftmaxArrays


class Results(NamedTuple):
    """The same for a block of queries."""

    d_out: Rows
    loaded_d_out: tl.tensor
    softmax: Softmax


class Keys(NamedTuple):
    """A block of them."""

    b: tl.tensor
    h: tl.tensor
    k: Rows
    loaded_k: tl.tensor
    v: Rows
    loaded_v: tl.tensor
    events: Events
    time: Time


class PairGrads(NamedTuple):
    """For each pair of a tile."""

    factor: tl.tensor  # by which the forward pass multiplied the value
    d_score: tl.tensor
    d_weight: tl.tensor


@triton.jit
def _pull_back(b, pairs, terms, d_factor, softmax, dropout, sizes, SOFTMAX: tl.constexpr):
    """The `PairGrads`, from the gradient of each value's factor."""
    if SOFTMAX:
        log_p = tl.minimum(terms.score - softmax.log_normalizer, 1.0)
        p = exp(tl.where(pairs.sees & (terms.mass != 0), log_p, float("-inf")))
        kept = drop(p, dropout, sizes, b, pairs)
        d_weight = kept * d_factor
        d_mass = terms.mass * softmax.delta
        d_score = p * (terms.weight * drop(d_factor, dropout, sizes, b, pairs) - d_mass)
    else:
        kept = drop(tl.where(pairs.sees, 1.0, 0.0), dropout, sizes, b, pairs)
        d_weight = kept * d_factor
        d_score = tl.zeros_like(d_weight)
    return PairGrads(kept * terms.weight, d_score, d_weight)


@triton.jit
def _note_viewers(viewers, queries, sizes):
    """Raises the fields of `viewers` [B, entries, VIEWER_FIELDS] for the keys that they see."""
    end_of_keys = tl.max(queries.end)
    end = tl.cdiv(end_of_keys, KEYS_PER_ENTRY)
    row = viewers + queries.b * tl.cdiv(sizes.key_count, KEYS_PER_ENTRY) * VIEWER_FIELDS
    for start in range(tl.min(queries.first) // KEYS_PER_ENTRY, end, ENTRIES_AT_ONCE):
        entry = start + tl.arange(0, ENTRIES_AT_ONCE)
        first_key = entry[None, :] * KEYS_PER_ENTRY
        sees = (queries.first < first_key + KEYS_PER_ENTRY) & (first_key < queries.end)
        first_from_end = tl.max(tl.where(sees, sizes.query_count - queries.events.index, 0), 0)
        end_of_queries = tl.max(tl.where(sees, queries.events.index + 1, 0), 0)
        fields = row + entry * VIEWER_FIELDS
        is_seen = end_of_queries > 0
        tl.atomic_max(fields + FIRST_FROM_END, first_from_end, is_seen, sem="relaxed")
        tl.atomic_max(fields + END_OF_QUERIES, end_of_queries, is_seen, sem="relaxed")
        tl.atomic_max(fields + END_OF_KEYS, end_of_keys, is_seen, sem="relaxed")


@triton.jit
def _read_viewers(viewers, FIELD: tl.constexpr, b, j, sizes, ROWS: tl.constexpr):
    """One field, for the block of keys from j on."""
    count = tl.cdiv(sizes.key_count, KEYS_PER_ENTRY)
    entry = j // KEYS_PER_ENTRY + tl.arange(0, ROWS // KEYS_PER_ENTRY)
    return tl.max(tl.load(viewers + (b * count + entry) * VIEWER_FIELDS + FIELD, entry < count, 0))


@triton.jit
def _pull_from_keys(
    d_q,
    sums,
    queries,
    results,
    first_key,
    end_of_keys,
    problem,
    sizes,
    operands,
    TERMS: tl.constexpr,
    BACKWARD: tl.constexpr,
    MODE: tl.constexpr,
    SOFTMAX: tl.constexpr,
    COLUMNS: tl.constexpr,
    IS_MASKED: tl.constexpr,
    panel,
):
    """Adds a run of tiles to the queries' gradients. `panel` is None unless they are far."""
    b = queries.b
    key_head = queries.key_head
    for j in range(first_key, end_of_keys, COLUMNS):
        is_used = before(end_of_keys, j, COLUMNS) if IS_MASKED else all_of(COLUMNS)
        keys = events_at(b, sizes.key_count, j, is_used, 1)
        k = rows_at(problem.k, b, key_head, j, is_used)
        x = products(queries.rows, queries.q, k, problem.has_tf32) * problem.scale
        sees = which_see(queries, keys, IS_MASKED)
        key_time = load_time(problem.key_times, keys)
        far = (
            None if panel is None else segments.expansion_of(panel, keys, problem.key_times, False)
        )
        lag = lag_between(queries.time, key_time)
        pairs = Pairs(queries.h, queries.events, keys, sees, lag, x, far)
        v = rows_at(problem.v, b, key_head, j, is_used)
        d_factor = products(results.d_out, results.loaded_d_out, v, problem.has_tf32)

        terms = TERMS(operands, MODE, pairs)
        grads = _pull_back(
            b, pairs, terms, d_factor, results.softmax, problem.dropout, sizes, SOFTMAX
        )
        d_x, sums = BACKWARD(operands, MODE, pairs, grads.d_score, grads.d_weight, sums, False)
        d_q += dot(d_x, load(k), problem.has_tf32)
    return d_q, sums


@triton.jit(do_not_specialize=Sizes._fields)
def backward_for_queries(
    problem,
    heads,
    group,
    query_count,
    key_count,
    operands,
    smoothness,
    output,
    grad_q,
    viewers,
    TERMS: tl.constexpr,
    BEGIN: tl.constexpr,
    BACKWARD: tl.constexpr,
    FINISH: tl.constexpr,
    MODE: tl.constexpr,
    SOFTMAX: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    INNER_COLUMNS: tl.constexpr = 0,
):
    """A block of queries goes over the keys that it sees."""
    sizes = Sizes(heads, group, query_count, key_count)
    b, h, i = block_of_program(sizes.heads, sizes.query_count, ROWS)
    queries = load_queries(problem, sizes, ROWS)
    if h == 0:
        _note_viewers(viewers, queries, sizes)
    sees_any = tl.reshape(queries.end > 0, (ROWS,))
    d_out = rows_at(output.grad, b, h, i, sees_any)
    loaded_d_out = load(d_out)
    out = load(rows_at(output.out, b, h, i, sees_any))
    delta = tl.sum(loaded_d_out.to(tl.float32) * out.to(tl.float32), 1, keep_dims=True)
    in_head = events_at(b * sizes.heads + h, sizes.query_count, i, sees_any, 0)
    log_normalizer = tl.load(entries(output.softmax.log_normalizer, in_head), in_head.is_real, 0.0)
    softmax = Softmax(log_normalizer, delta)
    for_keys = entries(output.softmax.for_keys, in_head, 2)
    tl.store(for_keys, log_normalizer, in_head.is_real)
    tl.store(for_keys + 1, delta, in_head.is_real)
    results = Results(d_out, loaded_d_out, softmax)

    d_q = tl.zeros((ROWS, grad_q.width), tl.float32)
    sums = BEGIN(operands, ROWS)
    start = tl.min(queries.first)
    end = tl.max(queries.end)
    if INNER_COLUMNS == 0:
        d_q, sums = _pull_from_keys(
            d_q,
            sums,
            queries,
            results,
            start,
            end,
            problem,
            sizes,
            operands,
            TERMS,
            BACKWARD,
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
            d_q, sums = _pull_from_keys(
                d_q,
                sums,
                queries,
                results,
                start,
                tl.minimum(segment.inner_start, end),
                problem,
                sizes,
                operands,
                TERMS,
                BACKWARD,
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
                inner_sums = sums if smoothness is None else BEGIN(operands, ROWS)
                d_q, inner_sums = _pull_from_keys(
                    d_q,
                    inner_sums,
                    queries,
                    results,
                    segment.inner_start,
                    segment.end,
                    problem,
                    sizes,
                    operands,
                    TERMS,
                    BACKWARD,
                    MODE,
                    SOFTMAX,
                    COLUMNS=INNER_COLUMNS,
                    IS_MASKED=False,
                    panel=panel,
                )
                if smoothness is None:
                    sums = inner_sums
                else:
                    FINISH(operands, MODE, h, queries.events, panel, inner_sums, False)
            start = segment.end
    store(rows_at(grad_q, b, h, i, before(sizes.query_count, i, ROWS)), d_q * problem.scale)
    FINISH(operands, MODE, h, queries.events, None, sums, False)


@triton.jit
def _pull_from_queries(
    d_k,
    d_v,
    sums,
    keys,
    output,
    first_query,
    end_of_queries,
    problem,
    sizes,
    operands,
    TERMS: tl.constexpr,
    BACKWARD: tl.constexpr,
    MODE: tl.constexpr,
    SOFTMAX: tl.constexpr,
    COLUMNS: tl.constexpr,
    IS_MASKED: tl.constexpr,
    panel,
):
    """Adds a run of tiles to the keys' gradients. `panel` is None unless they are far."""
    b = keys.b
    h = keys.h
    for i in range(first_query, end_of_queries, COLUMNS):
        sees_any = all_of(COLUMNS)
        sees = sees_any[None, :]
        if IS_MASKED:
            first, end = load_ranges(problem.ranges, sizes, b, i, tl.arange(0, COLUMNS))
            sees_any = end > 0
            sees = (first[None, :] <= keys.events.index) & (keys.events.index < end[None, :])
        is_real = before(sizes.query_count, i, COLUMNS) if IS_MASKED else sees_any
        queries = events_at(b, sizes.query_count, i, is_real, 1)
        q = rows_at(problem.q, b, h, i, sees_any)
        x = products(keys.k, keys.loaded_k, q, problem.has_tf32) * problem.scale
        query_time = load_time(problem.query_times, queries)
        far = (
            None
            if panel is None
            else segments.expansion_of(panel, queries, problem.query_times, True)
        )
        pairs = Pairs(h, queries, keys.events, sees, lag_between(query_time, keys.time), x, far)
        d_out = rows_at(output.grad, b, h, i, sees_any)
        d_factor = products(keys.v, keys.loaded_v, d_out, problem.has_tf32)
        in_head = events_at(b * sizes.heads + h, sizes.query_count, i, sees_any, 1)
        log_normalizer, delta = load_two_floats(output.softmax.for_keys, in_head)
        softmax = Softmax(log_normalizer, delta)

        terms = TERMS(operands, MODE, pairs)
        grads = _pull_back(b, pairs, terms, d_factor, softmax, problem.dropout, sizes, SOFTMAX)
        d_v += dot(grads.factor, load(d_out), problem.has_tf32)
        d_x, sums = BACKWARD(operands, MODE, pairs, grads.d_score, grads.d_weight, sums, True)
        d_k += dot(d_x, load(q), problem.has_tf32)
    return d_k, d_v, sums


@triton.jit
def _segment_of_queries(
    start, b, j, block, smoothness, problem, sizes, ROWS: tl.constexpr, WIDTH: tl.constexpr
):
    """For the block of keys from j on. Queries may come in any order, so each is looked at."""
    offset = tl.arange(0, segments.CHUNKS)[:, None] * WIDTH + tl.arange(0, WIDTH)[None, :]
    first, end = load_ranges(problem.ranges, sizes, b, start, offset)
    sees_all = (first <= j) & (j + ROWS <= end)
    queries = Events(
        b * sizes.query_count + start, offset, start + offset, offset < sizes.query_count - start
    )
    times = lag_between(load_time(problem.query_times, queries), block.origin)
    latest = tl.max(tl.where(sees_all, times, segments.NEVER), 1)
    intervals = segments.Interval(tl.min(times, 1), latest)
    return segments.next_segment(
        start, latest < segments.NEVER, intervals, block, smoothness, WIDTH, True
    )


@triton.jit(do_not_specialize=Sizes._fields)
def backward_for_keys(
    problem,
    heads,
    group,
    query_count,
    key_count,
    operands,
    smoothness,
    output,
    grad_k,
    grad_v,
    viewers,
    TERMS: tl.constexpr,
    BEGIN: tl.constexpr,
    BACKWARD: tl.constexpr,
    FINISH: tl.constexpr,
    MODE: tl.constexpr,
    SOFTMAX: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    INNER_COLUMNS: tl.constexpr = 0,
):
    """A block of keys goes over its `viewers`. Each query head has gradients of its own."""
    sizes = Sizes(heads, group, query_count, key_count)
    b, h, j = block_of_program(sizes.heads, sizes.key_count, ROWS, ARE_KEYS=True)
    start = sizes.query_count - _read_viewers(viewers, FIRST_FROM_END, b, j, sizes, ROWS)
    end = _read_viewers(viewers, END_OF_QUERIES, b, j, sizes, ROWS)
    is_used = before(_read_viewers(viewers, END_OF_KEYS, b, j, sizes, ROWS), j, ROWS)
    is_real = before(sizes.key_count, j, ROWS)
    events = events_at(b, sizes.key_count, j, is_real, 0)
    k = rows_at(problem.k, b, h // sizes.group, j, is_used)
    v = rows_at(problem.v, b, h // sizes.group, j, is_used)
    keys = Keys(b, h, k, load(k), v, load(v), events, load_time(problem.key_times, events))

    d_k = tl.zeros((ROWS, grad_k.width), tl.float32)
    d_v = tl.zeros((ROWS, grad_v.width), tl.float32)
    sums = BEGIN(operands, ROWS)
    if INNER_COLUMNS == 0:
        d_k, d_v, sums = _pull_from_queries(
            d_k,
            d_v,
            sums,
            keys,
            output,
            start,
            end,
            problem,
            sizes,
            operands,
            TERMS,
            BACKWARD,
            MODE,
            SOFTMAX,
            COLUMNS=COLUMNS,
            IS_MASKED=True,
            panel=None,
        )
    else:
        block = segments.block_of(keys.time, events.is_real)
        while start < end:
            segment = _segment_of_queries(
                start, b, j, block, smoothness, problem, sizes, ROWS, INNER_COLUMNS
            )
            d_k, d_v, sums = _pull_from_queries(
                d_k,
                d_v,
                sums,
                keys,
                output,
                start,
                tl.minimum(segment.inner_start, end),
                problem,
                sizes,
                operands,
                TERMS,
                BACKWARD,
                MODE,
                SOFTMAX,
                COLUMNS=COLUMNS,
                IS_MASKED=True,
                panel=None,
            )
            if segment.inner_start < segment.end:
                panel = (
                    None if smoothness is None else segments.panel_of(block, segment.times, True)
                )
                inner_sums = sums if smoothness is None else BEGIN(operands, ROWS)
                d_k, d_v, inner_sums = _pull_from_queries(
                    d_k,
                    d_v,
                    inner_sums,
                    keys,
                    output,
                    segment.inner_start,
                    segment.end,
                    problem,
                    sizes,
                    operands,
                    TERMS,
                    BACKWARD,
                    MODE,
                    SOFTMAX,
                    COLUMNS=INNER_COLUMNS,
                    IS_MASKED=False,
                    panel=panel,
                )
                if smoothness is None:
                    sums = inner_sums
                else:
                    FINISH(operands, MODE, h, events, panel, inner_sums, True)
            start = segment.end
    store(rows_at(grad_k, b, h, j, is_real), d_k * problem.scale)
    store(rows_at(grad_v, b, h, j, is_real), d_v)
    FINISH(operands, MODE, h, events, None, sums, True)
