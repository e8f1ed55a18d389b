"""Adds to a table's gradient in Triton. It is the one write that programs share."""

import enum
from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

PIECE_BITS = tl.constexpr(17)  # that any `Spot.piece` fits in
PIECE_MASK = tl.constexpr(2**17 - 1)
DONE = tl.constexpr(2**31 - 1)
NO_PIECE = tl.constexpr(-1)
EXPONENTS_PER_BIN = tl.constexpr(8)
FLOAT32_SHIFT = 127 + 23  # the bias of the exponent, and the bits of the mantissa


class Scatter(enum.IntEnum):
    """The ways to add a near tile. All are kept until a GPU has shown which is fastest."""

    VECTOR = 0  # an atomic addition of four floats for each pair, which needs sm_90
    LANES = 1  # four neighbouring threads add a float each
    RUNS = 2  # a loop first sums a row's pairs by piece: few additions, and many instructions


VECTOR = tl.constexpr(Scatter.VECTOR.value)
RUNS = tl.constexpr(Scatter.RUNS.value)
# With fewer rows, several threads may hold one pair. Each would run VECTOR's assembly, and add it.
UNSHARED_ROWS = tl.constexpr(64)


class Gradient(NamedTuple):
    """Partial sums [slots, every piece, 4].

    In float32 the slots are copies, so that few additions collide. In int64 each slot takes the
    terms of a few exponents. Such a sum is exact, and so does not depend on the order of its terms.
    """

    sums: Tensor
    slots: int  # a power of two
    slot_bytes: int  # 16 a piece, as in `Table.type_bytes`
    scatter: tl.constexpr  # the value of a `Scatter`


class Run(NamedTuple):
    """For each row of a tile, the piece that its latest pairs lay in, and their sums."""

    piece: tl.tensor  # [rows, 1], counted through the whole table
    sums: tl.tensor  # [rows, 4]


@triton.jit
def empty_run(ROWS: tl.constexpr):
    return Run(tl.full((ROWS, 1), NO_PIECE, tl.int32), tl.zeros((ROWS, 4), tl.float32))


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
    if gradient.scatter == VECTOR and grad.shape[0] >= UNSHARED_ROWS:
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
    else:
        terms = tl.join(tl.join(grad, square), tl.join(linear, cube))
        terms = tl.reshape(terms, (grad.shape[0], grad.shape[1], 4))
        piece = (first + spot.piece)[:, :, None]
        power = tl.arange(0, 4)[None, None, :]
        _add_numbers(gradient, piece, row[:, :, None], power, terms, (grad != 0)[:, :, None])


@triton.jit
def _close_run(gradient, run, is_over):
    """Adds the sums of the rows whose run `is_over` to the gradient."""
    row = tl.arange(0, run.sums.shape[0])[:, None]
    is_due = (run.piece != NO_PIECE) & is_over
    _add_numbers(gradient, run.piece, row, tl.arange(0, 4)[None, :], run.sums, is_due)


@triton.jit
def _sum_powers(grad, fraction):
    """[rows, 4]: the sum along each row of grad fraction^power."""
    powers = tl.arange(0, 4)[None, :]
    sums = tl.zeros((grad.shape[0], 4), tl.float32)
    for power in tl.static_range(4):
        sums = tl.where(powers == power, tl.sum(grad, 1, keep_dims=True), sums)
        grad *= fraction
    return sums


@triton.jit
def _add_runs(gradient, run, first, spot, sees, grad):
    """Gives the run that is still open.

    A row has one type, and its lags rise or fall, so its pieces come in runs. Each round takes the
    next run of every row. A run is added once, when it is over, however many tiles it spans.
    """
    # With its column in the high bits, a row's least entry holds the piece of its next pair.
    column = tl.arange(0, grad.shape[1])[None, :]
    waiting = tl.where(sees, (column << PIECE_BITS) | spot.piece, DONE)
    next_pair = tl.min(waiting, 1, keep_dims=True)
    while tl.min(next_pair) < DONE:
        in_run = ((waiting ^ next_pair) & PIECE_MASK) == 0  # the same piece
        sums = _sum_powers(tl.where(in_run, grad, 0.0), spot.fraction)
        has_more = next_pair < DONE
        piece = tl.where(has_more, first + (next_pair & PIECE_MASK), run.piece)
        is_over = piece != run.piece
        _close_run(gradient, run, is_over)
        run = Run(piece, tl.where(is_over, 0.0, run.sums) + tl.where(has_more, sums, 0.0))
        waiting = tl.where(in_run, DONE, waiting)
        next_pair = tl.min(waiting, 1, keep_dims=True)
    return run


@triton.jit
def add_tile(gradient, run, first, spot, sees, grad):
    """As `add_each`, for a near tile. `run` goes from `empty_run` through each tile to `finish`."""
    if gradient.scatter == RUNS:
        run = _add_runs(gradient, run, first, spot, sees, grad)
    else:
        add_each(gradient, first, spot, grad)
    return run


@triton.jit
def finish(gradient, run):
    if gradient.scatter == RUNS:
        _close_run(gradient, run, True)
