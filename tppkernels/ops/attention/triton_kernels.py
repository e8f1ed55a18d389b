"""The tiled loops of every attention on a GPU, after csrc/attention/forward.h and backward.h.

    out_i = sum_j e^score weight v_j / sum_j e^score mass,    or without SOFTMAX, sum_j weight v_j

A policy is three Triton functions, passed in as constants. MODE is a constant of its own choosing.

    terms(operands, MODE, pairs)  ->  score, weight, mass
    backward(operands, MODE, pairs, d_score, d_weight, sums, FOR_KEYS)  ->  d_x, sums
    finish(operands, b, h, index, sums, FOR_KEYS)

`sums` [block, SUMS] gathers the gradients that belong to a position, and `finish` stores them.
A program owns one block of one head, and is the only writer of that block's rows.
"""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from tppkernels.ops.attention.triton_tiles import (
    Heads,
    dot,
    drop,
    load_ranges,
    load_rows,
    make_pairs,
    place,
    store_rows,
)


class FromOutput(NamedTuple):
    """What the backward pass knows of each query's result."""

    grad: Heads
    log_normalizer: Tensor  # [B, H, Lq]
    delta: Tensor  # [B, H, Lq]: grad . out


@triton.jit
def forward(
    q,
    k,
    v,
    events,
    sizes,
    scale,
    dropout,
    operands,
    out,
    log_normalizer,
    TERMS: tl.constexpr,
    MODE: tl.constexpr,
    SOFTMAX: tl.constexpr,
    QUERIES: tl.constexpr,
    KEYS: tl.constexpr,
    DIM: tl.constexpr,
    VALUE_DIM: tl.constexpr,
):
    b, h, block = place(sizes.heads, sizes.queries, QUERIES)
    key_head = h // sizes.group
    i = block * QUERIES + tl.arange(0, QUERIES)
    first, end = load_ranges(events, sizes, b, i)
    block_end = tl.max(end)
    q_tile = load_rows(q, b, h, i, end > 0, sizes.dim, DIM)
    peak = tl.full((QUERIES,), -3e38 if SOFTMAX else 0.0, tl.float32)
    total = tl.full((QUERIES,), 0.0 if SOFTMAX else 1.0, tl.float32)
    sums = tl.zeros((QUERIES, VALUE_DIM), tl.float32)
    for start in range(tl.min(first), block_end, KEYS):
        j = start + tl.arange(0, KEYS)
        k_tile = load_rows(k, b, key_head, j, j < block_end, sizes.dim, DIM)
        x = dot(q_tile, tl.trans(k_tile)) * scale
        pairs = make_pairs(events, sizes, b, h, i, j, first, end, x)
        score, weight, mass = TERMS(operands, MODE, pairs)
        if SOFTMAX:
            score = tl.where(pairs.sees & (mass != 0), score, float("-inf"))
            higher_peak = tl.maximum(peak, tl.max(score, 1))
            p = tl.exp(score - higher_peak[:, None])
            shrink = tl.exp(peak - higher_peak)
            peak = higher_peak
            total = total * shrink + tl.sum(p * mass, 1)
            sums *= shrink[:, None]
        else:
            p = tl.where(pairs.sees, 1.0, 0.0)
        v_tile = load_rows(v, b, key_head, j, j < block_end, sizes.value_dim, VALUE_DIM)
        sums += dot(drop(p * weight, dropout, sizes, pairs), v_tile)
    divisor = tl.where(total == 0, 1.0, total)
    store_rows(out, b, h, i, i < sizes.queries, sizes.value_dim, sums / divisor[:, None])
    logs = tl.where(total == 0, float("-inf"), peak + tl.log(divisor))
    tl.store(log_normalizer + (b * sizes.heads + h) * sizes.queries + i, logs, i < sizes.queries)


@triton.jit
def _pull_back(pairs, terms, d_factor, output, dropout, sizes, sees_any, SOFTMAX: tl.constexpr):
    """From the gradient of each value's factor: that factor, d_score and d_weight."""
    score, weight, mass = terms
    if SOFTMAX:
        query = (pairs.b * sizes.heads + pairs.h) * sizes.queries + pairs.i
        logs = tl.load(output.log_normalizer + query, sees_any, other=0.0)
        delta = tl.load(output.delta + query, sees_any, other=0.0)
        log_p = tl.minimum(score - logs[:, None], 1.0)
        p = tl.exp(tl.where(pairs.sees & (mass != 0), log_p, float("-inf")))
        kept = drop(p, dropout, sizes, pairs)
        d_weight = kept * d_factor
        d_score = weight * d_weight - mass * p * delta[:, None]
    else:
        kept = drop(tl.where(pairs.sees, 1.0, 0.0), dropout, sizes, pairs)
        d_weight = kept * d_factor
        d_score = tl.zeros_like(d_weight)
    return kept * weight, d_score, d_weight


