"""Hawkes attention as a policy of the Triton loops, after csrc/hawkes_attention/policy.h.

With SEPARATE, the table has a kernel each for queries, keys and values. Otherwise they share one.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from tppkernels.ops.lag_table.triton_gradient import Gradient
from tppkernels.ops.lag_table.triton_lookup import Table, first_piece
from tppkernels.ops.table_attention.triton_far import add_gradient, empty_sums, phi_on, write_sums
from tppkernels.ops.triton_loops.tiles import Terms, Types, load_types

OF_QUERIES = tl.constexpr(0)
OF_KEYS = tl.constexpr(1)
OF_VALUES = tl.constexpr(2)


class Operands(NamedTuple):
    table: Table
    gradient: Gradient | None  # None in the forward pass
    types: Types


class Sums(NamedTuple):
    """Each as `empty_sums` makes it."""

    of_scores: object  # of the queries' kernel, or of the keys'
    of_values: object  # if the values have a kernel of their own


@triton.jit
def _first_piece(operands, KERNEL: tl.constexpr, SEPARATE: tl.constexpr, h, events):
    types = operands.types.of_queries if KERNEL == OF_QUERIES else operands.types.of_keys
    return first_piece(operands.table, KERNEL if SEPARATE else 0, h, load_types(types, events))


@triton.jit
def _phi(operands, KERNEL: tl.constexpr, SEPARATE: tl.constexpr, pairs):
    events = pairs.queries if KERNEL == OF_QUERIES else pairs.keys
    types = operands.types.of_queries if KERNEL == OF_QUERIES else operands.types.of_keys
    return phi_on(pairs, operands.table, KERNEL if SEPARATE else 0, types, events)


@triton.jit
def terms(operands, SEPARATE: tl.constexpr, pairs):
    query_phi = _phi(operands, OF_QUERIES, SEPARATE, pairs)
    key_phi = _phi(operands, OF_KEYS, SEPARATE, pairs)
    value_phi = _phi(operands, OF_VALUES, SEPARATE, pairs) if SEPARATE else key_phi
    score = pairs.x * query_phi * key_phi
    mass = tl.full(pairs.x.shape, 1.0, tl.float32)
    return Terms(score, value_phi, mass)


@triton.jit
def begin(operands, panel, ROWS: tl.constexpr):
    return Sums(empty_sums(panel, ROWS), empty_sums(panel, ROWS))


@triton.jit
def backward(
    operands, SEPARATE: tl.constexpr, pairs, d_score, d_weight, sums, FOR_KEYS: tl.constexpr
):
    table = operands.table
    gradient = operands.gradient
    query_phi = _phi(operands, OF_QUERIES, SEPARATE, pairs)
    key_phi = _phi(operands, OF_KEYS, SEPARATE, pairs)
    d_x = d_score * query_phi * key_phi
    d_product = d_score * pairs.x  # the gradient of query_phi * key_phi
    of_values = sums.of_values
    if not FOR_KEYS:
        first = _first_piece(operands, OF_QUERIES, SEPARATE, pairs.h, pairs.queries)
        d_phi = d_product * key_phi
    else:
        first = _first_piece(operands, OF_KEYS, SEPARATE, pairs.h, pairs.keys)
        d_phi = d_product * query_phi
        if SEPARATE:
            first_of_values = _first_piece(operands, OF_VALUES, SEPARATE, pairs.h, pairs.keys)
            of_values = add_gradient(of_values, pairs, table, gradient, first_of_values, d_weight)
        else:
            d_phi += d_weight
    return d_x, Sums(add_gradient(sums.of_scores, pairs, table, gradient, first, d_phi), of_values)


@triton.jit
def finish(operands, SEPARATE: tl.constexpr, h, events, panel, sums, FOR_KEYS: tl.constexpr):
    first = _first_piece(operands, OF_KEYS if FOR_KEYS else OF_QUERIES, SEPARATE, h, events)
    write_sums(sums.of_scores, panel, operands.table, operands.gradient, first)
    if SEPARATE and FOR_KEYS:
        first = _first_piece(operands, OF_VALUES, SEPARATE, h, events)
        write_sums(sums.of_values, panel, operands.table, operands.gradient, first)
