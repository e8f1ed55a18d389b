"""Launches csrc/hawkes_attention."""

from typing import Any

import torch
from torch import Tensor

from tppkernels.ops.attention.cpu import arguments
from tppkernels.ops.attention.inputs import Inputs
from tppkernels.ops.hawkes_attention.table import check_layout
from tppkernels.ops.native import run_cpu, view


def _run(
    kernel: str,
    common: dict[str, Any],
    grad_table: Tensor | None,
    table: Tensor,
    query_types: Tensor,
    key_types: Tensor,
    unit: float,
    octave_bits: int,
    signed: bool,
) -> None:
    check_layout(table, unit, octave_bits, signed)
    kernels, _, types, pieces, _ = table.shape
    shape = (kernels, common["heads"], types, pieces, 4)
    table = table.contiguous()
    batch = common["batch"]
    run_cpu(
        kernel,
        **common,
        table=view("table", table, torch.float32, *shape),
        grad_table=None if grad_table is None else view("grad", grad_table, torch.float32, *shape),
        query_types=view("query_types", query_types, torch.int32, batch, common["queries"]),
        key_types=view("key_types", key_types, torch.int32, batch, common["keys"]),
        kernels=kernels,
        types=types,
        pieces=pieces,
        unit=unit,
        octave_bits=octave_bits,
        is_signed=signed,
    )


def forward(inputs: Inputs, out: Tensor, log_normalizer: Tensor, *own: Any) -> None:
    _run("hawkes_attention_forward", arguments(inputs, out, log_normalizer), None, *own)


def backward(
    inputs: Inputs,
    out: Tensor,
    log_normalizer: Tensor,
    grad_out: Tensor,
    grads: list[Tensor],
    *own: Any,
) -> None:
    common = arguments(inputs, out, log_normalizer, grad_out, grads)
    _run("hawkes_attention_backward", common, grads[3], *own)
