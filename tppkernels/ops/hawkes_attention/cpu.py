"""Launches csrc/hawkes_attention."""

from typing import Any

import torch
from torch import Tensor

from tppkernels.ops.attention.cpu import arguments
from tppkernels.ops.attention.inputs import Inputs, Request
from tppkernels.ops.hawkes_attention import mlp
from tppkernels.ops.hawkes_attention.grid import CPU, Grid, check_layout, refine
from tppkernels.ops.hawkes_attention.table import table_of
from tppkernels.ops.native import machine, module, run_cpu, view


def begin(
    request: Request, types: Tensor | None, query_types: Tensor | None, phis: dict[str, Any]
) -> tuple[Any, tuple[Tensor, ...]]:
    """A direct call with its table in place, and the tensors that the table came from."""
    call = module("_cpu").HawkesCall(machine(), request, types, query_types)
    phi, signed = phis["phi"], not request.causal
    parameters = mlp.parameters_of(phi) if len(phis) == 1 else ()
    if parameters and phi.num_heads == request.q.shape[1]:

        def fit(grid: Grid) -> tuple[float, int]:
            return call.tabulate(parameters, mlp.inputs_on(grid, phi.log_lag), *grid[1:])

        refine(fit, call.max_lag, signed)
        return call, parameters
    table = table_of(phis, call.max_lag, signed, CPU)
    coefficients = table.coefficients.contiguous()
    call.use_table(coefficients, table.unit, table.octave_bits, table.signed)
    return call, (coefficients,)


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
