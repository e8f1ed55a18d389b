"""Hawkes Attention for series: an encoder with separate query, key and value kernels (Eq. 18)."""

from typing import Literal

import torch
from torch import Tensor, nn

import tppkernels as tk
from python_models import notes
from python_models.blocks import Transformer, start_small
from python_models.data.series.dataset import SeriesData, SeriesStatistics
from python_models.fused import Dropout
from python_models.series.base import SeriesModel, SeriesSettings, Window
from python_models.settings import AttentionSizes, Depth, Fraction, Width


class HawkesSeriesSettings(AttentionSizes, SeriesSettings):
    d_model: Width = 16
    layers: Depth = 1
    dropout: Fraction = 0.2
    phi_width: Width = 4
    phi_depth: Depth = 2
    patch: Width = 8  # rows in a token
    # "apart": each target is a sequence, with kernels of its own. "mixed": a token holds all columns.
    channels: Literal["apart", "mixed"] = "apart"


class HawkesSeries(SeriesModel):
    Settings = HawkesSeriesSettings

    def __init__(self, settings: HawkesSeriesSettings, statistics: SeriesStatistics) -> None:
        super().__init__(settings, statistics)
        width = settings.d_model
        num_targets = len(statistics.targets)
        self.apart = settings.channels == "apart" and not statistics.classes
        self.patch = min(settings.patch, statistics.lookback)
        self.tokens = statistics.lookback // self.patch
        num_types = num_targets if self.apart else 1
        columns_in_token = 1 if self.apart else len(statistics.mean)
        targets_in_sequence = 1 if self.apart else num_targets
        layers = [
            tk.HawkesAttention(
                width,
                settings.heads,
                num_types,
                causal=False,
                separate_kernels=True,
                phi_width=settings.phi_width,
                phi_depth=settings.phi_depth,
            )
            for _ in range(settings.layers)
        ]
        self.embedding = nn.Linear(2 * self.patch * columns_in_token, width)
        self.encoder = Transformer(layers, width, settings.d_hidden, settings.dropout)
        self.dropout = Dropout(settings.dropout)
        outputs = statistics.classes or statistics.horizon * targets_in_sequence
        self.out = start_small(nn.Linear(self.tokens * width, outputs))

    @classmethod
    def measure(cls, data: SeriesData, settings: HawkesSeriesSettings) -> SeriesStatistics:
        statistics = data.statistics()
        unused = [x for n, x in enumerate(data.columns) if n not in statistics.targets]
        if unused and settings.channels == "apart" and not statistics.classes:
            notes.remark(
                "hawkes-series forecasts each target from its own past, and makes no use of the "
                f"other columns or `features` {unused[:10]}. With the setting channels=mixed it does"
            )
        return statistics

    def network(self, window: Window) -> Tensor:
        targets = self.target_columns
        batch = len(window.values)
        rows = self.tokens * self.patch
        x = torch.stack([window.values, ~window.present], -1)[:, -rows:]
        # A token has the time of its last row, counted in patches.
        times = window.times[:, -rows:][:, self.patch - 1 :: self.patch] / self.patch
        amplitude = window.values.square().mean(1, keepdim=True).add(1e-2).sqrt()
        if not self.statistics.classes:
            x[..., 0] /= amplitude
        types = None
        if self.apart:
            x = x[:, :, targets].transpose(1, 2).flatten(0, 1)
            times = times.repeat_interleave(len(targets), 0)
            target_numbers = torch.arange(len(targets), device=x.device).repeat(batch)
            types = target_numbers[:, None].expand_as(times)
        timeline = window.timeline(times, types, num_types=len(targets) if self.apart else 1)
        tokens = self.embedding(x.reshape(len(x), self.tokens, -1))
        hidden = self.encoder(tokens, lambda layer, x: layer(x, timeline))
        out = self.out(self.dropout(hidden.flatten(1)))
        if self.statistics.classes:
            return out
        return out.view(batch, len(targets), -1).mT * amplitude[..., targets]
