"""A table's kernels on a tile, near or far, and their gradients. far_reference.py has the method.

KERNEL numbers one of the table's kernels. A gradient is always that of a kernel of the rows' types.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from tppkernels.ops.lag_table import triton_gradient
from tppkernels.ops.lag_table.triton_gradient import Gradient
from tppkernels.ops.lag_table.triton_lookup import Table, first_piece, locate, read
from tppkernels.ops.triton_loops.tiles import Types, dot, load_types, round_to_tf32


class Operands(NamedTuple):
    table: Table
    gradient: Gradient | None  # None in the forward pass
    types: Types


@triton.jit
def _first_piece(operands, KERNEL: tl.constexpr, h, events, ARE_KEYS: tl.constexpr):
    types = operands.types.of_keys if ARE_KEYS else operands.types.of_queries
    return first_piece(operands.table, KERNEL, h, load_types(types, events))


@triton.jit
def _in_turns(a, b):
    """[n, 2 nodes] from two [n, nodes]."""
    return tl.reshape(tl.join(a, b), (a.shape[0], 2 * a.shape[1]))


@triton.jit
def _sum_over_nodes(of_rows, of_columns, HAS_TF32: tl.constexpr):
    """[rows, columns] from [rows, nodes] and [columns, nodes], as exact as float32 is.

    Triton's products sum twice as many terms, which leaves room for the two TF32 parts of a number.
    """
    rows = _in_turns(of_rows, of_rows)
    high = round_to_tf32(of_columns)
    columns = tl.trans(_in_turns(high, of_columns - high))
    if HAS_TF32:
        rows_high = round_to_tf32(rows)
        product = tl.dot(rows - rows_high, columns, input_precision="tf32")
        product = tl.dot(rows_high, columns, product, input_precision="tf32")
    else:
        product = tl.dot(rows, columns, input_precision="ieee")
    return product


@triton.jit
def _phi(operands, KERNEL: tl.constexpr, pairs, events, ARE_KEYS: tl.constexpr):
    table = operands.table
    far = pairs.far
    ARE_ROWS: tl.constexpr = events.offset.shape[1] == 1
    if far is None:
        first = _first_piece(operands, KERNEL, pairs.h, events, ARE_KEYS)
        phi = read(table, first, locate(table, pairs.lag))
    elif ARE_ROWS:
        first = _first_piece(operands, KERNEL, pairs.h, events, ARE_KEYS)
        at_nodes = read(table, first, locate(table, far.rows.lags))
        phi = _sum_over_nodes(at_nodes, far.columns.basis, table.has_tf32)
    else:
        first = _first_piece(operands, KERNEL, pairs.h, far.column_events, ARE_KEYS)
        at_nodes = read(table, first, locate(table, far.columns.lags))
        phi = _sum_over_nodes(far.rows.basis, at_nodes, table.has_tf32)
    return phi


@triton.jit
def phi_of_queries(operands, KERNEL: tl.constexpr, pairs):
    return _phi(operands, KERNEL, pairs, pairs.queries, False)


@triton.jit
def phi_of_keys(operands, KERNEL: tl.constexpr, pairs):
    return _phi(operands, KERNEL, pairs, pairs.keys, True)


@triton.jit
def empty_sums(panel, ROWS: tl.constexpr):
    """Of one kernel's gradient: at the nodes of a panel, or on near tiles if that is None."""
    return triton_gradient.empty_run(ROWS) if panel is None else tl.zeros_like(panel.rows.lags)


@triton.jit
def add_gradient(operands, KERNEL: tl.constexpr, pairs, grad, sums, FOR_KEYS: tl.constexpr):
    """`grad` is that of the kernel's values on the tile."""
    if pairs.far is None:
        events = pairs.keys if FOR_KEYS else pairs.queries
        first = _first_piece(operands, KERNEL, pairs.h, events, FOR_KEYS)
        spot = locate(operands.table, pairs.lag)
        sums = triton_gradient.add_tile(operands.gradient, sums, first, spot, pairs.sees, grad)
    else:
        sums += dot(grad, pairs.far.basis_for_grads, operands.table.has_tf32)
    return sums


@triton.jit
def write_sums(operands, KERNEL: tl.constexpr, h, events, panel, sums, FOR_KEYS: tl.constexpr):
    if panel is None:
        triton_gradient.finish(operands.gradient, sums)
    else:
        first = _first_piece(operands, KERNEL, h, events, FOR_KEYS)
        spot = locate(operands.table, panel.rows.lags)
        triton_gradient.add_each(operands.gradient, first, spot, sums)
