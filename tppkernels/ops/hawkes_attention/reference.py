"""Hawkes attention as its formula reads. It evaluates phi itself for every pair."""

from torch import Tensor

from tppkernels.ops.attention import reference as plain
from tppkernels.ops.attention.inputs import Inputs
from tppkernels.ops.lag_table.phi import Phi, of_types


def hawkes_attention(
    inputs: Inputs,
    query_types: Tensor,
    key_types: Tensor,
    phis: list[Phi],
    attn_mask: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """`phis` is one kernel, or one each for queries, keys and values."""
    lags = plain.lags(inputs)
    is_shared = len(phis) == 1
    query_phi = of_types(phis[0], lags, query_types)
    key_phi = of_types(phis[0] if is_shared else phis[1], lags.mT, key_types).mT
    value_phi = key_phi if is_shared else of_types(phis[2], lags.mT, key_types).mT
    scores = plain.products(inputs) * query_phi * key_phi
    if attn_mask is not None:
        scores = scores + attn_mask
    return plain.attend(inputs, scores, weight=value_phi)
