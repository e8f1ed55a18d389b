"""Hands a table to a Triton policy, and gathers its gradient."""

import math
from collections.abc import Callable
from typing import cast

import torch
import triton.language as tl
from torch import Tensor

from tppkernels.ops.attention.inputs import QKV, Launch, Operands
from tppkernels.ops.lag_table.knots import check_layout
from tppkernels.ops.lag_table.smoothness import (
    WINDOWS_PER_OCTAVE,
    checks_per_window,
    octaves_of,
    wide_tolerance_of,
)
from tppkernels.ops.lag_table.table import TableOperands
from tppkernels.ops.lag_table.triton_gradient import (
    EXPONENTS_PER_BIN,
    FLOAT32_SHIFT,
    Gradient,
)
from tppkernels.ops.lag_table.triton_lookup import Table
from tppkernels.ops.lag_table.triton_smoothness import find_rough_windows
from tppkernels.ops.runtime import precision
from tppkernels.ops.triton_loops import hardware, programs, tuning
from tppkernels.ops.triton_loops import launch as loops
from tppkernels.ops.triton_loops.segments import Smoothness

# Limits on the copies of the table's gradient.
MOST_COPIES = 32
MOST_FLOATS = 2**21
BINS = 256 // EXPONENTS_PER_BIN.value
PIECE_BYTES = 16  # which are loaded at once


def table_for(operands: TableOperands, q: Tensor) -> Table:
    """The table as a policy reads it."""
    check_layout(operands.table, operands.unit, operands.octave_bits, operands.signed)
    if operands.table.numel() >= 2**31:
        raise ValueError(f"table {list(operands.table.shape)} is too large for 32-bit offsets")
    heads = q.shape[1]
    kernels, _, types, pieces, _ = operands.table.shape
    coefficients = programs.dense(
        "table", operands.table, q, torch.float32, kernels, heads, types, pieces, 4
    )
    if coefficients.data_ptr() % PIECE_BYTES:
        coefficients = coefficients.clone()
    pieces_per_side = pieces // 2 if operands.signed else pieces
    return Table(
        coefficients,
        heads,
        types,
        type_bytes=PIECE_BYTES * pieces,
        per_unit=1 / operands.unit,
        per_octave=2.0**operands.octave_bits,
        fraction_bits=23 - operands.octave_bits,
        largest=_just_before(pieces_per_side, operands.octave_bits),
        is_signed=programs.constant(operands.signed),
        has_ptx=programs.constant(hardware.of(q.device).is_nvidia),
        has_tf32=programs.constant(hardware.of(q.device).has_tf32),
        far_dtype=programs.constant(_far_dtype(q.dtype)),
    )


def _far_dtype(dtype: torch.dtype) -> tl.dtype:
    if dtype.itemsize > 2 or precision.is_wrong_in_interpreter(torch.bfloat16):
        return tl.float32
    return tl.float16 if dtype is torch.float16 else tl.bfloat16


def _just_before(piece: int, octave_bits: int) -> float:
    """The float32 under the 1 + |lag| / unit at which `piece` starts."""
    octave, last = divmod(piece - 1, 2**octave_bits)
    return math.ldexp(1 + (last + 1) / 2**octave_bits - 2**-23, octave)


def smoothness_of(operands: TableOperands, q: Tensor, reads_query_types: bool = True) -> Smoothness:
    """As `smoothness.rough_windows`."""
    table = table_for(operands, q)
    kernels, heads, types, pieces, _ = operands.table.shape
    sides = 2 if operands.signed else 1
    octaves = octaves_of(pieces // sides, operands.octave_bits)
    wide_tolerance = wide_tolerance_of(q.dtype)
    widths = 1 if wide_tolerance is None else 2
    rough = q.new_empty(widths, sides, octaves, WINDOWS_PER_OCTAVE, dtype=torch.int8)
    reach = operands.reach
    programs.run(
        find_rough_windows,
        rough.numel(),
        q.device,
        table=table,
        networks=kernels * heads * types,
        octaves=octaves,
        narrow_checks=checks_per_window(operands.octave_bits),
        wide_checks=checks_per_window(operands.octave_bits, is_wide=True),
        reach=None if reach is None else programs.dense("reach", reach, q, torch.float64),
        tolerance=operands.far_tolerance,
        wide_tolerance=wide_tolerance or 0.0,
        rough=rough,
        **hardware.of(q.device).compiler_options(),
    )
    return Smoothness(
        rough.view(torch.int32),
        octaves,
        operands.unit,
        table.is_signed,
        has_wide_windows=programs.constant(wide_tolerance is not None),
        reads_query_types=programs.constant(reads_query_types),
    )


def launch(
    work: Launch[Operands],
    policy: Callable[[Operands, Tensor, Tensor, Gradient | None], loops.Policy],
    reads_query_types: bool,
) -> None:
    """Runs a pass of an attention over a table. Its gradient holds that of any other operand too."""
    operands = work.operands
    q = work.inputs.q
    k = work.inputs.k
    table_operands = cast(TableOperands, operands)
    grads = work.grads[QKV:]
    gradient = None
    if work.grad_out is not None:
        gradient = _empty_gradient(q, pieces=math.ceil(sum([x.numel() for x in grads]) / 4))
    smoothness = None
    if table_operands.far_tolerance > 0 and tuning.is_long(q, k):
        smoothness = smoothness_of(table_operands, q, reads_query_types)
    full_policy = policy(operands, q, k, gradient)._replace(
        variant=table_operands.signed,
        smoothness=smoothness,
        shared_sums=None if gradient is None else gradient.sums,
    )
    loops.launch(work, full_policy)
    if gradient is None:
        return
    if len(grads) == 1:
        _gather(gradient, into=grads[0])
        return
    totals = grads[0].new_empty(gradient.sums[0].numel())
    _gather(gradient, into=totals)
    for grad in grads:
        grad.copy_(totals[: grad.numel()].view_as(grad))
        totals = totals[grad.numel() :]


def _empty_gradient(like: Tensor, pieces: int) -> Gradient:
    slot_bytes = PIECE_BYTES * pieces
    if torch.are_deterministic_algorithms_enabled():
        sums = like.new_empty(BINS, pieces, 4, dtype=torch.int64)
        return Gradient(sums, BINS, slot_bytes, adds_vectors=programs.constant(False))
    copies_that_fit = MOST_FLOATS // max(4 * pieces, 1)
    most_copies = min(max(copies_that_fit, 1), MOST_COPIES)
    copies = 1 << (most_copies.bit_length() - 1)  # rounded down to a power of two
    sums = like.new_empty(copies, pieces, 4, dtype=torch.float32)
    adds_vectors = programs.constant(hardware.of(like.device).has_vector_atomics)
    return Gradient(sums, copies, slot_bytes, adds_vectors)


def _gather(gradient: Gradient, into: Tensor) -> None:
    """Adds up the partial sums."""
    sums = gradient.sums
    if sums.is_floating_point():
        torch.sum(sums, 0, out=into.view(-1, 4))
        return
    total = sums.new_zeros(sums.shape[1:], dtype=torch.float64)
    for slot, slot_sums in enumerate(sums):
        total.add_(slot_sums, alpha=2.0 ** (EXPONENTS_PER_BIN.value * slot - FLOAT32_SHIFT))
    into.copy_(total.view_as(into))


def types_of(types: Tensor, events: Tensor) -> Tensor:
    """The types of `events`, which are q or k."""
    batch, _, length, _ = events.shape
    dtype = torch.int64 if types.dtype is torch.int64 else torch.int32
    return programs.dense("types", types, events, dtype, batch, length)
