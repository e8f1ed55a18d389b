"""GSM attention as a policy of the Triton loops, after csrc/gsm_attention/policy.h.

It forms g from the features of reference.py: a cosine, a sine and a width for each component.
"""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from tppkernels.ops.gsm_attention import reference
from tppkernels.ops.triton_loops.tiles import Terms, entries, exp

VANISHED = tl.constexpr(reference.VANISHED)


class Side(NamedTuple):
    """The queries, or the keys."""

    features: Tensor  # [B, length, components, 3]
    grads: Tensor | None  # [B, length, heads, components, 3]: no two programs write one place


class Operands(NamedTuple):
    queries: Side
    keys: Side
    heads: int
    components: tl.constexpr
    width: tl.constexpr  # a power of two, and at least 3 * components


class Features(NamedTuple):
    cos: tl.tensor
    sin: tl.tensor
    width: tl.tensor


class Component(NamedTuple):
    """One term of g on a tile. It is wave * envelope."""

    query: Features
    key: Features
    wave: tl.tensor
    envelope: tl.tensor  # exp(-exponent) / sqrt(w), where w is the sum of both widths
    exponent: tl.tensor  # lag^2 / w
    per_width: tl.tensor  # 1 / w


@triton.jit
def _load_features(side, components, events, m):
    """Of component m."""
    pointers = entries(side.features + 3 * m, events, 3 * components)
    return Features(
        tl.load(pointers, events.is_real, other=0.0),
        tl.load(pointers + 1, events.is_real, other=0.0),
        tl.load(pointers + 2, events.is_real, other=1.0),
    )


@triton.jit
def _component(operands, pairs, m):
    query = _load_features(operands.queries, operands.components, pairs.queries, m)
    key = _load_features(operands.keys, operands.components, pairs.keys, m)
    wave = query.cos * key.cos + query.sin * key.sin
    per_scale = tl.rsqrt(query.width + key.width)
    # Far lags are cut short, so that nothing overflows.
    distance = tl.minimum(tl.minimum(tl.abs(pairs.lag), 1e18) * per_scale, 12.0)
    exponent = distance * distance
    envelope = per_scale * exp(-exponent)
    return Component(query, key, wave, envelope, exponent, per_scale * per_scale)


@triton.jit
def _kernel(operands, pairs):
    g = tl.zeros(pairs.lag.shape, tl.float32)
    for m in range(operands.components):
        component = _component(operands, pairs, m)
        g += component.wave * component.envelope
    return g


@triton.jit
def terms(operands, BIAS: tl.constexpr, pairs):
    g = _kernel(operands, pairs)
    if BIAS:
        score = pairs.x + g
        sign = tl.full(g.shape, 1.0, tl.float32)
    else:
        is_nonzero = tl.abs(g) >= VANISHED
        score = pairs.x + tl.log(tl.where(is_nonzero, tl.abs(g), 1.0))
        sign = tl.where(is_nonzero, tl.where(g < 0, -1.0, 1.0), 0.0)
    return Terms(score, sign, tl.abs(sign))


@triton.jit
def begin(operands, ROWS: tl.constexpr):
    """A column for each feature's gradient."""
    return tl.zeros((ROWS, operands.width), tl.float32)


@triton.jit
def _add_rows(sums, column, tile):
    """Adds the sum of each of the tile's rows to one column of `sums`."""
    is_column = tl.arange(0, sums.shape[1])[None, :] == column
    return sums + tl.where(is_column, tl.sum(tile, 1, keep_dims=True), 0.0)


@triton.jit
def backward(operands, BIAS: tl.constexpr, pairs, d_score, d_weight, sums, FOR_KEYS: tl.constexpr):
    d_g = d_score
    if not BIAS:
        g = _kernel(operands, pairs)
        d_g = d_score / tl.where(tl.abs(g) >= VANISHED, g, 1.0)
    for m in range(operands.components):
        component = _component(operands, pairs, m)
        other = component.query if FOR_KEYS else component.key
        d_wave = d_g * component.envelope
        d_width = d_wave * component.wave * (component.exponent - 0.5) * component.per_width
        sums = _add_rows(sums, 3 * m, d_wave * other.cos)
        sums = _add_rows(sums, 3 * m + 1, d_wave * other.sin)
        sums = _add_rows(sums, 3 * m + 2, d_width)
    return d_score, sums


@triton.jit
def finish(operands, BIAS: tl.constexpr, h, events, panel, sums, FOR_KEYS: tl.constexpr):
    side = operands.keys if FOR_KEYS else operands.queries
    columns = 3 * operands.components
    column = tl.arange(0, sums.shape[1])[None, :]
    rows = entries(side.grads + h * columns, events, operands.heads * columns)
    tl.store(rows + column, sums, events.is_real & (column < columns))
