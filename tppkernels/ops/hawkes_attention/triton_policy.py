"""Hawkes attention as a policy of the Triton loops, after csrc/hawkes_attention/policy.h.

`own` is what triton.py builds: (table, grad_tables, copies, (query types, count), (key types,
count), (heads, types, pieces), (1 / unit, shift, side, offset of negative lags)).
"""

import triton
import triton.language as tl


@triton.jit
def _first_piece(own, side, b, h, index):
    types, count = side
    kind = tl.load(types + b * count + index, index < count, other=0)
    return (h.to(tl.int32) * own[5][1] + tl.minimum(tl.maximum(kind, 0), own[5][1] - 1)) * own[5][2]


@triton.jit
def _places(own, b, h, i, j, lag):
    """The query's and the key's piece, and the fraction, from the float bits of 1 + |lag| / unit."""
    per_unit, shift, side, negative = own[6]
    bits = (tl.abs(lag) * per_unit + 1.0).to(tl.int32, bitcast=True) - 0x3F800000
    bits = tl.maximum(tl.minimum(bits, (side << shift) - 1), 0)
    piece = (bits >> shift) + tl.where(lag < 0, negative, 0)
    fraction = (bits & ((1 << shift) - 1)).to(tl.float32) / (1 << shift)
    query, key = _first_piece(own, own[3], b, h, i), _first_piece(own, own[4], b, h, j)
    return piece + query[:, None], piece + key[None, :], fraction


@triton.jit
def _kernel_size(own):
    return own[5][0] * own[5][1] * own[5][2]


@triton.jit
def _look_up(own, kernel: tl.constexpr, piece, f):
    c = own[0] + (piece + kernel * _kernel_size(own)) * 4
    return ((tl.load(c + 3) * f + tl.load(c + 2)) * f + tl.load(c + 1)) * f + tl.load(c)


@triton.jit
def _add(own, kernel: tl.constexpr, piece, f, grad, copy, sees):
    """The one write that programs share. It is atomic, and spread over copies of the table."""
    c = own[1] + ((piece + kernel * _kernel_size(own)) * own[2] + copy) * 4
    for power in tl.static_range(4):
        tl.atomic_add(c + power, grad, sees, sem="relaxed")
        grad *= f


@triton.jit
def terms(own, THREE: tl.constexpr, b, h, i, j, lag, x, sees):
    of_query, of_key, f = _places(own, b, h, i, j, lag)
    key = _look_up(own, 1 if THREE else 0, of_key, f)
    weight = _look_up(own, 2, of_key, f) if THREE else key
    return x * _look_up(own, 0, of_query, f) * key, weight, tl.full(x.shape, 1.0, tl.float32)


@triton.jit
def backward(
    own, THREE: tl.constexpr, b, h, i, j, lag, x, sees, ds, dw, sums, FOR_KEYS: tl.constexpr
):
    of_query, of_key, f = _places(own, b, h, i, j, lag)
    query, key = _look_up(own, 0, of_query, f), _look_up(own, 1 if THREE else 0, of_key, f)
    # Neighbouring pairs, which often share a piece, go to different copies.
    copy = (i[:, None] * 7 + j[None, :] + tl.program_id(0) * 13) & (own[2] - 1)
    if not FOR_KEYS:
        _add(own, 0, of_query, f, ds * x * key, copy, sees)
    elif THREE:
        _add(own, 1, of_key, f, ds * x * query, copy, sees)
        _add(own, 2, of_key, f, dw, copy, sees)
    else:
        _add(own, 0, of_key, f, ds * x * query + dw, copy, sees)
    return ds * query * key, sums


@triton.jit
def finish(own, b, h, index, real, sums, FOR_KEYS: tl.constexpr):
    """No gradient belongs to a position."""
    return
