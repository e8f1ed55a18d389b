"""Lag-bias attention as a policy of the Triton loops, after csrc/lag_bias_attention/policy.h."""

from typing import NamedTuple

import triton
import triton.language as tl

from tppkernels.ops.lag_bias_attention import triton_positions
from tppkernels.ops.lag_table.triton_gradient import Gradient
from tppkernels.ops.lag_table.triton_lookup import Table
from tppkernels.ops.table_attention.triton_lookup import (
    add_gradient,
    empty_sums,
    phi_of_keys,
    write_sums,
)
from tppkernels.ops.triton_loops.tiles import Terms, Types, exp


class Operands(NamedTuple):
    """Those of triton_lookup.py, and one more."""

    table: Table
    gradient: Gradient | None
    types: Types
    positions: triton_positions.Positions | None


@triton.jit
def _score(operands, pairs):
    score = pairs.x + phi_of_keys(operands, 0, pairs)
    if operands.positions is not None:
        score += triton_positions.read(operands.positions, pairs)
    return score


@triton.jit
def _sigmoid(score):
    return 1.0 / (1.0 + exp(tl.minimum(-score, 80.0)))


@triton.jit
def terms(operands, SILU: tl.constexpr, pairs):
    score = _score(operands, pairs)
    ones = tl.full(score.shape, 1.0, tl.float32)
    weight = score * _sigmoid(score) if SILU else ones
    return Terms(score, weight, ones)


@triton.jit
def begin(operands, ROWS: tl.constexpr):
    return empty_sums(operands.table, ROWS)


@triton.jit
def backward(operands, SILU: tl.constexpr, pairs, d_score, d_weight, sums, FOR_KEYS: tl.constexpr):
    if SILU:
        score = _score(operands, pairs)
        gate = _sigmoid(score)
        d_score = d_weight * gate * (1.0 + score * (1.0 - gate))
    if FOR_KEYS:
        sums = add_gradient(operands, 0, pairs, d_score, sums, FOR_KEYS)
        if operands.positions is not None:
            triton_positions.add_gradient(operands.positions, operands.gradient, pairs, d_score)
    return d_score, sums


@triton.jit
def finish(operands, SILU: tl.constexpr, h, events, panel, sums, FOR_KEYS: tl.constexpr):
    if FOR_KEYS:
        write_sums(operands, 0, h, events, panel, sums, FOR_KEYS)
