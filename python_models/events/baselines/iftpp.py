"""Intensity-free learning (Shchur, Bilos and Gunnemann, 2020): a log-normal mixture of gaps."""

from typing import Literal

import torch
from torch import nn

from python_models.data.sequences import EventBatch, Sequences
from python_models.data.statistics import EventStatistics
from python_models.events.base import EventSettings, IntensityModel, Prediction
from python_models.events.laws.base import Law
from python_models.events.laws.mixture import LogNormalMixture
from python_models.events.parts.embedding import EventEmbedding
from python_models.events.parts.starting_values import start_at, type_shares
from python_models.events.scope import Scope
from python_models.settings import Width


class IFTPPSettings(EventSettings):
    d_model: Width = 32
    components: Width = 16
    point: Literal["mean", "median"] = "mean"  # the predicted gap that `rmse` scores


class IFTPP(IntensityModel[IFTPPSettings]):
    Settings = IFTPPSettings
    sampling_settings = ("point",)

    def __init__(self, settings: IFTPPSettings, statistics: EventStatistics) -> None:
        super().__init__(settings, statistics)
        width = settings.d_model
        # Shorter gaps, ties among them, share one flat density: no spike at zero can win.
        self.floor = statistics.resolution / statistics.mean_gap / 2
        self.embedding = EventEmbedding(statistics, width)
        self.gap = nn.Linear(1, width)
        self.rnn = nn.GRU(width, width, batch_first=True)
        self.mixture = nn.Linear(width, 3 * settings.components)
        self.types = nn.Linear(width, statistics.num_types)

    def prepare(self, train: Sequences) -> None:
        gaps = torch.tensor(train.gaps()[:100_000]) / self.statistics.mean_gap
        log_gaps = gaps.clamp(min=self.floor).log()
        count = self.settings.components
        means = log_gaps.quantile((torch.arange(count).double() + 0.5) / count)
        spread = (log_gaps.std(correction=0) / count**0.5).clamp(min=0.06).log()
        start_at(self.mixture, torch.cat([torch.zeros(count), means, spread.expand(count)]))
        start_at(self.types, type_shares(train, self.statistics.num_types).log())

    def law(self, scope: Scope) -> Law:
        log_gaps = torch.where(scope.gaps < 0, 1, scope.gaps).clamp(min=self.floor).log()
        hidden = scope.recur(self.rnn, self.embedding(scope) + self.gap(log_gaps[..., None] / 4))
        weights, means, spreads = self.mixture(hidden).chunk(3, -1)
        return LogNormalMixture(
            log_weights=weights.log_softmax(-1),
            means=means,
            spreads=spreads.clamp(-3, 1.5).exp(),
            log_mix=self.types(hidden).log_softmax(-1),
            floor=self.floor,
        )

    def predict(self, batch: EventBatch) -> Prediction:
        scorer = self.scorer(batch)
        guess = scorer.prediction()
        if self.settings.point == "median":
            return guess._replace(mean_gap=scorer.gap_quantile(0.5))
        return guess
