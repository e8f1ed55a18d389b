"""Lag-bias attention as a policy of the Triton loops, after csrc/lag_bias_attention/policy.h."""

import triton
import triton.language as tl

from tppkernels.ops.table_attention.triton_lookup import (
    add_gradient,
    empty_sums,
    phi_of_keys,
    write_sums,
)
from tppkernels.ops.triton_loops.tiles import Terms, exp


@triton.jit
def _sigmoid(score):
    return 1.0 / (1.0 + exp(tl.minimum(-score, 80.0)))


@triton.jit
def terms(operands, SILU: tl.constexpr, pairs):
    score = pairs.x + phi_of_keys(operands, 0, pairs)
    ones = tl.full(score.shape, 1.0, tl.float32)
    weight = score * _sigmoid(score) if SILU else ones
    return Terms(score, weight, ones)


@triton.jit
def begin(operands, panel, ROWS: tl.constexpr):
    return empty_sums(panel, ROWS)


@triton.jit
def backward(operands, SILU: tl.constexpr, pairs, d_score, d_weight, sums, FOR_KEYS: tl.constexpr):
    if SILU:
        score = pairs.x + phi_of_keys(operands, 0, pairs)
        gate = _sigmoid(score)
        d_score = d_weight * gate * (1.0 + score * (1.0 - gate))
    if FOR_KEYS:
        sums = add_gradient(operands, 0, pairs, d_score, sums, FOR_KEYS)
    return d_score, sums


@triton.jit
def finish(operands, SILU: tl.constexpr, h, events, panel, sums, FOR_KEYS: tl.constexpr):
    if FOR_KEYS:
        write_sums(operands, 0, h, events, panel, sums, FOR_KEYS)
