"""Lag-bias attention as a policy of the Triton loops, after csrc/lag_bias_attention/policy.h."""

from typing import NamedTuple

import triton
import triton.language as tl

from tppkernels.ops.lag_table.triton_lookup import (
    Table,
    Types,
    add_gradient,
    first_piece,
    locate,
    read,
)


class Operands(NamedTuple):
    table: Table
    key_types: Types


@triton.jit
def _locate_bias(operands, pairs):
    piece, fraction = locate(operands.table, pairs.lag)
    first = first_piece(operands.table, operands.key_types, pairs.b, pairs.h, pairs.j)
    return first[None, :] + piece, fraction


@triton.jit
def _sigmoid(score):
    return 1.0 / (1.0 + tl.exp(tl.minimum(-score, 80.0)))


@triton.jit
def terms(operands, SILU: tl.constexpr, pairs):
    piece, fraction = _locate_bias(operands, pairs)
    score = pairs.x + read(operands.table, piece, fraction)
    ones = tl.full(score.shape, 1.0, tl.float32)
    return score, score * _sigmoid(score) if SILU else ones, ones


@triton.jit
def backward(operands, SILU: tl.constexpr, pairs, d_score, d_weight, sums, FOR_KEYS: tl.constexpr):
    piece, fraction = _locate_bias(operands, pairs)
    if SILU:
        score = pairs.x + read(operands.table, piece, fraction)
        gate = _sigmoid(score)
        d_score = d_weight * gate * (1.0 + score * (1.0 - gate))
    if FOR_KEYS:
        add_gradient(operands.table, pairs, piece, fraction, d_score)
    return d_score, sums
