"""Adds to a table's gradient in Triton. It is the one write that programs share."""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

EXPONENTS_PER_BIN = tl.constexpr(8)
FLOAT32_SHIFT = 127 + 23  # the bias of the exponent, and the bits of the mantissa


# With fewer rows, several threads may hold one pair. Each would run the assembly, and add it.
UNSHARED_ROWS = tl.constexpr(64)


class Gradient(NamedTuple):
    """Partial sums [slots, every piece, 4].

    In float32 the slots are copies, so that few additions collide. In int64 each slot takes the
    terms of a few exponents. Such a sum is exact, and so does not depend on the order of its terms.
    """

    sums: Tensor
    slots: int  # a power of two
    slot_bytes: int  # 16 a piece, as in `Table.type_bytes`
    adds_vectors: tl.constexpr  # whether one atomic addition can take a piece's four floats


@triton.jit
def _as_integers(terms):
    """The slot of each float32, and its value in units of 2^(8 slot - FLOAT32_SHIFT)."""
    bits = terms.to(tl.int32, bitcast=True)
    exponent = (bits >> 23) & 0xFF
    mantissa = tl.where(exponent == 0, 0, (bits & 0x7FFFFF) | 0x800000)
    size = mantissa.to(tl.int64) << (exponent % EXPONENTS_PER_BIN).to(tl.int64)
    # Infinities and NaNs must not cancel, so all count as +inf.
    is_negative = (bits < 0) & (exponent != 0xFF)
    return exponent // EXPONENTS_PER_BIN, tl.where(is_negative, -size, size)


@triton.jit
def _add_numbers(gradient, piece, row, power, values, is_due):
    """Adds each of `values` to that power's coefficient of its piece."""
    if gradient.sums.dtype.element_ty == tl.int64:
        slot, values = _as_integers(values)
    else:
        slot = _copy_for(gradient, row)
    pointers = _slot_start(gradient, slot) + 4 * piece.to(tl.int64) + power
    tl.atomic_add(pointers, values, is_due, sem="relaxed")


@triton.jit
def _slot_start(gradient, slot):
    return gradient.sums + 4 * slot.to(tl.int64) * (gradient.slot_bytes >> 4)


@triton.jit
def _copy_for(gradient, row):
    return (row + tl.program_id(0)) & (gradient.slots - 1)


@triton.jit
def add_at(gradient, places, values):
    """Adds a tile of `values` to single numbers, whose `places` count through a whole slot."""
    row = tl.arange(0, values.shape[0])[:, None]
    places = places + tl.zeros(values.shape, tl.int32)
    _add_numbers(gradient, places >> 2, row, places & 3, values, values != 0)


@triton.jit
def add_each(gradient, first, spot, grad):
    """`grad` is that of `read(table, first, spot)`, where `first` is a column."""
    row = tl.arange(0, grad.shape[0])[:, None]
    linear = grad * spot.fraction
    square = linear * spot.fraction
    cube = square * spot.fraction
    if gradient.adds_vectors and grad.shape[0] >= UNSHARED_ROWS:
        of_rows = _slot_start(gradient, _copy_for(gradient, row)) + 4 * first.to(tl.int64)
        addresses = (of_rows + 4 * spot.piece.to(tl.int64)).to(tl.int64)
        tl.inline_asm_elementwise(
            """{
            .reg .pred is_due;
            setp.neu.f32 is_due, $2, 0f00000000;
            @is_due red.global.add.v4.f32 [$1], {$2, $3, $4, $5};
            }""",
            "=r,l,f,f,f,f",
            [addresses, grad, linear, square, cube],
            dtype=tl.int32,
            is_pure=False,
            pack=1,
        )
    else:  # four neighbouring threads add a float each
        terms = tl.join(tl.join(grad, square), tl.join(linear, cube))
        terms = tl.reshape(terms, (grad.shape[0], grad.shape[1], 4))
        piece = (first + spot.piece)[:, :, None]
        power = tl.arange(0, 4)[None, None, :]
        _add_numbers(gradient, piece, row[:, :, None], power, terms, (grad != 0)[:, :, None])
