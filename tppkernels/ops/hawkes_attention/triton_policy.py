"""Hawkes attention as a policy of the Triton loops, after csrc/hawkes_attention/policy.h.

With SEPARATE, the table has a kernel each for queries, keys and values. Otherwise one serves all.
"""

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
    query_types: Types
    key_types: Types


@triton.jit
def _query_piece(operands, pairs, piece):
    first = first_piece(operands.table, 0, operands.query_types, pairs.b, pairs.h, pairs.i)
    return first[:, None] + piece


@triton.jit
def _key_piece(operands, kernel: tl.constexpr, pairs, piece):
    first = first_piece(operands.table, kernel, operands.key_types, pairs.b, pairs.h, pairs.j)
    return first[None, :] + piece


@triton.jit
def terms(operands, SEPARATE: tl.constexpr, pairs):
    table = operands.table
    piece, fraction = locate(table, pairs.lag)
    query_phi = read(table, _query_piece(operands, pairs, piece), fraction)
    key_phi = read(table, _key_piece(operands, 1 if SEPARATE else 0, pairs, piece), fraction)
    value_phi = key_phi
    if SEPARATE:
        value_phi = read(table, _key_piece(operands, 2, pairs, piece), fraction)
    return pairs.x * query_phi * key_phi, value_phi, tl.full(pairs.x.shape, 1.0, tl.float32)


@triton.jit
def backward(
    operands, SEPARATE: tl.constexpr, pairs, d_score, d_weight, sums, FOR_KEYS: tl.constexpr
):
    table = operands.table
    piece, fraction = locate(table, pairs.lag)
    query_piece = _query_piece(operands, pairs, piece)
    key_piece = _key_piece(operands, 1 if SEPARATE else 0, pairs, piece)
    query_phi = read(table, query_piece, fraction)
    key_phi = read(table, key_piece, fraction)
    d_product = d_score * pairs.x  # the gradient of query_phi * key_phi
    if not FOR_KEYS:
        add_gradient(table, pairs, query_piece, fraction, d_product * key_phi)
    elif SEPARATE:
        add_gradient(table, pairs, key_piece, fraction, d_product * query_phi)
        add_gradient(table, pairs, _key_piece(operands, 2, pairs, piece), fraction, d_weight)
    else:
        add_gradient(table, pairs, key_piece, fraction, d_product * query_phi + d_weight)
    return d_score * query_phi * key_phi, sums
