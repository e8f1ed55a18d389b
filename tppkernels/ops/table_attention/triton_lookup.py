"""A table's kernels on a tile, near or far, and their gradients. far_reference.py has the method.

KERNEL numbers one of the table's kernels. A gradient is always that of a kernel of the rows' types.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from tppkernels.ops.lag_table import triton_gradient
from tppkernels.ops.lag_table.triton_gradient import Gradient
from tppkernels.ops.lag_table.triton_lookup import Table, first_piece, locate, read
from tppkernels.ops.lag_table.triton_smoothness import NODE_COUNT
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
    """[n, 2 m] from two [n, m]."""
    return tl.reshape(tl.join(a, b), (a.shape[0], 2 * a.shape[1]))


@triton.jit
def _in_two_parts(x, HALF: tl.constexpr):
    """Two numbers in half precision, whose sum has at least 16 bits of x."""
    high = x.to(HALF)
    return high, (x - high.to(tl.float32)).to(HALF)


@triton.jit
def _sum_over_nodes(of_rows, of_columns, table):
    """[rows, columns] from [rows, nodes] and [columns, nodes]."""
    if table.far_dtype != tl.float32:
        product = _sum_in_bfloat16(of_rows, of_columns)
    else:
        product = _sum_in_float32(of_rows, of_columns, table.has_tf32)
    return product


@triton.jit
def _sum_in_bfloat16(of_rows, of_columns):
    """In one product, which takes each part of a row's number with each part of a column's.

    It serves float16 too, whose range phi may pass.
    """
    high, low = _in_two_parts(of_rows, tl.bfloat16)
    rows = _in_turns(_in_turns(high, low), _in_turns(high, low))
    high, low = _in_two_parts(of_columns, tl.bfloat16)
    columns = _in_turns(_in_turns(high, high), _in_turns(low, low))
    return tl.dot(rows, tl.trans(columns))


@triton.jit
def _sum_in_float32(of_rows, of_columns, HAS_TF32: tl.constexpr):
    """Triton's products sum twice as many terms, which leaves room for a number's two TF32 parts."""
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
    far = pairs.far
    ARE_ROWS: tl.constexpr = events.offset.shape[1] == 1
    if far is None:
        first = _first_piece(operands, KERNEL, pairs.h, events, ARE_KEYS)
        phi = read(operands.table, first, locate(operands.table, pairs.lag))
    elif ARE_ROWS:
        first = _first_piece(operands, KERNEL, pairs.h, events, ARE_KEYS)
        at_nodes = read(operands.table, first, locate(operands.table, far.rows.lags))
        phi = _sum_over_nodes(at_nodes, far.columns.basis, operands.table)
    else:
        first = _first_piece(operands, KERNEL, pairs.h, far.column_events, ARE_KEYS)
        at_nodes = read(operands.table, first, locate(operands.table, far.columns.lags))
        phi = _sum_over_nodes(far.rows.basis, at_nodes, operands.table)
    return phi


@triton.jit
def phi_of_queries(operands, KERNEL: tl.constexpr, pairs):
    return _phi(operands, KERNEL, pairs, pairs.queries, False)


@triton.jit
def phi_of_keys(operands, KERNEL: tl.constexpr, pairs):
    return _phi(operands, KERNEL, pairs, pairs.keys, True)


@triton.jit
def empty_sums(table, ROWS: tl.constexpr):
    """Of one kernel's gradient at the nodes of a panel. In half precision, each has two parts."""
    return tl.zeros(
        (ROWS, 2 * NODE_COUNT if table.far_dtype != tl.float32 else NODE_COUNT), tl.float32
    )


@triton.jit
def add_gradient(operands, KERNEL: tl.constexpr, pairs, grad, sums, FOR_KEYS: tl.constexpr):
    """`grad` is that of the kernel's values on the tile. A near tile adds it to the table's at once."""
    if pairs.far is None:
        events = pairs.keys if FOR_KEYS else pairs.queries
        first = _first_piece(operands, KERNEL, pairs.h, events, FOR_KEYS)
        triton_gradient.add_each(operands.gradient, first, locate(operands.table, pairs.lag), grad)
    elif operands.table.far_dtype != tl.float32:
        high, low = _in_two_parts(pairs.far.columns.basis, operands.table.far_dtype)
        sums += dot(grad, _in_turns(high, low), operands.table.has_tf32)
    else:
        sums += dot(grad, pairs.far.columns.basis, operands.table.has_tf32)
    return sums


@triton.jit
def write_sums(operands, KERNEL: tl.constexpr, h, events, panel, sums, FOR_KEYS: tl.constexpr):
    if panel is not None:
        at_nodes = sums
        if operands.table.far_dtype != tl.float32:
            of_high, of_low = tl.split(tl.reshape(sums, (sums.shape[0], NODE_COUNT, 2)))
            at_nodes = of_high + of_low
        first = _first_piece(operands, KERNEL, h, events, FOR_KEYS)
        spot = locate(operands.table, panel.rows.lags)
        triton_gradient.add_each(operands.gradient, first, spot, at_nodes)
