"""A table's kernels on a tile, near or far, and their gradients. far_tiles.py has the method."""

import triton
import triton.language as tl

from tppkernels.ops.lag_table import triton_gradient
from tppkernels.ops.lag_table.triton_lookup import first_piece, locate, read
from tppkernels.ops.triton_loops.tiles import dot, load_types, round_to_tf32


@triton.jit
def _side_by_side(a, b):
    return tl.reshape(tl.permute(tl.join(a, b), (0, 2, 1)), (a.shape[0], 2 * a.shape[1]))


@triton.jit
def _sum_over_nodes(of_rows, of_columns, HAS_TF32: tl.constexpr):
    """[rows, columns] from [rows, nodes] and [columns, nodes], as exact as float32 is.

    Triton's products sum twice as many terms, which leaves room for the two TF32 parts of a number.
    """
    zeros = tl.zeros_like(of_rows)
    if HAS_TF32:
        columns_high = round_to_tf32(of_columns)
        columns = tl.trans(
            tl.reshape(tl.join(columns_high, of_columns - columns_high), (of_columns.shape[0], 16))
        )
        high = round_to_tf32(of_rows)
        product = tl.dot(
            tl.reshape(tl.join(of_rows - high, zeros), (of_rows.shape[0], 16)),
            columns,
            input_precision="tf32",
        )
        product = tl.dot(
            tl.reshape(tl.join(high, high), (of_rows.shape[0], 16)),
            columns,
            product,
            input_precision="tf32",
        )
    else:
        columns = tl.trans(_side_by_side(of_columns, of_columns))
        product = tl.dot(_side_by_side(of_rows, zeros), columns, input_precision="ieee")
    return product


@triton.jit
def first_piece_for(table, KERNEL: tl.constexpr, h, types, events):
    return first_piece(table, KERNEL, h, load_types(types, events))


@triton.jit
def phi_on(pairs, table, KERNEL: tl.constexpr, types, events):
    """That kernel, for the `types` of `events`, which are the tile's queries or its keys."""
    far = pairs.far
    if far is None:
        first = first_piece_for(table, KERNEL, pairs.h, types, events)
        phi = read(table, first, locate(table, pairs.lag))
    elif events.offset.shape[1] == 1:
        first = first_piece_for(table, KERNEL, pairs.h, types, events)
        at_nodes = read(table, first, locate(table, far.rows.lags))
        phi = _sum_over_nodes(at_nodes, far.columns.basis, table.has_tf32)
    else:
        first = first_piece_for(table, KERNEL, pairs.h, types, far.column_events)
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
