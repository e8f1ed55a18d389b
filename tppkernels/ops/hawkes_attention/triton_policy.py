"""Hawkes attention as a policy of the Triton loops, after csrc/hawkes_attention/policy.h.

With SEPARATE, the table has a kernel each for queries, keys and values. Otherwise one serves all.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from tppkernels.ops.attention.triton_tiles import Types, load_types
from tppkernels.ops.lag_table.triton_gradient import Gradient, Run, add_gradient, close_run, no_run
from tppkernels.ops.lag_table.triton_lookup import Table, first_piece, locate, pieces_of, read


class Operands(NamedTuple):
    table: Table
    gradient: Gradient | None  # None in the forward pass
    types: Types


class Firsts(NamedTuple):
    """Each kernel's `first_piece`."""

    query: tl.tensor
    key: tl.tensor
    value: tl.tensor


class Runs(NamedTuple):
    of_scores: Run  # of the queries' kernel, or of the keys'
    of_values: Run  # if the values have a kernel of their own


@triton.jit
def _firsts(operands, SEPARATE: tl.constexpr, pairs):
    table = operands.table
    query = first_piece(table, 0, pairs.h, load_types(operands.types.of_queries, pairs.queries))
    key = first_piece(
        table, 1 if SEPARATE else 0, pairs.h, load_types(operands.types.of_keys, pairs.keys)
    )
    value = key + table.heads * table.types * pieces_of(table) if SEPARATE else key
    return Firsts(query, key, value)


@triton.jit
def terms(operands, SEPARATE: tl.constexpr, pairs):
    table = operands.table
    spot = locate(table, pairs.lag)
    firsts = _firsts(operands, SEPARATE, pairs)
    query_phi = read(table, firsts.query, spot)
    key_phi = read(table, firsts.key, spot)
    value_phi = read(table, firsts.value, spot) if SEPARATE else key_phi
    return pairs.x * query_phi * key_phi, value_phi, tl.full(pairs.x.shape, 1.0, tl.float32)


@triton.jit
def begin(operands, ROWS: tl.constexpr):
    return Runs(no_run(ROWS), no_run(ROWS))


@triton.jit
def backward(
    operands, SEPARATE: tl.constexpr, pairs, d_score, d_weight, runs, FOR_KEYS: tl.constexpr
):
    table = operands.table
    gradient = operands.gradient
    spot = locate(table, pairs.lag)
    firsts = _firsts(operands, SEPARATE, pairs)
    query_phi = read(table, firsts.query, spot)
    key_phi = read(table, firsts.key, spot)
    d_x = d_score * query_phi * key_phi
    d_product = d_score * pairs.x  # the gradient of query_phi * key_phi
    of_values = runs.of_values
    if not FOR_KEYS:
        first = firsts.query
        d_phi = d_product * key_phi
    elif SEPARATE:
        first = firsts.key
        d_phi = d_product * query_phi
        of_values = add_gradient(gradient, of_values, firsts.value, spot, pairs.sees, d_weight)
    else:
        first = firsts.key
        d_phi = d_product * query_phi + d_weight
    of_scores = add_gradient(gradient, runs.of_scores, first, spot, pairs.sees, d_phi)
    return d_x, Runs(of_scores, of_values)


@triton.jit
def finish(operands, SEPARATE: tl.constexpr, h, events, runs, FOR_KEYS: tl.constexpr):
    close_run(operands.gradient, runs.of_scores)
    if SEPARATE and FOR_KEYS:
        close_run(operands.gradient, runs.of_values)
