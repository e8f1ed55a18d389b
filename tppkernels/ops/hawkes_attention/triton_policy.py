"""Hawkes attention as a policy of the Triton loops, after csrc/hawkes_attention/policy.h.

With SEPARATE, the table has a kernel each for queries, keys and values. Otherwise they share one.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from tppkernels.ops.table_attention.triton_lookup import (
    add_gradient,
    empty_sums,
    phi_of_keys,
    phi_of_queries,
    write_sums,
)
from tppkernels.ops.triton_loops.tiles import Terms

# The kernels of a table that has three.
OF_QUERIES = tl.constexpr(0)
OF_KEYS = tl.constexpr(1)
OF_VALUES = tl.constexpr(2)


class Sums(NamedTuple):
    """Each as `empty_sums` makes it."""

    of_scores: object  # of the queries' kernel, or of the keys'
    of_values: object  # if the values have a kernel of their own


@triton.jit
def terms(operands, SEPARATE: tl.constexpr, pairs):
    query_phi = phi_of_queries(operands, OF_QUERIES, pairs)
    key_phi = phi_of_keys(operands, OF_KEYS if SEPARATE else 0, pairs)
    value_phi = phi_of_keys(operands, OF_VALUES, pairs) if SEPARATE else key_phi
    score = pairs.x * (query_phi * key_phi)
    mass = tl.full(pairs.x.shape, 1.0, tl.float32)
    return Terms(score, value_phi, mass)


@triton.jit
def begin(operands, ROWS: tl.constexpr):
    return Sums(empty_sums(operands.table, ROWS), empty_sums(operands.table, ROWS))


@triton.jit
def backward(
    operands, SEPARATE: tl.constexpr, pairs, d_score, d_weight, sums, FOR_KEYS: tl.constexpr
):
    query_phi = phi_of_queries(operands, OF_QUERIES, pairs)
    key_phi = phi_of_keys(operands, OF_KEYS if SEPARATE else 0, pairs)
    d_x = d_score * (query_phi * key_phi)
    d_product = d_score * pairs.x  # the gradient of query_phi * key_phi
    of_values = sums.of_values
    if not FOR_KEYS:
        d_phi = d_product * key_phi
    elif SEPARATE:
        d_phi = d_product * query_phi
        of_values = add_gradient(operands, OF_VALUES, pairs, d_weight, of_values, FOR_KEYS)
    else:
        d_phi = d_product * query_phi + d_weight
    KERNEL: tl.constexpr = OF_KEYS if SEPARATE and FOR_KEYS else 0
    of_scores = add_gradient(operands, KERNEL, pairs, d_phi, sums.of_scores, FOR_KEYS)
    return d_x, Sums(of_scores, of_values)


@triton.jit
def finish(operands, SEPARATE: tl.constexpr, h, events, panel, sums, FOR_KEYS: tl.constexpr):
    KERNEL: tl.constexpr = OF_KEYS if SEPARATE and FOR_KEYS else 0
    write_sums(operands, KERNEL, h, events, panel, sums.of_scores, FOR_KEYS)
    if SEPARATE and FOR_KEYS:
        write_sums(operands, OF_VALUES, h, events, panel, sums.of_values, FOR_KEYS)
