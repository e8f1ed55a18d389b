"""The steps of plain attention, which the reference of every attention shares."""

import math

import torch
from torch import Tensor

from tppkernels.ops.attention.dropout import dropout
from tppkernels.ops.attention.inputs import Inputs


def compute_dtype(inputs: Inputs) -> torch.dtype:
    return torch.promote_types(inputs.q.dtype, torch.float32)


def pair_mask(inputs: Inputs) -> Tensor:
    """[B, Lq, Lk], true where the query sees the key."""
    key = torch.arange(inputs.k.shape[2], device=inputs.k.device)
    first = inputs.ranges[..., :1]
    end = inputs.ranges[..., 1:]
    return (first <= key) & (key < end)


def lags(inputs: Inputs) -> Tensor:
    """[B, Lq, Lk]: query time less key time, and 0 for masked pairs."""
    lag = inputs.query_times[:, :, None] - inputs.key_times[:, None, :]
    return torch.where(pair_mask(inputs), lag, 0).to(compute_dtype(inputs))


def _for_each_head(inputs: Inputs, x: Tensor) -> Tensor:
    """k or v as [B, H, Lk, D], with 0 where no query looks, since padding may hold NaN."""
    is_seen = pair_mask(inputs).any(1)[:, None, :, None]
    x = torch.where(is_seen, x.to(compute_dtype(inputs)), 0)
    return x.repeat_interleave(inputs.q.shape[1] // x.shape[1], 1)


def products(inputs: Inputs) -> Tensor:
    """[B, H, Lq, Lk]: scale * q . k, whatever lies in the padding."""
    sees_any = pair_mask(inputs).any(2)[:, None, :, None]
    q = torch.where(sees_any, inputs.q.to(compute_dtype(inputs)), 0)
    return inputs.scale * q @ _for_each_head(inputs, inputs.k).mT


def weigh(inputs: Inputs, weights: Tensor) -> Tensor:
    """sum_j weight v_j over the visible keys, after dropout."""
    weights = torch.where(pair_mask(inputs)[:, None], weights, 0)
    return dropout(weights, inputs.dropout_p, inputs.seed) @ _for_each_head(inputs, inputs.v)


def attend(
    inputs: Inputs, scores: Tensor, weight: Tensor | float = 1.0, mass: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """sum_j e^score weight v_j / sum_j e^score mass, or 0; and the log of that denominator."""
    mask = pair_mask(inputs)[:, None]
    has_mass = mask if mass is None else mask & (mass != 0)
    shift = torch.where(has_mass, scores.detach(), -math.inf).logsumexp(-1, keepdim=True)
    shift = torch.where(shift == -math.inf, 0, shift)
    # A pair without mass may lie far above the shift; its weight is 0, but 0 * inf is not.
    e = torch.where(mask, (scores - shift).clamp(max=60), -math.inf).exp()
    total = (e if mass is None else e * mass).sum(-1, keepdim=True)
    # The division comes last. Inductor 2.13 mixes up the rows of e / total on a CPU (pytorch#185702).
    summed = weigh(inputs, e * weight)
    out = torch.where(total == 0, 0, summed / torch.where(total == 0, 1, total))
    log_normalizer = shift + total.detach().log()
    return out, log_normalizer[..., 0]
