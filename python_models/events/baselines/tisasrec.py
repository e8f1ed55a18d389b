"""TiSASRec (Li, Wang and McAuley, 2020): self-attention that knows the interval between two events."""

import math

import torch
from pydantic import Field
from torch import Tensor, nn

from python_models.blocks import Transformer, sinusoids
from python_models.data.statistics import EventStatistics
from python_models.events.baselines.encoded import EncodedModel, EncodedSettings
from python_models.events.scope import Scope
from python_models.settings import AttentionSizes, Count, Fraction
from tppkernels.layers.projections import Projections


class IntervalSizes(AttentionSizes):
    dropout: Fraction = 0.1
    interval: float = Field(0.25, gt=0)  # in mean gaps. Lags are rounded to it
    intervals: int = Field(64, ge=1, le=4096)  # the most. Longer lags count as this many


class TiSASRecSettings(IntervalSizes, EncodedSettings):
    epochs: Count = 20
    context: int = Field(256, ge=4, le=1024)  # it holds a number for each pair of events


class IntervalAttention(Projections):
    """Each rounded lag has a learned vector that adds to the key, and one that adds to the value."""

    def __init__(self, sizes: IntervalSizes) -> None:
        super().__init__(sizes.d_model, sizes.heads, head_dim=None, dropout=0.0, bias=True)
        self.sizes = sizes
        shape = (sizes.heads, sizes.intervals + 1, sizes.d_model // sizes.heads)
        self.lag_keys = nn.Parameter(0.1 * torch.randn(shape))
        self.lag_values = nn.Parameter(0.1 * torch.randn(shape))

    def _intervals(self, query_times: Tensor, key_times: Tensor) -> Tensor:
        """[R, N] and [R, L] -> [R, 1, N, L]"""
        lags = query_times[:, None, :, None] - key_times[:, None, None, :]
        return (lags / self.sizes.interval).round().clamp(0, self.sizes.intervals).long()

    def forward(self, x: Tensor, scope: Scope) -> Tensor:
        q, k, v = self.split(x)
        keys = scope.remember(self, k, v)
        k, v, seen, _ = scope.in_view(keys)
        rows, queries, _ = seen.shape
        # To [rows, H, queries, D]. In a roll-out, each future is a row, with keys of its own.
        q = q.transpose(1, 2).reshape(rows, queries, self.num_heads, -1).transpose(1, 2)
        q = q / math.sqrt(q.shape[-1])
        intervals = self._intervals(scope.times.reshape(rows, queries), scope.times_in_view(keys))
        intervals = intervals.expand(-1, self.num_heads, -1, -1)

        by_interval = q @ self.lag_keys.mT
        scores = q @ k.mT + by_interval.gather(-1, intervals)
        weights = scores.masked_fill(~seen[:, None], -math.inf).softmax(-1)
        interval_weights = torch.zeros_like(by_interval).scatter_add(-1, intervals, weights)
        return self.merge(weights @ v + interval_weights @ self.lag_values).view_as(x)


class TiSASRecEncoder(nn.Module):
    def __init__(self, sizes: IntervalSizes) -> None:
        super().__init__()
        layers = [IntervalAttention(sizes) for _ in range(sizes.layers)]
        self.blocks = Transformer(layers, sizes.d_model, sizes.d_hidden, sizes.dropout)

    def forward(self, x: Tensor, scope: Scope) -> Tensor:
        x = x + sinusoids(scope.positions, x.shape[-1])
        return self.blocks(x, lambda layer, x: layer(x, scope))


class TiSASRec(EncodedModel):
    Settings = TiSASRecSettings

    def __init__(self, settings: TiSASRecSettings, statistics: EventStatistics) -> None:
        super().__init__(settings, statistics, TiSASRecEncoder(settings))

    @property
    def floats_per_event(self) -> int:
        return max(self.statistics.num_types, 4 * self.settings.d_model)
