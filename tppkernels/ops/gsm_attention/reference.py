"""GSM attention as its formula reads."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from tppkernels.ops.attention import reference as plain
from tppkernels.ops.attention.inputs import Inputs

VANISHED = 2.0**-90  # in product mode a smaller |g| counts as 0, well before float32 underflows


class Spectrum(NamedTuple):
    """The parameters at each position, [B, L, M] each."""

    frequency: Tensor
    lengthscale: Tensor
    weight: Tensor

    def phase(self, times: Tensor) -> Tensor:
        """2 pi mu t. Whole turns go in float64, so that large times keep their phase."""
        turns = (self.frequency * times.double()[..., None]).frac()
        return turns.to(self.frequency.dtype) * (2 * math.pi)


def kernel(query_times: Tensor, queries: Spectrum, key_times: Tensor, keys: Spectrum) -> Tensor:
    """g, [B, Lq, Lk]."""
    _, l_i, a_i = (x[:, :, None] for x in queries)
    _, l_j, a_j = (x[:, None] for x in keys)
    lag = (query_times[:, :, None] - key_times[:, None]).to(l_i.dtype)[..., None]
    width = torch.hypot(l_i, l_j)
    gibbs = (2 * (l_i / width) * (l_j / width)).sqrt() * torch.exp(
        -((lag.abs().minimum(40 * width) / width) ** 2)
    )
    wave = torch.cos(queries.phase(query_times)[:, :, None] - keys.phase(key_times)[:, None])
    return (a_i * a_j * gibbs * wave).sum(-1)


def gsm_attention(
    inputs: Inputs, queries: Spectrum, keys: Spectrum, bias: bool
) -> tuple[Tensor, Tensor]:
    g = kernel(inputs.query_times, queries, inputs.key_times, keys)[:, None]
    if bias:
        return plain.attend(inputs, plain.products(inputs) + g)
    g = torch.where(g.abs() >= VANISHED, g, 0)
    size = torch.where(g == 0, 1, g.abs())
    return plain.attend(inputs, plain.products(inputs) + size.log(), g.sign(), g.sign().abs())
