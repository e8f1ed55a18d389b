"""The plain attention that both references are written on."""

import math

import torch
from torch import Tensor

from tppkernels.ops import checks
from tppkernels.ops.attention.dropout import dropout
from tppkernels.ops.attention.inputs import Inputs


def compute_dtype(inputs: Inputs) -> torch.dtype:
    return torch.promote_types(inputs.q.dtype, torch.float32)


def pair_mask(inputs: Inputs) -> Tensor:
    """[B, Lq, Lk], true where the query sees the key."""
    return checks.present(inputs.visible, inputs.k.shape[2])


def lags(inputs: Inputs) -> Tensor:
    """[B, Lq, Lk]: query time less key time, and 0 for masked pairs."""
    lag = inputs.query_times[:, :, None] - inputs.key_times[:, None, :]
    return torch.where(pair_mask(inputs), lag, 0).to(compute_dtype(inputs))


def products(inputs: Inputs) -> Tensor:
    """[B, H, Lq, Lk]: scale * q . k, whatever lies in the padding."""
    mask, dtype = pair_mask(inputs), compute_dtype(inputs)
    q = torch.where(mask.any(2)[:, None, :, None], inputs.q.to(dtype), 0)
    k = torch.where(mask.any(1)[:, None, :, None], inputs.k.to(dtype), 0)
    return inputs.scale * q @ k.mT


def attend(
    inputs: Inputs, scores: Tensor, weight: Tensor | float = 1.0, mass: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """sum_j e^score weight v_j / sum_j e^score mass, or 0; and the log of that denominator."""
    mask = pair_mask(inputs)[:, None]
    counted = mask if mass is None else mask & (mass != 0)
    shift = torch.where(counted, scores.detach(), -math.inf).logsumexp(-1, keepdim=True)
    shift = torch.where(shift == -math.inf, 0, shift)
    # A pair without mass may lie far above the shift; its weight is 0, but 0 * inf is not.
    e = torch.where(mask, (scores - shift).clamp(max=60), -math.inf).exp()
    total = (e if mass is None else e * mass).sum(-1, keepdim=True)
    p = torch.where(total == 0, 0, e / torch.where(total == 0, 1, total))
    v = torch.where(mask.any(2)[..., None], inputs.v.to(scores.dtype), 0)
    out = dropout(p * weight, inputs.dropout_p, inputs.seed) @ v
    return out, (shift + total.detach().log())[..., 0]
