"""The tiled loops of both attention ops on a GPU, after csrc/attention/forward.h and backward.h.

A tile is [queries, keys]. A policy is three Triton functions, passed in as constants:

    terms(own, FLAG, b, h, i, j, lag, x, sees)  ->  score, weight, mass
    backward(own, FLAG, b, h, i, j, lag, x, sees, ds, dw, sums, FOR_KEYS)  ->  dx, sums
    finish(own, b, h, index, real, sums, FOR_KEYS)

with x = scale q.k, natural-log scores, and `sums` [block, SUMS] for gradients per position.
A program owns one block of one head, and is the only writer of that block's rows.
"""

import triton
import triton.language as tl


@triton.jit
def _place(heads, length, BLOCK: tl.constexpr):
    """Sequence, head and first position. The last blocks go first: causal ones take longest."""
    blocks = tl.cdiv(length, BLOCK)
    row = (tl.program_id(0) // blocks).to(tl.int64)
    return row // heads, row % heads, (blocks - 1 - tl.program_id(0) % blocks) * BLOCK


@triton.jit
def _rows(tensor, b, h, index, real, dim, WIDTH: tl.constexpr):
    """Pointers and mask of rows [block, WIDTH]. A tensor is (pointer, three strides)."""
    d = tl.arange(0, WIDTH)
    start = tensor[0] + b * tensor[1] + h * tensor[2] + index.to(tl.int64) * tensor[3]
    return start[:, None] + d[None, :], real[:, None] & (d < dim)[None, :]


@triton.jit
def _load(tensor, b, h, index, real, dim, WIDTH: tl.constexpr):
    """Rows that are not `real` read as 0, since padding may hold NaN."""
    pointers, mask = _rows(tensor, b, h, index, real, dim, WIDTH)
    return tl.load(pointers, mask, other=0.0)


@triton.jit
def _store(tensor, b, h, index, real, dim, values):
    pointers, mask = _rows(tensor, b, h, index, real, dim, values.shape[1])
    tl.store(pointers, values.to(pointers.dtype.element_ty), mask)


@triton.jit
def _dot(a, b):
    """On tensor cores, summed in float32. Three TF32 products give float32's accuracy."""
    return tl.dot(a.to(b.dtype), b, input_precision="tf32x3")


@triton.jit
def _mix(x):
    x = (x ^ (x >> 16)) * tl.full((), 0x7FEB352D, tl.uint32)
    x = (x ^ (x >> 15)) * tl.full((), 0x846CA68B, tl.uint32)
    return x ^ (x >> 16)


@triton.jit
def _drop(values, dropout, row, i, j, DROPOUT: tl.constexpr):
    """The mask of dropout.py. `dropout` is (seed, threshold, gain)."""
    if DROPOUT:
        head = _mix(tl.load(dropout[0]).to(tl.uint32) + _mix(row.to(tl.uint32)))
        keys = j.to(tl.uint32) * tl.full((), 0x9E3779B9, tl.uint32)
        bits = _mix(_mix(head + i.to(tl.uint32))[:, None] ^ keys[None, :])
        values = tl.where((bits >> 8).to(tl.int32) >= dropout[1], values * dropout[2], 0.0)
    return values


@triton.jit
def _pairs(times, b, i, j, seen, queries, keys):
    """Which pairs count, and their lags, subtracted in float64."""
    sees = j[None, :] < seen[:, None]
    later = tl.load(times[0] + b * queries + i, i < queries, other=0.0)
    earlier = tl.load(times[1] + b * keys + j, j < keys, other=0.0)
    return sees, tl.where(sees, (later[:, None] - earlier[None, :]).to(tl.float32), 0.0)


@triton.jit
def _seen(visible, b, i, queries, keys):
    return tl.minimum(tl.load(visible + b * queries + i, i < queries, other=0), keys)


@triton.jit
def forward(
    q,
    k,
    v,
    out,
    log_normalizer,
    times,
    visible,
    dropout,
    own,
    scale,
    heads,
    queries,
    keys,
    dim,
    value_dim,
    TERMS: tl.constexpr,
    FLAG: tl.constexpr,
    DROPOUT: tl.constexpr,
    QUERIES: tl.constexpr,
    KEYS: tl.constexpr,
    DIM: tl.constexpr,
    VALUE_DIM: tl.constexpr,
):
    b, h, first = _place(heads, queries, QUERIES)
    i = first + tl.arange(0, QUERIES)
    seen = _seen(visible, b, i, queries, keys)
    end = tl.max(seen)
    q_tile = _load(q, b, h, i, seen > 0, dim, DIM)
    peak = tl.full((QUERIES,), -3e38, tl.float32)
    total = tl.zeros((QUERIES,), tl.float32)
    sums = tl.zeros((QUERIES, VALUE_DIM), tl.float32)
    for start in range(0, end, KEYS):
        j = start + tl.arange(0, KEYS)
        sees, lag = _pairs(times, b, i, j, seen, queries, keys)
        x = _dot(q_tile, tl.trans(_load(k, b, h, j, j < end, dim, DIM))) * scale
        score, weight, mass = TERMS(own, FLAG, b, h, i, j, lag, x, sees)
        score = tl.where(sees & (mass != 0), score, float("-inf"))
        higher = tl.maximum(peak, tl.max(score, 1))
        p, shrink = tl.exp(score - higher[:, None]), tl.exp(peak - higher)
        peak, total = higher, total * shrink + tl.sum(p * mass, 1)
        p = _drop(p * weight, dropout, b * heads + h, i, j, DROPOUT)
        sums = sums * shrink[:, None] + _dot(p, _load(v, b, h, j, j < end, value_dim, VALUE_DIM))
    safe = tl.where(total == 0, 1.0, total)
    _store(out, b, h, i, i < queries, value_dim, sums / safe[:, None])
    logs = tl.where(total == 0, float("-inf"), peak + tl.log(safe))
    tl.store(log_normalizer + (b * heads + h) * queries + i, logs, i < queries)


@triton.jit
def backward(
    q,
    k,
    v,
    grad_out,
    grads,
    log_normalizer,
    delta,
    times,
    visible,
    used_keys,
    dropout,
    own,
    scale,
    heads,
    queries,
    keys,
    dim,
    value_dim,
    TERMS: tl.constexpr,
    BACKWARD: tl.constexpr,
    FINISH: tl.constexpr,
    FLAG: tl.constexpr,
    FOR_KEYS: tl.constexpr,
    DROPOUT: tl.constexpr,
    QUERIES: tl.constexpr,
    KEYS: tl.constexpr,
    DIM: tl.constexpr,
    VALUE_DIM: tl.constexpr,
    SUMS: tl.constexpr,
):
    """Runs twice: each block of keys over all queries, and each block of queries over its keys."""
    OWNED: tl.constexpr = KEYS if FOR_KEYS else QUERIES
    OTHER: tl.constexpr = QUERIES if FOR_KEYS else KEYS
    length = keys if FOR_KEYS else queries
    b, h, first = _place(heads, length, OWNED)
    owned, row = first + tl.arange(0, OWNED), b * heads + h
    used = tl.load(used_keys + b)
    if FOR_KEYS:  # noqa: SIM108
        # Keys that no query sees need no loop, only their zeros.
        end = tl.where(first < used, queries, 0)
    else:
        end = tl.max(_seen(visible, b, owned, queries, keys))
    grad = tl.zeros((OWNED, DIM), tl.float32)
    grad_v = tl.zeros((OWNED, VALUE_DIM), tl.float32)
    sums = tl.zeros((OWNED, SUMS), tl.float32)
    for start in range(0, end, OTHER):
        if FOR_KEYS:
            i, j = start + tl.arange(0, OTHER), owned
        else:
            i, j = owned, start + tl.arange(0, OTHER)
        seen = _seen(visible, b, i, queries, keys)
        if tl.max(seen) > tl.min(j):
            sees, lag = _pairs(times, b, i, j, seen, queries, keys)
            q_tile = _load(q, b, h, i, seen > 0, dim, DIM)
            k_tile = _load(k, b, h, j, j < used, dim, DIM)
            x = _dot(q_tile, tl.trans(k_tile)) * scale
            score, weight, mass = TERMS(own, FLAG, b, h, i, j, lag, x, sees)
            logs = tl.load(log_normalizer + row * queries + i, seen > 0, other=0.0)
            counts = sees & (mass != 0)
            p = tl.exp(tl.where(counts, tl.minimum(score - logs[:, None], 1.0), float("-inf")))
            kept = _drop(p, dropout, row, i, j, DROPOUT)
            from_out = _load(grad_out, b, h, i, seen > 0, value_dim, VALUE_DIM)
            if FOR_KEYS:
                grad_v += _dot(tl.trans(kept * weight), from_out)
            dw = kept * _dot(from_out, tl.trans(_load(v, b, h, j, j < used, value_dim, VALUE_DIM)))
            ds = (
                weight * dw
                - mass * p * tl.load(delta + row * queries + i, seen > 0, other=0.0)[:, None]
            )
            dx, sums = BACKWARD(own, FLAG, b, h, i, j, lag, x, sees, ds, dw, sums, FOR_KEYS)
            if FOR_KEYS:
                grad += _dot(tl.trans(dx), q_tile)
            else:
                grad += _dot(dx, k_tile)
    _store(grads[0], b, h, owned, owned < length, dim, grad * scale)
    if FOR_KEYS:
        _store(grads[1], b, h, owned, owned < length, value_dim, grad_v)
    FINISH(own, b, h, owned, owned < length, sums, FOR_KEYS)
