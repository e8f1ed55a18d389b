"""A table's kernels on a tile, near or far, and their gradients. far_tiles.py has the method."""

import triton
import triton.language as tl

from tppkernels.ops.lag_table import triton_gradient
from tppkernels.ops.lag_table.triton_lookup import locate, read
from tppkernels.ops.triton_loops.tiles import dot, round_to_tf32


@triton.jit
def _side_by_side(a, b, AXIS: tl.constexpr):
    """With twice as many entries along AXIS, taken from a and b in turns."""
    if AXIS == 1:
        both = tl.reshape(tl.join(a, b), (a.shape[0], 2 * a.shape[1]))
    else:
        both = tl.reshape(tl.permute(tl.join(a, b), (0, 2, 1)), (2 * a.shape[0], a.shape[1]))
    return both


@triton.jit
def _sum_over_nodes(of_rows, of_columns, HAS_TF32: tl.constexpr):
    """[rows, nodes] @ [nodes, columns], as exact as float32 is.

    Triton's products sum twice as many terms, which leaves room for the two TF32 parts of a number.
    """
    if HAS_TF32:
        rows_high = round_to_tf32(of_rows)
        rows = _side_by_side(rows_high, of_rows - rows_high, 1)
        high = round_to_tf32(of_columns)
        low = of_columns - high
        product = tl.dot(rows, _side_by_side(low, low, 0), input_precision="tf32")
        product = tl.dot(rows, _side_by_side(high, high, 0), product, input_precision="tf32")
    else:
        rows = _side_by_side(of_rows, tl.zeros_like(of_rows), 1)
        product = tl.dot(rows, _side_by_side(of_columns, of_columns, 0), input_precision="ieee")
    return product


@triton.jit
def phi_on(pairs, table, first):
    """`first` is from `first_piece`, for the tile's rows or for its columns."""
    far = pairs.far
    if far is None:
        phi = read(table, first, locate(table, pairs.lag))
    elif first.shape[1] == 1:
        at_nodes = read(table, first, locate(table, far.rows.lags))
        phi = _sum_over_nodes(at_nodes, far.columns.basis, table.has_tf32)
    else:
        at_nodes = read(table, first, locate(table, far.columns.lags))
        phi = _sum_over_nodes(far.rows.basis, at_nodes, table.has_tf32)
    return phi


@triton.jit
def empty_sums(panel, ROWS: tl.constexpr):
    """Of one kernel's gradient: at the nodes of a panel, or on near tiles if that is None."""
    return triton_gradient.empty_run(ROWS) if panel is None else tl.zeros_like(panel.rows.lags)


@triton.jit
def add_gradient(sums, pairs, table, gradient, first, grad):
    """`grad` is that of `phi_on(pairs, table, first)`, where `first` is for the rows."""
    if pairs.far is None:
        spot = locate(table, pairs.lag)
        sums = triton_gradient.add_tile(gradient, sums, first, spot, pairs.sees, grad)
    else:
        sums += dot(grad, pairs.far.basis_for_grads, table.has_tf32)
    return sums


@triton.jit
def write_sums(sums, panel, table, gradient, first):
    if panel is None:
        triton_gradient.finish(gradient, sums)
    else:
        triton_gradient.add_each(gradient, first, locate(table, panel.rows.lags), sums)
