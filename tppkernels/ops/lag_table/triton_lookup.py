"""Reads a table's cubic pieces in Triton. After csrc/lag_table."""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

BITS_OF_ONE = tl.constexpr(0x3F800000)


class Table(NamedTuple):
    coefficients: Tensor  # [kernels, heads, types, pieces, 4], aligned to 16 bytes
    heads: int
    types: int
    type_bytes: int  # 16 a piece. A count of pieces would compile anew whenever 16 divides it
    per_unit: float
    per_octave: float  # pieces
    fraction_bits: int  # of a float32's mantissa, below those that number the piece
    largest: float  # the last 1 + |lag| / unit that lies in a piece
    is_signed: tl.constexpr  # negative lags then have the second half of the pieces
    has_ptx: tl.constexpr
    has_tf32: tl.constexpr
    far_dtype: tl.constexpr  # that of the attention, which decides how far tiles are multiplied


class Spot(NamedTuple):
    """Where lags lie on the knots."""

    piece: tl.tensor  # it starts at the float bits of 1, not at 0; `first_piece` makes up for that
    fraction: tl.tensor


@triton.jit
def pieces_of(table):
    return table.type_bytes >> 4


@triton.jit
def locate(table, lag):
    return locate_size(table, tl.abs(lag) * table.per_unit + 1.0, lag < 0)


@triton.jit
def locate_size(table, size, is_negative):
    """From the float bits of a lag's size, which is 1 + |lag| / unit."""
    x = tl.minimum(size, table.largest)
    bits = x.to(tl.int32, bitcast=True)
    piece = bits >> table.fraction_bits
    if table.is_signed:
        piece += tl.where(is_negative, pieces_of(table) // 2, 0)
    low_bits = bits & ((1 << table.fraction_bits) - 1)
    one_and_fraction = (low_bits | BITS_OF_ONE).to(tl.float32, bitcast=True)
    return Spot(piece, one_and_fraction * table.per_octave - table.per_octave)


@triton.jit
def first_piece(table, KERNEL: tl.constexpr, h, types):
    """What to add to a `Spot.piece`, to reach the piece that a kernel has for these types."""
    safe_types = tl.minimum(types.to(tl.uint32), tl.cast(table.types - 1, tl.uint32)).to(tl.int32)
    return first_piece_of_network(table, (h + KERNEL * table.heads) * table.types + safe_types)


@triton.jit
def first_piece_of_network(table, network):
    """`network` counts the types of all heads and kernels."""
    return network * pieces_of(table) - (BITS_OF_ONE >> table.fraction_bits)


@triton.jit
def _load_piece(coefficients, piece, HAS_PTX: tl.constexpr):
    if HAS_PTX:
        # One load, and the results stay with the threads that hold the tile's scores.
        # `tl.load` would redistribute the pairs among the threads, through shared memory.
        first, second, third, fourth = tl.inline_asm_elementwise(
            """{
            .reg .b64 address;
            mad.wide.s32 address, $5, 16, $4;
            ld.global.nc.v4.f32 {$0, $1, $2, $3}, [address];
            }""",
            "=f,=f,=f,=f,l,r",
            [coefficients.to(tl.int64), piece],
            dtype=(tl.float32, tl.float32, tl.float32, tl.float32),
            is_pure=True,
            pack=1,
        )
    else:
        pointers = coefficients + 4 * piece.to(tl.int64)
        first = tl.load(pointers)
        second = tl.load(pointers + 1)
        third = tl.load(pointers + 2)
        fourth = tl.load(pointers + 3)
    return first, second, third, fourth


@triton.jit
def read(table, first, spot):
    """phi, where `first` is from `first_piece`."""
    constant, linear, square, cube = _load_piece(
        table.coefficients, first + spot.piece, table.has_ptx
    )
    return ((cube * spot.fraction + square) * spot.fraction + linear) * spot.fraction + constant
