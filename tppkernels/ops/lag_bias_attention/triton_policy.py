"""Lag-bias attention as a policy of the Triton loops, after csrc/lag_bias_attention/policy.h."""

from typing import NamedTuple

import triton
import triton.language as tl

from tppkernels.ops.lag_table.triton_gradient import Gradient, add_gradient, close_run, empty_run
from tppkernels.ops.lag_table.triton_lookup import Table, first_piece, locate, read
from tppkernels.ops.triton_loops.tiles import Terms, Types, exp, load_types


class Operands(NamedTuple):
    table: Table
    gradient: Gradient | None  # None in the forward pass
    types: Types


@triton.jit
def _locate_bias(operands, pairs):
    key_types = load_types(operands.types.of_keys, pairs.keys)
    first = first_piece(operands.table, 0, pairs.h, key_types)
    return first, locate(operands.table, pairs.lag)


@triton.jit
def _sigmoid(score):
    return 1.0 / (1.0 + exp(tl.minimum(-score, 80.0)))


@triton.jit
def terms(operands, SILU: tl.constexpr, pairs):
    first, spot = _locate_bias(operands, pairs)
    score = pairs.x + read(operands.table, first, spot)
    ones = tl.full(score.shape, 1.0, tl.float32)
    weight = score * _sigmoid(score) if SILU else ones
    return Terms(score, weight, ones)


@triton.jit
def begin(operands, ROWS: tl.constexpr):
    return empty_run(ROWS)


@triton.jit
def backward(operands, SILU: tl.constexpr, pairs, d_score, d_weight, run, FOR_KEYS: tl.constexpr):
    first, spot = _locate_bias(operands, pairs)
    if SILU:
        score = pairs.x + read(operands.table, first, spot)
        gate = _sigmoid(score)
        d_score = d_weight * gate * (1.0 + score * (1.0 - gate))
    if FOR_KEYS:
        run = add_gradient(operands.gradient, run, first, spot, pairs.sees, d_score)
    return d_score, run


@triton.jit
def finish(operands, SILU: tl.constexpr, h, events, run, FOR_KEYS: tl.constexpr):
    if FOR_KEYS:
        close_run(operands.gradient, run)
