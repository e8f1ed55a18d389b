"""Lag-bias attention as its formula reads. It evaluates the bias itself for every pair."""

from collections.abc import Sequence

import torch
from torch import Tensor

from tppkernels.ops.attention import reference as plain
from tppkernels.ops.attention.inputs import Inputs
from tppkernels.ops.lag_table.phi import Phi, of_types


def lag_bias_attention(
    inputs: Inputs, key_types: Tensor, bias: Phi, is_silu: bool, others: Sequence[Tensor] = ()
) -> tuple[Tensor, Tensor]:
    """The result, and the log of its normaliser, which is 1 with SiLU.

    `others` are further terms of the scores, each [B, H or 1, Lq, Lk].
    """
    scores = plain.products(inputs) + of_types(bias, plain.lags(inputs).mT, key_types).mT
    for term in others:
        scores = scores + term.to(scores.dtype)
    if not is_silu:
        return plain.attend(inputs, scores)
    out = plain.weigh(inputs, torch.nn.functional.silu(scores))
    return out, scores.new_zeros(scores.shape[:3])
