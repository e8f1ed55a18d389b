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
    next_kernel,
    read,
)


class Operands(NamedTuple):
    table: Table
    query_types: Types
    key_types: Types


@triton.jit
def _pieces(operands, SEPARATE: tl.constexpr, pairs, piece):
    """Where a lag's piece lies for the query's type, and for the key's."""
    of_queries = first_piece(operands.table, operands.query_types, pairs.b, pairs.h, pairs.i)
    of_keys = first_piece(operands.table, operands.key_types, pairs.b, pairs.h, pairs.j)
    if SEPARATE:
        of_keys = next_kernel(operands.table, of_keys)
    return of_queries[:, None] + piece, of_keys[None, :] + piece


@triton.jit
def terms(operands, SEPARATE: tl.constexpr, pairs):
    table = operands.table
    piece, fraction = locate(table, pairs.lag)
    query_piece, key_piece = _pieces(operands, SEPARATE, pairs, piece)
    query_phi = read(table, query_piece, fraction)
    key_phi = read(table, key_piece, fraction)
    value_phi = key_phi
    if SEPARATE:
        value_phi = read(table, next_kernel(table, key_piece), fraction)
    return pairs.x * query_phi * key_phi, value_phi, tl.full(pairs.x.shape, 1.0, tl.float32)


@triton.jit
def backward(
    operands, SEPARATE: tl.constexpr, pairs, d_score, d_weight, sums, FOR_KEYS: tl.constexpr
):
    table = operands.table
    piece, fraction = locate(table, pairs.lag)
    query_piece, key_piece = _pieces(operands, SEPARATE, pairs, piece)
    query_phi = read(table, query_piece, fraction)
    key_phi = read(table, key_piece, fraction)
    d_product = d_score * pairs.x  # the gradient of query_phi * key_phi
    if not FOR_KEYS:
        add_gradient(table, pairs, query_piece, fraction, d_product * key_phi)
    elif SEPARATE:
        add_gradient(table, pairs, key_piece, fraction, d_product * query_phi)
        add_gradient(table, pairs, next_kernel(table, key_piece), fraction, d_weight)
    else:
        add_gradient(table, pairs, key_piece, fraction, d_product * query_phi + d_weight)
    return d_score * query_phi * key_phi, sums
