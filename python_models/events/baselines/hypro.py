"""HYPRO (Xue, Shi, Zhang and Mei, 2022): an energy on whole futures reweights a base model's."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from pydantic import Field
from torch import Tensor, nn

from python_models.blocks import feed_forward, start_small
from python_models.data.sequences import EventBatch
from python_models.data.statistics import EventStatistics
from python_models.events.base import Step, TransformerSettings
from python_models.events.baselines.reranking import Drafts, RerankingModel
from python_models.events.hawkes_attention.model import HawkesAttentionModel
from python_models.events.hawkes_attention.settings import (
    HawkesAttentionSettings,
    HawkesAttentionStatistics,
)
from python_models.events.parts.cuts import Cuts
from python_models.events.parts.history_gru import HistoryGRU
from python_models.events.scope import Whole
from python_models.settings import Fraction


class HYPROSettings(TransformerSettings):
    length: int = Field(20, ge=1, le=512)  # the events in a future that has an energy
    noise_samples: int = Field(5, ge=1, le=64)  # against each true future, in training
    proposals: int = Field(4, ge=1, le=64)  # that the base model draws for each future kept
    first_stage: Fraction = 0.6  # the share of the epochs in which the base model learns alone


class Energy(nn.Module):
    """A sum over a future's events, so that each of its beginnings has an energy too."""

    def __init__(self, statistics: EventStatistics, width: int, hidden: int) -> None:
        super().__init__()
        self.reader = HistoryGRU(statistics, width)
        self.of_event = feed_forward(2 * width, hidden, 1)
        start_small(self.of_event[-1])  # type: ignore[arg-type]

    def forward(self, scope: Whole, last: Tensor, futures: Drafts) -> Tensor:
        """[B, S, N]: of the first 1, 2, ... events of futures that follow the events `last` [B]."""
        batch, samples, _ = futures.gaps.shape
        history = self.reader(scope)[torch.arange(batch, device=last.device), last]
        history = history.repeat_interleave(samples, 0)
        states = self.reader.onward(
            history, futures.gaps.flatten(0, 1), futures.types.flatten(0, 1)
        )
        both = torch.cat([states, history[:, None].expand_as(states)], -1)
        return self.of_event(both).view_as(futures.gaps).cumsum(-1)


class HYPRO(RerankingModel[HYPROSettings]):
    """p(future) is proportional to the base model's, times exp(-energy)."""

    Settings = HYPROSettings
    sampling_settings = ("proposals",)

    def __init__(self, settings: HYPROSettings, statistics: EventStatistics) -> None:
        shared = settings.model_dump(include=set(TransformerSettings.model_fields))
        base = HawkesAttentionModel(
            HawkesAttentionSettings(**shared, d_rnn=0),
            HawkesAttentionStatistics(**statistics.model_dump()),
        )
        super().__init__(settings, statistics, base)
        self.span = settings.length
        self.energy = Energy(statistics, settings.d_model, settings.d_hidden)
        self.trains_energy = True

    def begin_epoch(self, epoch: int) -> bool:
        self.trains_energy = epoch >= int(self.settings.first_stage * self.settings.epochs)
        return self.trains_energy

    def _contrastive_loss(self, batch: EventBatch) -> Tensor:
        """Of telling the true future from the base model's, after one random event of each row."""
        length = self.settings.length
        scope = self.scope(batch)
        cuts = Cuts.draw(batch, 1)
        truth = cuts.following(scope, length)
        history = replace(batch, lengths=cuts.last + 1)
        noise = self.drafts(history, self.settings.noise_samples, length, None)
        # The base model draws no unknown type, which would give the truth away.
        types = truth.types.clamp(max=self.statistics.num_types - 1)
        futures = Drafts(
            gaps=torch.cat([truth.gaps[:, None], noise.gaps], 1),
            types=torch.cat([types[:, None], noise.types], 1),
        )
        log_weights = -self.energy(scope, cuts.last, futures)
        of_truth = log_weights[:, 0]
        surprise = log_weights.logsumexp(1) - of_truth
        return ((surprise * truth.real).mean(1) * cuts.weights).sum()

    def loss(self, batch: EventBatch) -> Tensor:
        loss = self.base.loss(batch)
        return loss + self._contrastive_loss(batch) if self.trains_energy else loss

    def generate(
        self, batch: EventBatch, samples: int, steps: int, generator: torch.Generator | None
    ) -> Iterator[Step]:
        drafts = self.drafts(batch, samples * self.settings.proposals, steps, generator)
        energies = self.energy(self.scope(batch), batch.lengths - 1, drafts)[..., -1]
        weights = (-energies).softmax(1)
        # NaN is left to show in the gaps. In `multinomial` it would end all work on a GPU.
        chances = weights.nan_to_num(1)
        kept = torch.multinomial(chances, samples, replacement=True, generator=generator)
        gaps, types = (x.take_along_dim(kept[..., None], 1) for x in drafts)
        gaps = gaps.masked_fill(weights[:, :1, None].isnan(), torch.nan)
        yield from self.as_steps(gaps, types)
