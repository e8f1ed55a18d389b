"""Launches Hawkes attention on Triton."""

from typing import Any

import torch
from torch import Tensor

from tppkernels.ops.attention import triton as loops
from tppkernels.ops.attention.inputs import Inputs
from tppkernels.ops.hawkes_attention import triton_policy as policy
from tppkernels.ops.hawkes_attention.grid import check_layout

MAX_COPIES, COPY_FLOATS = 256, 2**23  # of the table's gradient


def _arguments(
    inputs: Inputs,
    sums: Tensor | None,
    table: Tensor,
    query_types: Tensor,
    key_types: Tensor,
    unit: float,
    octave_bits: int,
    signed: bool,
) -> tuple[loops.Policy, tuple[Any, ...]]:
    check_layout(table, unit, octave_bits, signed)
    if table.numel() >= 2**31:
        raise ValueError(f"table {list(table.shape)} is too large for 32-bit offsets")
    q, (kernels, _, types, pieces, _) = inputs.q, table.shape
    table = loops.dense("table", table, q, torch.float32, kernels, q.shape[1], types, pieces, 4)
    sides = [
        (loops.dense("types", x, q, torch.int32, len(q), count), count)
        for x, count in ((query_types, q.shape[2]), (key_types, inputs.k.shape[2]))
    ]
    side, gradient = pieces // (1 + signed), (table, 1) if sums is None else (sums, sums.shape[1])
    own = (
        table,
        *gradient,
        *sides,
        (q.shape[1], types, pieces),
        (1 / unit, 23 - octave_bits, side, side * signed),
    )
    return loops.Policy(policy.terms, policy.backward, policy.finish, kernels == 3), own


def forward(inputs: Inputs, out: Tensor, log_normalizer: Tensor, *own: Any) -> None:
    loops.forward(inputs, out, log_normalizer, *_arguments(inputs, None, *own))


def backward(
    inputs: Inputs,
    out: Tensor,
    log_normalizer: Tensor,
    grad_out: Tensor,
    grads: list[Tensor],
    *own: Any,
) -> None:
    table = grads[3]
    copies = 1 << (min(max(COPY_FLOATS // table.numel(), 1), MAX_COPIES).bit_length() - 1)
    sums = table.new_zeros(table.numel() // 4, copies, 4)
    loops.backward(
        inputs, out, log_normalizer, grad_out, grads, *_arguments(inputs, sums, *own), sums=1
    )
    table.copy_(sums.sum(1).view_as(table))
