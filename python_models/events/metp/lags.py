"""METP's view of the covariates: a dominant period, and attention over lags at several strides."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from python_models.data.sequences import Array

EPSILON = 1e-9


def spectrum(series: list[Array], longest: int) -> Array:
    """At each period from 0 to `longest` steps, the DFT's amplitude, over standardised series [T, C].

    Periods under 2 steps, or that fit in no series twice, get 0.
    """
    power = np.zeros(longest + 1)
    for values in series:
        periods = np.arange(2, min(longest, len(values) // 2) + 1)
        # At exactly 1 / period, which an FFT's own frequencies would miss.
        for period in periods:
            whole = values[: len(values) // period * period]
            folded = (whole - whole.mean(0)).reshape(-1, period, values.shape[1]).sum(0)
            power[period] += (np.abs(np.fft.rfft(folded, axis=0)[1]) ** 2).sum() / len(whole)
    return np.sqrt(power / len(series))


def geometric_prior(decay: Tensor, lags: int) -> Tensor:
    """[...] -> [..., lags]: (1 - decay)^j decay, normalised, where j = 0 is the newest lag."""
    return (torch.log1p(-decay)[..., None] * torch.arange(lags, device=decay.device)).softmax(-1)


def symmetric_kl(p: Tensor, r: Tensor) -> Tensor:
    return ((p - r) * ((p + EPSILON).log() - (r + EPSILON).log())).sum(-1)


class ExpertOutput(NamedTuple):
    """What one expert makes of the covariates, at each time step."""

    z: Tensor  # [B, T, d]
    weights: Tensor  # [B, T, lags], newest first
    misalignment: Tensor  # [B, T]
    logit: Tensor  # [B, T], of an event in the step


Summary = ExpertOutput  # its name in version 0.2


class LagExpert(nn.Module):
    """One granularity. It reads `depth` periods back from every step, all steps at once."""

    def __init__(
        self, columns: int, width: int, period: int, depth: int, stride: int, attention: bool
    ) -> None:
        super().__init__()
        self.period = period
        self.depth = depth
        self.stride = stride
        self.lags = -(-period // stride)
        self.embedding = nn.Linear(depth * columns, width)
        self.label = nn.Linear(width, 1)
        self.attention = nn.Linear(width, 2 * width + 1) if attention else None
        if self.attention is not None:
            self.attention.weight.data.mul_(0.1)
            self.lag_bias = nn.Parameter(torch.zeros(self.lags))

    def forward(self, series: Tensor, steps: int) -> ExpertOutput:
        """series [B, T', C] -> its last `steps` steps. T' >= steps + depth * period + stride."""
        pooled = series.unfold(1, self.stride, 1).amax(-1)
        rows = steps + (self.lags - 1) * self.stride
        ends = (pooled.shape[1] - row * self.period for row in range(self.depth))
        by_period = torch.cat([pooled[:, end - rows : end] for end in ends], -1)
        u = nn.functional.gelu(self.embedding(by_period))
        if self.attention is None:
            weights = u.new_full((len(u), steps, self.lags), 1 / self.lags)
            misalignment = weights.new_zeros(weights.shape[:2])
        else:
            q, k, decay = self.attention(u).split([u.shape[-1], u.shape[-1], 1], -1)
            scores = self._scores(q[:, -steps:], k) / math.sqrt(u.shape[-1])
            weights = (scores + 4 * self.lag_bias).softmax(-1)
            decay = torch.sigmoid(decay[:, -steps:, 0] - 3).clamp(1e-6, 1 - 1e-6)
            misalignment = symmetric_kl(weights, geometric_prior(decay, self.lags))
        z = self._mix(weights, u)
        return ExpertOutput(z, weights, misalignment, self.label(z)[..., 0])

    # Both products run on blocks of steps against the rows that a block can reach: matrix products,
    # where a window for each step would copy the series once per lag.

    def _blocks(self, x: Tensor, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`x` in blocks of steps, the `rows` that each block reaches, and each lag's place in those."""
        extra = (self.lags - 1) * self.stride
        size = max(extra, 16)
        x, rows = (nn.functional.pad(part, (0, 0, 0, -x.shape[1] % size)) for part in (x, rows))
        newest = torch.arange(size, device=x.device)[:, None] + extra
        index = newest - self.stride * torch.arange(self.lags, device=x.device)
        blocks = x.unflatten(1, (-1, size))
        return blocks, rows.unfold(1, size + extra, size), index.expand(*blocks.shape[:2], -1, -1)

    def _scores(self, q: Tensor, k: Tensor) -> Tensor:
        blocks, windows, index = self._blocks(q, k)
        return (blocks @ windows).gather(3, index).flatten(1, 2)[:, : q.shape[1]]

    def _mix(self, weights: Tensor, u: Tensor) -> Tensor:
        blocks, windows, index = self._blocks(weights, u)
        band = blocks.new_zeros(*blocks.shape[:3], windows.shape[3]).scatter(3, index, blocks)
        return (band @ windows.mT).flatten(1, 2)[:, : weights.shape[1]]


class Mixture(nn.Module):
    """Mixes the finest expert with the `top` coarser ones that a gate ranks highest."""

    def __init__(self, experts: int, width: int, top: int) -> None:
        super().__init__()
        self.top = top
        self.gate = nn.Linear(experts * width, experts)

    def forward(self, z: Tensor) -> Tensor:
        """[B, T, E, d] -> shares [B, T, E]."""
        scores = self.gate(z.flatten(2))
        coarser = scores[..., 1:].topk(min(self.top, scores.shape[-1] - 1)).indices + 1
        chosen = nn.functional.pad(coarser, (1, 0))
        mask = torch.full_like(scores, -math.inf).scatter(-1, chosen, 0.0)
        return (scores + mask).softmax(-1)
