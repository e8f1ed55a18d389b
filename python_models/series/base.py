"""The base class of series models: scaling, missing values, the linear path and the loss."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from python_models.data.series.dataset import SeriesBatch, SeriesStatistics, Windows
from python_models.graphs.inputs import bounds_for
from python_models.model import Model
from python_models.settings import Count, LearningRate, TrainingSettings
from tppkernels.ops.runtime import checks
from tppkernels.ops.timeline.layout import Events
from tppkernels.ops.timeline.timeline import Timeline, unchecked_timeline

RIDGE_PENALTY = 1e-3  # per row of the regression


class SeriesSettings(TrainingSettings):
    epochs: Count = 10
    patience: Count = 4
    learning_rate: LearningRate = 2e-3
    epoch_windows: Count = 8192  # drawn anew for each epoch
    linear_path: bool = True  # the network corrects a linear forecast, which starts as ridge's


class Window(NamedTuple):
    """What a network sees. Values are standardised; times are in steps from the training start."""

    values: Tensor  # [B, L, C], less the level; 0 where missing
    present: Tensor  # [B, L, C]
    level: Tensor  # [B, 1, C]: the window's mean, or 0 in a classification
    times: Tensor  # [B, L] float64
    future_times: Tensor  # [B, H]
    longest_span: float | None = None  # of the times, if they have been checked

    def timeline(self, times: Tensor, types: Tensor | None = None, num_types: int = 1) -> Timeline:
        """Of some of its times, which may be shifted or scaled down."""
        span = self.longest_span
        if span is None:
            return Timeline(times, types)
        return unchecked_timeline(Events(times, types), bounds_for(span, num_types - 1))


def solve_ridge(batches: Iterable[tuple[Tensor, Tensor]]) -> Tensor:
    """The map from rows of x to rows of y, over batches (x, y)."""
    xx = xy = torch.zeros(())
    for x, y in batches:
        penalty = RIDGE_PENALTY * len(x) * torch.eye(x.shape[1]).to(x)
        xx = xx + x.T @ x + penalty
        xy = xy + x.T @ y
    return torch.linalg.solve(xx, xy)


class SeriesModel(Model):
    """Forecasts or classifies a window of a series. A subclass defines `network`."""

    Statistics = SeriesStatistics
    statistics: SeriesStatistics
    mean: Tensor
    scale: Tensor
    target_columns: Tensor

    def __init__(self, settings: SeriesSettings, statistics: SeriesStatistics) -> None:
        super().__init__(settings, statistics)
        for name in ("mean", "scale"):
            by_column = torch.tensor(getattr(statistics, name), dtype=torch.float64)
            self.register_buffer(name, by_column, persistent=False)
        targets = torch.tensor(statistics.targets, dtype=torch.int64)
        self.register_buffer("target_columns", targets, persistent=False)
        self.linear = None
        if settings.linear_path and not statistics.classes:
            self.linear = nn.Parameter(torch.zeros(statistics.lookback, statistics.horizon))

    def examples(self, split: Windows) -> Windows:
        return replace(split, most=self.settings.epoch_windows)

    def undecayed(self) -> list[nn.Parameter]:
        linear_path = [] if self.linear is None else [self.linear]
        return super().undecayed() + linear_path

    def window(self, batch: SeriesBatch) -> Window:
        statistics = self.statistics
        values = ((batch.past - self.mean) / self.scale).float()
        present = batch.past.isfinite()
        level = values.nanmean(1, keepdim=True).nan_to_num()
        if statistics.classes:
            level = torch.zeros_like(level)
        return Window(
            values=torch.where(present, values - level, 0),
            present=present,
            level=level,
            times=(batch.past_times - statistics.origin) / statistics.step,
            future_times=(batch.future_times - statistics.origin) / statistics.step,
            longest_span=batch.longest_span / statistics.step if batch.is_checked else None,
        )

    def check_batch(self, batch: SeriesBatch) -> None:
        checks.clean_times("times", torch.cat([batch.past_times, batch.future_times], 1), None)

    def truth(self, batch: SeriesBatch) -> Tensor:
        """The future of the targets: standardised, and NaN where missing."""
        targets = self.target_columns
        return ((batch.future - self.mean[targets]) / self.scale[targets]).float()

    def ridge(self, train: Windows) -> Tensor:
        """[L, H]: one map for all targets, on the window less its mean."""
        targets = self.statistics.targets

        def pair(batch: SeriesBatch) -> tuple[Tensor, Tensor]:
            window = self.window(batch)
            y = (self.truth(batch) - window.level[..., targets]).nan_to_num()
            x = window.values[..., targets]
            return x.mT.flatten(0, 1).double(), y.mT.flatten(0, 1).double()

        batches = (train[rows].batch().to(self.device) for rows in train.plan(512))
        return solve_ridge(map(pair, batches)).float()

    def prepare(self, train: Windows) -> None:
        if self.linear is not None:
            self.linear.data.copy_(self.ridge(train))

    def network(self, window: Window) -> Tensor:
        """[B, H, targets] less the level, or logits [B, classes]."""
        raise NotImplementedError

    def forward(self, batch: SeriesBatch) -> Tensor:
        """The standardised forecast [B, H, targets], or logits [B, classes]."""
        window = self.window(batch)
        targets = self.target_columns
        out = self.network(window)
        if self.linear is not None:
            out = out + (window.values[..., targets].mT @ self.linear).mT
        return out if self.statistics.classes else out + window.level[..., targets]

    def loss(self, batch: SeriesBatch) -> Tensor:
        if self.statistics.classes:
            return nn.functional.cross_entropy(self(batch), batch.future, reduction="sum")
        truth = self.truth(batch)
        errors = (self(batch) - truth.nan_to_num()) * truth.isfinite()
        return errors.square().sum()
