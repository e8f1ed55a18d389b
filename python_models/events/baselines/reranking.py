"""Models that draw futures from a base model of their own, and then rerank or revise them as wholes."""

from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from python_models.data.events.dataset import EventData
from python_models.data.sequences import EventBatch, Sequences
from python_models.data.statistics import EventStatistics
from python_models.events.base import (
    EventModel,
    Hindsight,
    IntensityModel,
    Prediction,
)
from python_models.events.outputs import GAP_LEVEL_METRICS, LIKELIHOOD_METRICS
from python_models.events.settings import SettingsT

NOT_THE_BASE = "its futures are revised, and no longer follow the base model's law"


class Drafts(NamedTuple):
    """Futures from the base model, [B, S, N]."""

    gaps: Tensor  # in mean gaps
    types: Tensor


class RerankingModel(EventModel[SettingsT]):
    """Both parts learn in one fit. The next event alone is predicted by the base model."""

    unavailable: ClassVar = dict.fromkeys((*LIKELIHOOD_METRICS, *GAP_LEVEL_METRICS), NOT_THE_BASE)

    def __init__(
        self, settings: SettingsT, statistics: EventStatistics, base: IntensityModel
    ) -> None:
        super().__init__(settings, statistics)
        self.base = base

    @classmethod
    def measure(cls, data: EventData, settings: SettingsT) -> EventStatistics:
        return data.statistics().model_copy(update={"silence": None})

    def examples(self, split: Sequences) -> Sequences:
        return super().examples(split.without_silence())

    def prepare(self, train: Sequences) -> None:
        self.base.prepare(train.without_silence())

    def predict(self, batch: EventBatch) -> Prediction:
        return self.base.predict(batch)._replace(log_likelihood=None)

    def hindsight(self, batch: EventBatch) -> Hindsight:
        return self.base.hindsight(batch)._replace(gap_levels=None)

    @torch.no_grad()
    def drafts(
        self, batch: EventBatch, samples: int, steps: int, generator: torch.Generator | None
    ) -> Drafts:
        self.base.eval()
        drawn = list(self.base.generate(batch.without_silence(), samples, steps, generator))
        self.base.train(self.training)
        gaps = torch.stack([step.gaps for step in drawn], -1) / self.statistics.mean_gap
        types = torch.stack([step.types for step in drawn], -1)
        # A rate may die out. That future's next event then comes as late as any can.
        gaps = gaps.clamp(max=self.statistics.quadrature_limit)
        return Drafts(gaps.float(), types.clamp(min=0))
