"""The backward loops of every attention on a GPU, after csrc/attention/backward.h.

Beside the TERMS of forward.py, a policy has three functions:

    BEGIN(operands, ROWS)  ->  sums
    BACKWARD(operands, MODE, pairs, d_score, d_weight, sums, FOR_KEYS)  ->  d_x, sums
    FINISH(operands, MODE, h, events, sums, FOR_KEYS)

In `sums` it gathers the gradient of its operands for the program's own events, and FINISH writes
that out. Those events are the rows of a tile: queries in one loop, and keys in the other.
"""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from tppkernels.ops.triton_loops.tiles import (
    Heads,
    Pairs,
    Sizes,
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
    products,
    rows_at,
    store,
)

# The viewers of a block of keys are the queries that see any of it. These fields describe them.
# Each is found as a maximum, starting from 0.
FIRST_FROM_END = tl.constexpr(0)  # how far the first query lies from the end of the row
END_OF_QUERIES = tl.constexpr(1)
END_OF_KEYS = tl.constexpr(2)  # that they see
VIEWER_FIELDS = tl.constexpr(3)


class Softmax(NamedTuple):
    """[B, H, Lq] each, or those of a block of queries."""

    log_normalizer: Tensor
    delta: Tensor  # grad . out, which the queries' loop leaves for the keys'


class FromOutput(NamedTuple):
    """What the backward pass knows of each query's result."""

    out: Heads
    grad: Heads
    softmax: Softmax


class PairGrads(NamedTuple):
    """For each pair of a tile."""

    factor: tl.tensor  # by which the forward pass multiplied the value
    d_score: tl.tensor
    d_weight: tl.tensor


@triton.jit
def _load_for_queries(array, in_head):
    """From an array [B, H, Lq]. Queries that are not real read as 0."""
    return tl.load(entries(array, in_head), in_head.is_real, other=0.0)


@triton.jit
def _pull_back(b, pairs, terms, d_factor, softmax, dropout, sizes, SOFTMAX: tl.constexpr):
    """The `PairGrads`, from the gradient of each value's factor."""
    if SOFTMAX:
        log_p = tl.minimum(terms.score - softmax.log_normalizer, 1.0)
        p = exp(tl.where(pairs.sees & (terms.mass != 0), log_p, float("-inf")))
        kept = drop(p, dropout, sizes, b, pairs)
        d_weight = kept * d_factor
        d_score = terms.weight * d_weight - terms.mass * p * softmax.delta
    else:
        kept = drop(tl.where(pairs.sees, 1.0, 0.0), dropout, sizes, b, pairs)
        d_weight = kept * d_factor
        d_score = tl.zeros_like(d_weight)
    return PairGrads(kept * terms.weight, d_score, d_weight)


@triton.jit(do_not_specialize=Sizes._fields)
def backward_for_queries(
    problem,
    heads,
    group,
    query_count,
    key_count,
    operands,
    output,
    grad_q,
    TERMS: tl.constexpr,
    BEGIN: tl.constexpr,
    BACKWARD: tl.constexpr,
    FINISH: tl.constexpr,
    MODE: tl.constexpr,
    SOFTMAX: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
):
    """A block of queries goes over the keys that it sees."""
    sizes = Sizes(heads, group, query_count, key_count)
    b, h, i = block_of_program(sizes.heads, sizes.query_count, ROWS)
    key_head = h // sizes.group
    is_real = before(sizes.query_count, i, ROWS)
    first, end = load_ranges(problem.ranges, sizes, b, i, ROWS)
    queries = events_at(b, sizes.query_count, i, is_real, 0)
    query_time = load_time(problem.query_times, queries)
    q = rows_at(problem.q, b, h, i, end > 0)
    d_out = rows_at(output.grad, b, h, i, end > 0)
    loaded_q = load(q)
    loaded_d_out = load(d_out)

    out = load(rows_at(output.out, b, h, i, end > 0))
    delta = tl.sum(loaded_d_out.to(tl.float32) * out.to(tl.float32), 1, keep_dims=True)
    in_head = events_at(b * sizes.heads + h, sizes.query_count, i, end > 0, 0)
    tl.store(entries(output.softmax.delta, in_head), delta, in_head.is_real)
    softmax = Softmax(_load_for_queries(output.softmax.log_normalizer, in_head), delta)

    d_q = tl.zeros((ROWS, grad_q.width), tl.float32)
    sums = BEGIN(operands, ROWS)
    block_end = tl.max(end)
    for j in range(tl.min(first), block_end, COLUMNS):
        is_used = before(block_end, j, COLUMNS)
        keys = events_at(b, sizes.key_count, j, is_used, 1)
        k = rows_at(problem.k, b, key_head, j, is_used)
        x = products(q, loaded_q, k, problem.has_tf32) * problem.scale
        sees = (first[:, None] <= keys.index) & (keys.index < end[:, None])
        lag = lag_between(query_time, load_time(problem.key_times, keys))
        pairs = Pairs(h, queries, keys, sees, lag, x)
        v = rows_at(problem.v, b, key_head, j, is_used)
        d_factor = products(d_out, loaded_d_out, v, problem.has_tf32)

        terms = TERMS(operands, MODE, pairs)
        grads = _pull_back(b, pairs, terms, d_factor, softmax, problem.dropout, sizes, SOFTMAX)
        d_x, sums = BACKWARD(operands, MODE, pairs, grads.d_score, grads.d_weight, sums, False)
        d_q += dot(d_x, load(k), problem.has_tf32)
    store(rows_at(grad_q, b, h, i, is_real), d_q * problem.scale)
    FINISH(operands, MODE, h, queries, sums, False)


