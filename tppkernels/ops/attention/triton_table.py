"""Hands a table to a Triton policy, and gathers its gradient."""

import contextlib
from collections.abc import Iterator

import torch
from torch import Tensor

from tppkernels.ops.attention.inputs import Launch, Operands
from tppkernels.ops.attention.triton import dense
from tppkernels.ops.lag_table.knots import check_layout
from tppkernels.ops.lag_table.table import TableOperands
from tppkernels.ops.lag_table.triton_lookup import Table, Types

# Limits on the copies of the table's gradient.
MOST_COPIES = 256
MOST_FLOATS = 2**23


@contextlib.contextmanager
def opened(work: Launch[Operands], given: TableOperands) -> Iterator[Table]:
    """The table as a policy reads it. After a backward pass, its gradient is in `work.grads`."""
    check_layout(given.table, given.unit, given.octave_bits, given.signed)
    if given.table.numel() >= 2**31:
        raise ValueError(f"table {list(given.table.shape)} is too large for 32-bit offsets")
    q = work.inputs.q
    heads = q.shape[1]
    kernels, _, types, pieces, _ = given.table.shape
    coefficients = dense("table", given.table, q, torch.float32, kernels, heads, types, pieces, 4)
    copies = 1
    grads = coefficients  # the forward pass writes none
    if work.grad_out is not None:
        room = min(max(MOST_FLOATS // coefficients.numel(), 1), MOST_COPIES)
        copies = 1 << (room.bit_length() - 1)
        grads = coefficients.new_zeros(coefficients.numel() // 4, copies, 4)
    pieces_per_side = pieces // 2 if given.signed else pieces
    yield Table(
        coefficients,
        heads,
        types,
        pieces,
        per_unit=1 / given.unit,
        fraction_bits=23 - given.octave_bits,
        pieces_per_side=pieces_per_side,
        first_negative=pieces - pieces_per_side,
        grads=grads,
        copies=copies,
    )
    if work.grad_out is not None:
        work.grads[3].copy_(grads.sum(1).view_as(coefficients))


def types_of(types: Tensor, events: Tensor) -> Types:
    """The types of `events`, which are q or k."""
    batch, _, length, _ = events.shape
    return Types(dense("types", types, events, torch.int32, batch, length), length)
