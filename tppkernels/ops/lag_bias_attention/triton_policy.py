"""Lag-bias attention as a policy of the Triton loops, after csrc/lag_bias_attention/policy.h."""

from typing import NamedTuple

import triton
import triton.language as tl

from tppkernels.ops.lag_table.triton_gradient import Gradient
from tppkernels.ops.lag_table.triton_lookup import Table, first_piece
from tppkernels.ops.table_attention.triton_far import add_gradient, empty_sums, phi_on, write_sums
from tppkernels.ops.triton_loops.tiles import Terms, Types, exp, load_types


class Operands(NamedTuple):
    table: Table
    gradient: Gradient | None  # None in the forward pass
    types: Types


@triton.jit
def _first_piece(operands, h, keys):
    return first_piece(operands.table, 0, h, load_types(operands.types.of_keys, keys))


@triton.jit
def _score(operands, pairs):
    return pairs.x + phi_on(pairs, operands.table, 0, operands.types.of_keys, pairs.keys)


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
def begin(operands, panel, ROWS: tl.constexpr):
    return empty_sums(panel, ROWS)


@triton.jit
def backward(operands, SILU: tl.constexpr, pairs, d_score, d_weight, sums, FOR_KEYS: tl.constexpr):
    if SILU:
        score = _score(operands, pairs)
        gate = _sigmoid(score)
        d_score = d_weight * gate * (1.0 + score * (1.0 - gate))
    if FOR_KEYS:
        first = _first_piece(operands, pairs.h, pairs.keys)
        sums = add_gradient(sums, pairs, operands.table, operands.gradient, first, d_score)
    return d_score, sums


@triton.jit
def finish(operands, SILU: tl.constexpr, h, events, panel, sums, FOR_KEYS: tl.constexpr):
    if FOR_KEYS:
        first = _first_piece(operands, h, events)
        write_sums(sums, panel, operands.table, operands.gradient, first)
