"""Launches csrc/gsm_attention."""

from typing import Any

import torch
from torch import Tensor

from tppkernels.ops.attention.cpu import arguments
from tppkernels.ops.attention.inputs import Inputs, Request
from tppkernels.ops.native import machine, module, run_cpu, view


def begin(request: Request, spectra: tuple[Any, ...], bias: bool) -> tuple[Any, tuple[Tensor, ...]]:
    """A direct call, and its learned tensors."""
    return module("_cpu").GsmCall(machine(), request, spectra, bias), spectra


def _run(
    kernel: str,
    common: dict[str, Any],
    grads: list[Tensor],
    queries: Tensor,
    keys: Tensor,
    bias: bool,
) -> None:
    components = queries.shape[-1] // 3
    names = ("query_features", "key_features", "grad_query_features", "grad_key_features")
    for name, x in zip(names, (queries, keys, *grads), strict=False):
        length = common["queries" if "query" in name else "keys"]
        common[name] = view(name, x, torch.float32, common["batch"], length, 3 * components)
    run_cpu(kernel, **common, components=components, is_bias=bias)


def forward(inputs: Inputs, out: Tensor, log_normalizer: Tensor, *own: Any) -> None:
    _run("gsm_attention_forward", arguments(inputs, out, log_normalizer), [], *own)


def backward(
    inputs: Inputs,
    out: Tensor,
    log_normalizer: Tensor,
    grad_out: Tensor,
    grads: list[Tensor],
    *own: Any,
) -> None:
    _run(
        "gsm_attention_backward",
        arguments(inputs, out, log_normalizer, grad_out, grads),
        grads[3:],
        *own,
    )