@triton.jit
def backward_for_queries(
    q,
    k,
    v,
    events,
    sizes,
    scale,
    dropout,
    operands,
    output,
    grad_q,
    TERMS: tl.constexpr,
    BACKWARD: tl.constexpr,
    FINISH: tl.constexpr,
    MODE: tl.constexpr,
    SOFTMAX: tl.constexpr,
    QUERIES: tl.constexpr,
    KEYS: tl.constexpr,
    DIM: tl.constexpr,
    VALUE_DIM: tl.constexpr,
    SUMS: tl.constexpr,
):
    """A block of queries goes over the keys that it sees."""
    b, h, block = place(sizes.heads, sizes.queries, QUERIES)
    key_head = h // sizes.group
    i = block * QUERIES + tl.arange(0, QUERIES)
    first, end = load_ranges(events, sizes, b, i)
    block_end = tl.max(end)
    d_q = tl.zeros((QUERIES, DIM), tl.float32)
    sums = tl.zeros((QUERIES, SUMS), tl.float32)
    for start in range(tl.min(first), block_end, KEYS):
        j = start + tl.arange(0, KEYS)
        q_tile = load_rows(q, b, h, i, end > 0, sizes.dim, DIM)
        k_tile = load_rows(k, b, key_head, j, j < block_end, sizes.dim, DIM)
        x = dot(q_tile, tl.trans(k_tile)) * scale
        pairs = make_pairs(events, sizes, b, h, i, j, first, end, x)
        terms = TERMS(operands, MODE, pairs)
        d_out = load_rows(output.grad, b, h, i, end > 0, sizes.value_dim, VALUE_DIM)
        v_tile = load_rows(v, b, key_head, j, j < block_end, sizes.value_dim, VALUE_DIM)
        d_factor = dot(d_out, tl.trans(v_tile))
        _factor, d_score, d_weight = _pull_back(
            pairs, terms, d_factor, output, dropout, sizes, end > 0, SOFTMAX
        )
        d_x, sums = BACKWARD(operands, MODE, pairs, d_score, d_weight, sums, False)
        d_q += dot(d_x, k_tile)
    store_rows(grad_q, b, h, i, i < sizes.queries, sizes.dim, d_q * scale)
    FINISH(operands, b, h, i, sums, False)


@triton.jit
def backward_for_keys(
    q,
    k,
    v,
    events,
    sizes,
    scale,
    dropout,
    operands,
    output,
    grad_k,
    grad_v,
    viewers,
    used_keys,
    TERMS: tl.constexpr,
    BACKWARD: tl.constexpr,
    FINISH: tl.constexpr,
    MODE: tl.constexpr,
    SOFTMAX: tl.constexpr,
    QUERIES: tl.constexpr,
    KEYS: tl.constexpr,
    DIM: tl.constexpr,
    VALUE_DIM: tl.constexpr,
    SUMS: tl.constexpr,
):
    """A block of keys goes over its `viewers`. Each query head has gradients of its own."""
    b, h, block = place(sizes.heads, sizes.keys, KEYS)
    key_head = h // sizes.group
    j = block * KEYS + tl.arange(0, KEYS)
    is_used = j < tl.load(used_keys + b)
    viewer_range = viewers + 2 * (b * tl.cdiv(sizes.keys, KEYS) + block)
    d_k = tl.zeros((KEYS, DIM), tl.float32)
    d_v = tl.zeros((KEYS, VALUE_DIM), tl.float32)
    sums = tl.zeros((KEYS, SUMS), tl.float32)
    for start in range(tl.load(viewer_range), tl.load(viewer_range + 1), QUERIES):
        i = start + tl.arange(0, QUERIES)
        first, end = load_ranges(events, sizes, b, i)
        # Queries in any order may leave whole tiles out.
        if (tl.max(end) > block * KEYS) & (tl.min(first) < (block + 1) * KEYS):
            q_tile = load_rows(q, b, h, i, end > 0, sizes.dim, DIM)
            k_tile = load_rows(k, b, key_head, j, is_used, sizes.dim, DIM)
            x = dot(q_tile, tl.trans(k_tile)) * scale
            pairs = make_pairs(events, sizes, b, h, i, j, first, end, x)
            terms = TERMS(operands, MODE, pairs)
            d_out = load_rows(output.grad, b, h, i, end > 0, sizes.value_dim, VALUE_DIM)
            v_tile = load_rows(v, b, key_head, j, is_used, sizes.value_dim, VALUE_DIM)
            d_factor = dot(d_out, tl.trans(v_tile))
            factor, d_score, d_weight = _pull_back(
                pairs, terms, d_factor, output, dropout, sizes, end > 0, SOFTMAX
            )
            d_v += dot(tl.trans(factor), d_out)
            d_x, sums = BACKWARD(operands, MODE, pairs, d_score, d_weight, sums, True)
            d_k += dot(tl.trans(d_x), q_tile)
    store_rows(grad_k, b, h, j, j < sizes.keys, sizes.dim, d_k * scale)
    store_rows(grad_v, b, h, j, j < sizes.keys, sizes.value_dim, d_v)
    FINISH(operands, b, h, j, sums, True)


@triton.jit
def finish_nothing(operands, b, h, index, sums, FOR_KEYS: tl.constexpr):
    """For a policy in which no gradient belongs to a position."""
    return
