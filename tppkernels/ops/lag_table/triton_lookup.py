"""Reads a table's cubic pieces in Triton, and adds to their gradient. After csrc/lag_table."""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor


class Table(NamedTuple):
    coefficients: Tensor  # [kernels, heads, types, pieces, 4]
    heads: int
    types: int
    pieces: int
    per_unit: float
    fraction_bits: int  # of a float32's mantissa, below those that number the piece
    pieces_per_side: int
    first_negative: int  # the first piece of negative lags; 0 if there are none
    grads: Tensor  # [every piece, copies, 4]
    copies: int  # a power of two


class Types(NamedTuple):
    data: Tensor  # [B, length] int32
    length: int


@triton.jit
def locate(table, lag):
    """A lag's piece and its fraction of it, from the float bits of 1 + |lag| / unit."""
    bits = (tl.abs(lag) * table.per_unit + 1.0).to(tl.int32, bitcast=True) - 0x3F800000
    last = (table.pieces_per_side << table.fraction_bits) - 1
    bits = tl.maximum(tl.minimum(bits, last), 0)
    piece = (bits >> table.fraction_bits) + tl.where(lag < 0, table.first_negative, 0)
    one = 1 << table.fraction_bits
    return piece, (bits & (one - 1)).to(tl.float32) / one


@triton.jit
def first_piece(table, types, b, h, index):
    """Where the pieces start that the first kernel has for the events at `index`."""
    kind = tl.load(types.data + b * types.length + index, index < types.length, other=0)
    kind = tl.minimum(tl.maximum(kind, 0), table.types - 1)
    return (h.to(tl.int32) * table.types + kind) * table.pieces


@triton.jit
def next_kernel(table, piece):
    """The same piece of the next kernel."""
    return piece + table.heads * table.types * table.pieces


@triton.jit
def read(table, piece, fraction):
    coefficients = table.coefficients + 4 * piece
    value = tl.load(coefficients + 3)
    for power in tl.static_range(2, -1, -1):
        value = value * fraction + tl.load(coefficients + power)
    return value


@triton.jit
def add_gradient(table, pairs, piece, fraction, grad):
    """The one write that programs share. It is atomic, and spread over copies of the table."""
    # Neighbouring pairs, which often share a piece, go to different copies.
    scattered = pairs.i[:, None] * 7 + pairs.j[None, :] + tl.program_id(0) * 13
    grads = table.grads + 4 * (piece * table.copies + (scattered & (table.copies - 1)))
    for power in tl.static_range(4):
        tl.atomic_add(grads + power, grad, pairs.sees, sem="relaxed")
        grad *= fraction