@triton.jit(do_not_specialize=[*Sizes._fields, "keys_per_block"])
def find_viewers(
    ranges, heads, group, query_count, key_count, viewers, keys_per_block, QUERIES: tl.constexpr
):
    """Fills `viewers` [B, blocks of keys, VIEWER_FIELDS], which starts at 0."""
    sizes = Sizes(heads, group, query_count, key_count)
    b, _, i = block_of_program(1, sizes.query_count, QUERIES)
    first, end = load_ranges(ranges, sizes, b, i, QUERIES)
    block_end = tl.max(end)
    row_start = viewers + b * tl.cdiv(sizes.key_count, keys_per_block) * VIEWER_FIELDS
    end_of_seen = tl.cdiv(block_end, keys_per_block)
    for start in range(tl.min(first) // keys_per_block, end_of_seen, QUERIES):
        seen = start + tl.arange(0, QUERIES)
        fields = row_start + seen * VIEWER_FIELDS
        is_seen = seen < end_of_seen
        tl.atomic_max(fields + FIRST_FROM_END, sizes.query_count - i, is_seen, sem="relaxed")
        tl.atomic_max(fields + END_OF_QUERIES, i + QUERIES, is_seen, sem="relaxed")
        tl.atomic_max(fields + END_OF_KEYS, block_end, is_seen, sem="relaxed")


@triton.jit(do_not_specialize=Sizes._fields)
def backward_for_keys(
    problem,
    heads,
    group,
    query_count,
    key_count,
    operands,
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
):
    """A block of keys goes over its `viewers`. Each query head has gradients of its own."""
    sizes = Sizes(heads, group, query_count, key_count)
    b, h, j = block_of_program(sizes.heads, sizes.key_count, ROWS)
    key_head = h // sizes.group
    fields = viewers + (b * tl.cdiv(sizes.key_count, ROWS) + j // ROWS) * VIEWER_FIELDS
    first_viewer = sizes.query_count - tl.load(fields + FIRST_FROM_END)
    end_of_viewers = tl.minimum(tl.load(fields + END_OF_QUERIES), sizes.query_count)
    is_real = before(sizes.key_count, j, ROWS)
    is_used = before(tl.load(fields + END_OF_KEYS), j, ROWS)
    keys = events_at(b, sizes.key_count, j, is_real, 0)
    key_time = load_time(problem.key_times, keys)
    k = rows_at(problem.k, b, key_head, j, is_used)
    v = rows_at(problem.v, b, key_head, j, is_used)
    loaded_k = load(k)
    loaded_v = load(v)

    d_k = tl.zeros((ROWS, grad_k.width), tl.float32)
    d_v = tl.zeros((ROWS, grad_v.width), tl.float32)
    sums = BEGIN(operands, ROWS)
    for i in range(first_viewer, end_of_viewers, COLUMNS):
        first, end = load_ranges(problem.ranges, sizes, b, i, COLUMNS)
        queries = events_at(b, sizes.query_count, i, before(sizes.query_count, i, COLUMNS), 1)
        q = rows_at(problem.q, b, h, i, end > 0)
        x = products(k, loaded_k, q, problem.has_tf32) * problem.scale
        sees = (first[None, :] <= keys.index) & (keys.index < end[None, :])
        lag = lag_between(load_time(problem.query_times, queries), key_time)
        pairs = Pairs(h, queries, keys, sees, lag, x)
        d_out = rows_at(output.grad, b, h, i, end > 0)
        d_factor = products(v, loaded_v, d_out, problem.has_tf32)
        in_head = events_at(b * sizes.heads + h, sizes.query_count, i, end > 0, 1)
        log_normalizer = _load_for_queries(output.softmax.log_normalizer, in_head)
        softmax = Softmax(log_normalizer, _load_for_queries(output.softmax.delta, in_head))

        terms = TERMS(operands, MODE, pairs)
        grads = _pull_back(b, pairs, terms, d_factor, softmax, problem.dropout, sizes, SOFTMAX)
        d_v += dot(grads.factor, load(d_out), problem.has_tf32)
        d_x, sums = BACKWARD(operands, MODE, pairs, grads.d_score, grads.d_weight, sums, True)
        d_k += dot(d_x, load(q), problem.has_tf32)
    store(rows_at(grad_k, b, h, j, is_real), d_k * problem.scale)
    store(rows_at(grad_v, b, h, j, is_real), d_v)
    FINISH(operands, MODE, h, keys, sums, True)
