"""GSM attention as a policy of the Triton loops, after csrc/gsm_attention/policy.h.

`own` is what triton.py builds: (queries, keys, components, heads), where each side is (features,
count, gradients). Each head has gradients of its own, so no two programs write one place.
"""

import triton
import triton.language as tl


@triton.jit
def _features(own, side, b, index, m):
    at, real = side[0] + ((b * side[1] + index) * own[2] + m) * 3, index < side[1]
    return (
        tl.load(at, real, other=0.0),
        tl.load(at + 1, real, other=0.0),
        tl.load(at + 2, real, other=1.0),
    )


@triton.jit
def _component(own, b, i, j, lag, m):
    """c and s of queries and of keys; r exp(-(lag r)^2); r^2; and (lag r)^2."""
    c_i, s_i, w_i = _features(own, own[0], b, i, m)
    c_j, s_j, w_j = _features(own, own[1], b, j, m)
    r = tl.rsqrt(w_i[:, None] + w_j[None, :])
    reach = tl.minimum(tl.abs(lag), 1e18) * r
    z = tl.minimum(reach, 12.0) * tl.minimum(reach, 12.0)
    return c_i[:, None], s_i[:, None], c_j[None, :], s_j[None, :], r * tl.exp(-z), r * r, z


@triton.jit
def _kernel(own, b, i, j, lag):
    g = tl.zeros(lag.shape, tl.float32)
    for m in range(own[2]):
        c_i, s_i, c_j, s_j, envelope, _inverse, _z = _component(own, b, i, j, lag, m)
        g += (c_i * c_j + s_i * s_j) * envelope
    return g


@triton.jit
def _counts(g):
    return tl.abs(g) >= 8.077935669463161e-28  # VANISHED in reference.py


@triton.jit
def terms(own, BIAS: tl.constexpr, b, h, i, j, lag, x, sees):
    g = _kernel(own, b, i, j, lag)
    if BIAS:
        score, sign = x + g, tl.full(x.shape, 1.0, tl.float32)
    else:
        score = x + tl.log(tl.where(_counts(g), tl.abs(g), 1.0))
        sign = tl.where(_counts(g), tl.where(g < 0, -1.0, 1.0), 0.0)
    return score, sign, tl.abs(sign)


@triton.jit
def backward(
    own, BIAS: tl.constexpr, b, h, i, j, lag, x, sees, ds, dw, sums, FOR_KEYS: tl.constexpr
):
    dg = ds
    if not BIAS:
        g = _kernel(own, b, i, j, lag)
        dg = ds / tl.where(_counts(g), g, 1.0)
    AXIS: tl.constexpr = 0 if FOR_KEYS else 1
    column = tl.arange(0, sums.shape[1])[None, :]
    for m in range(own[2]):
        c_i, s_i, c_j, s_j, envelope, inverse, z = _component(own, b, i, j, lag, m)
        d = dg * envelope
        dc = tl.sum(d * (c_i if FOR_KEYS else c_j), AXIS)[:, None]
        dsine = tl.sum(d * (s_i if FOR_KEYS else s_j), AXIS)[:, None]
        dwidth = tl.sum(d * (c_i * c_j + s_i * s_j) * (z - 0.5) * inverse, AXIS)[:, None]
        sums += tl.where(
            column == 3 * m,
            dc,
            tl.where(column == 3 * m + 1, dsine, tl.where(column == 3 * m + 2, dwidth, 0.0)),
        )
    return ds, sums


@triton.jit
def finish(own, b, h, index, real, sums, FOR_KEYS: tl.constexpr):
    side = own[1] if FOR_KEYS else own[0]
    column = tl.arange(0, sums.shape[1])[None, :]
    at = side[2] + ((b * own[3] + h) * side[1] + index)[:, None] * (3 * own[2]) + column
    tl.store(at, sums, real[:, None] & (column < 3 * own[2]))
