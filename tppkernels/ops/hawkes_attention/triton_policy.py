"""Hawkes attention as a policy of the Triton loops, after csrc/hawkes_attention/policy.h.

With SEPARATE, the table has a kernel each for queries, keys and values. Otherwise they share one.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from tppkernels.ops.lag_table.triton_gradient import (
    Gradient,
    Run,
    add_gradient,
    close_run,
    empty_run,
)
from tppkernels.ops.lag_table.triton_lookup import Table, first_piece, locate, pieces_of, read
from tppkernels.ops.triton_loops.tiles import Terms, Types, load_types


class Operands(NamedTuple):
    table: Table
    gradient: Gradient | None  # None in the forward pass
    types: Types


class FirstPieces(NamedTuple):
    """Each kernel's `first_piece`."""

    query: tl.tensor
    key: tl.tensor
    value: tl.tensor


class Runs(NamedTuple):
    of_scores: Run  # of the queries' kernel, or of the keys'
    of_values: Run  # if the values have a kernel of their own


@triton.jit
def _first_pieces(operands, SEPARATE: tl.constexpr, pairs):
    table = operands.table
    query_types = load_types(operands.types.of_queries, pairs.queries)
    query = first_piece(table, 0, pairs.h, query_types)
    key_types = load_types(operands.types.of_keys, pairs.keys)
    key = first_piece(table, 1 if SEPARATE else 0, pairs.h, key_types)
    pieces_per_kernel = table.heads * table.types * pieces_of(table)
    value = key + pieces_per_kernel if SEPARATE else key
    return FirstPieces(query, key, value)


@triton.jit
def terms(operands, SEPARATE: tl.constexpr, pairs):
    table = operands.table
    spot = locate(table, pairs.lag)
    firsts = _first_pieces(operands, SEPARATE, pairs)
    query_phi = read(table, firsts.query, spot)
    key_phi = read(table, firsts.key, spot)
    value_phi = read(table, firsts.value, spot) if SEPARATE else key_phi
    score = pairs.x * query_phi * key_phi
    mass = tl.full(pairs.x.shape, 1.0, tl.float32)
    return Terms(score, value_phi, mass)


@triton.jit
def begin(operands, ROWS: tl.constexpr):
    return Runs(empty_run(ROWS), empty_run(ROWS))


@triton.jit
def backward(
    operands, SEPARATE: tl.constexpr, pairs, d_score, d_weight, runs, FOR_KEYS: tl.constexpr
):
    table = operands.table
    gradient = operands.gradient
    spot = locate(table, pairs.lag)
    firsts = _first_pieces(operands, SEPARATE, pairs)
    query_phi = read(table, firsts.query, spot)
    key_phi = read(table, firsts.key, spot)
    d_x = d_score * query_phi * key_phi
    d_product = d_score * pairs.x  # the gradient of query_phi * key_phi
    value_run = runs.of_values
    if not FOR_KEYS:
        first = firsts.query
        d_phi = d_product * key_phi
    elif SEPARATE:
        first = firsts.key
        d_phi = d_product * query_phi
        value_run = add_gradient(gradient, value_run, firsts.value, spot, pairs.sees, d_weight)
    else:
        first = firsts.key
        d_phi = d_product * query_phi + d_weight
    score_run = add_gradient(gradient, runs.of_scores, first, spot, pairs.sees, d_phi)
    return d_x, Runs(score_run, value_run)


@triton.jit
def finish(operands, SEPARATE: tl.constexpr, h, events, runs, FOR_KEYS: tl.constexpr):
    close_run(operands.gradient, runs.of_scores)
    if SEPARATE and FOR_KEYS:
        close_run(operands.gradient, runs.of_values)
