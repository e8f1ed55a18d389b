"""The arguments of the Triton loops, and the moves between tensors and tiles.

b is a sequence, h a query head, i a block of queries and j a block of keys. A tile is [i, j].
"""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor


class Heads(NamedTuple):
    """A tensor [B, H, L, D] with dense rows."""

    data: Tensor
    batch_stride: int
    head_stride: int
    row_stride: int


class Sizes(NamedTuple):
    heads: int
    group: int  # how many query heads a key head serves
    queries: int
    keys: int
    dim: int
    value_dim: int


class TimesAndRanges(NamedTuple):
    query_times: Tensor  # [B, Lq] float64
    key_times: Tensor  # [B, Lk] float64
    ranges: Tensor  # [B, Lq, 2] int32


class Dropout(NamedTuple):
    seed: Tensor | None  # None without dropout
    threshold: int  # a pair is kept if its 24 random bits reach this
    gain: float


class Pairs(NamedTuple):
    """One tile, as a policy is given it."""

    b: tl.tensor
    h: tl.tensor
    i: tl.tensor
    j: tl.tensor
    sees: tl.tensor  # whether the query sees the key
    lag: tl.tensor  # 0 where it does not
    x: tl.tensor  # scale q.k


@triton.jit
def place(heads, length, BLOCK: tl.constexpr):
    """This program's sequence, head and block. The last blocks go first: causal ones take longest."""
    blocks = tl.cdiv(length, BLOCK)
    row = (tl.program_id(0) // blocks).to(tl.int64)
    return row // heads, row % heads, blocks - 1 - tl.program_id(0) % blocks


@triton.jit
def _rows(tensor, b, h, index, is_real, dim, WIDTH: tl.constexpr):
    """The pointers and the mask of rows [block, WIDTH]."""
    head = tensor.data + b * tensor.batch_stride + h * tensor.head_stride
    starts = head + index.to(tl.int64) * tensor.row_stride
    channel = tl.arange(0, WIDTH)
    return starts[:, None] + channel[None, :], is_real[:, None] & (channel < dim)[None, :]


@triton.jit
def load_rows(tensor, b, h, index, is_real, dim, WIDTH: tl.constexpr):
    """Rows that are not real read as 0, since padding may hold NaN."""
    pointers, mask = _rows(tensor, b, h, index, is_real, dim, WIDTH)
    return tl.load(pointers, mask, other=0.0)


@triton.jit
def store_rows(tensor, b, h, index, is_real, dim, values):
    pointers, mask = _rows(tensor, b, h, index, is_real, dim, values.shape[1])
    tl.store(pointers, values.to(pointers.dtype.element_ty), mask)


@triton.jit
def dot(a, b):
    """On tensor cores, summed in float32. Three TF32 products give float32's accuracy."""
    return tl.dot(a.to(b.dtype), b, input_precision="tf32x3")


@triton.jit
def load_ranges(events, sizes, b, i):
    """Each query's first key, and the one after its last. Without keys they are Lk and 0."""
    pointers = events.ranges + 2 * (b * sizes.queries + i)
    first = tl.maximum(tl.load(pointers, i < sizes.queries, other=0), 0)
    end = tl.minimum(tl.load(pointers + 1, i < sizes.queries, other=0), sizes.keys)
    sees_any = first < end
    return tl.where(sees_any, first, sizes.keys), tl.where(sees_any, end, 0)


@triton.jit
def make_pairs(events, sizes, b, h, i, j, first, end, x):
    """Lags are subtracted in float64, so the origin of time does not matter."""
    sees = (first[:, None] <= j[None, :]) & (j[None, :] < end[:, None])
    query_times = tl.load(events.query_times + b * sizes.queries + i, i < sizes.queries, other=0.0)
    key_times = tl.load(events.key_times + b * sizes.keys + j, j < sizes.keys, other=0.0)
    lag = (query_times[:, None] - key_times[None, :]).to(tl.float32)
    return Pairs(b, h, i, j, sees, tl.where(sees, lag, 0.0), x)


@triton.jit
def _mix(x):
    x = (x ^ (x >> 16)) * tl.full((), 0x7FEB352D, tl.uint32)
    x = (x ^ (x >> 15)) * tl.full((), 0x846CA68B, tl.uint32)
    return x ^ (x >> 16)


@triton.jit
def drop(values, dropout, sizes, pairs):
    """Applies the mask of dropout.py."""
    if dropout.seed is not None:
        head = (pairs.b * sizes.heads + pairs.h).to(tl.uint32)
        of_head = _mix(tl.load(dropout.seed).to(tl.uint32) + _mix(head))
        of_queries = _mix(of_head + pairs.i.to(tl.uint32))
        of_keys = pairs.j.to(tl.uint32) * tl.full((), 0x9E3779B9, tl.uint32)
        bits = _mix(of_queries[:, None] ^ of_keys[None, :]) >> 8
        values = tl.where(bits.to(tl.int32) >= dropout.threshold, values * dropout.gain, 0.0)
    return values
