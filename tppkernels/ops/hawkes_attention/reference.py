"""Hawkes attention as its formula reads. It evaluates phi itself for every pair."""

import torch
from torch import Tensor

from tppkernels.ops.attention import reference as plain
from tppkernels.ops.attention.inputs import Inputs
from tppkernels.ops.hawkes_attention.phi import Phi, evaluate


def _of_types(phi: Phi, lags: Tensor, types: Tensor) -> Tensor:
    """phi[types[b, i]](lags[b, i, j]) as [B, H, i, j]."""
    rows, types = lags.flatten(0, 1), types.flatten().long()
    if hasattr(phi, "of_types"):  # saves evaluating all K kernels to keep one
        values = phi.of_types(rows, types)
    else:
        values = evaluate(phi, rows.flatten()).unflatten(2, rows.shape)
        values = values[:, types, torch.arange(len(types), device=types.device)]
    return values.unflatten(1, lags.shape[:2]).transpose(0, 1)


def hawkes_attention(
    inputs: Inputs, query_types: Tensor, key_types: Tensor, phis: dict[str, Phi]
) -> tuple[Tensor, Tensor]:
    lags = plain.lags(inputs)
    query = _of_types(phis["phi"], lags, query_types)
    key = _of_types(phis.get("key_phi", phis["phi"]), lags.mT, key_types).mT
    value = _of_types(phis["value_phi"], lags.mT, key_types).mT if "value_phi" in phis else key
    return plain.attend(inputs, plain.products(inputs) * query * key, value)
