"""Dual-TPP (Deshpande et al., 2021): RMTPP's futures, fitted to a second model's counts per bin."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from pydantic import Field
from torch import Tensor, nn

from python_models.blocks import feed_forward, start_small
from python_models.data.sequences import EventBatch, Sequences
from python_models.data.statistics import EventStatistics
from python_models.events.base import Step
from python_models.events.baselines.reranking import RerankingModel
from python_models.events.baselines.rmtpp import RMTPP, RMTPPSettings
from python_models.events.scope import Whole
from python_models.settings import Width

TINY = 1e-6  # in mean gaps


class DualTPPSettings(RMTPPSettings):
    d_hidden: Width = 32
    bin_width: float = Field(5.0, gt=0, le=1000)  # in mean gaps
    bins_ahead: int = Field(4, ge=1, le=64)
    bins_back: int = Field(8, ge=1, le=256)
    length: int = Field(32, ge=2, le=512)  # the events that are drawn and fitted at once


class Bins(NamedTuple):
    """[B, L, bins]: on one side of each event."""

    counts: Tensor
    watched: Tensor  # the share of each bin that lies within the row


class CountLaw(NamedTuple):
    """A negative binomial."""

    mean: Tensor
    shape: Tensor

    def log_chance(self, counts: Tensor) -> Tensor:
        logits = (self.mean / self.shape + TINY**2).log()
        law = torch.distributions.NegativeBinomial(self.shape, logits=logits, validate_args=False)
        return law.log_prob(counts)


class CountModel(nn.Module):
    """From the counts in the bins before an event to the law of those after it."""

    def __init__(self, settings: DualTPPSettings) -> None:
        super().__init__()
        self.settings = settings
        self.network = feed_forward(
            2 * settings.bins_back, settings.d_hidden, 2 * settings.bins_ahead
        )
        start_small(self.network[-1])  # type: ignore[arg-type]

    def _bins(self, scope: Whole, count: int, direction: int) -> Bins:
        """Bins after each event if `direction` is 1, and before it if that is -1."""
        width = direction * self.settings.bin_width
        times = scope.times[..., None]
        edges = times + width * torch.arange(1, count + 1, device=times.device)
        places = torch.searchsorted(scope.times, edges.flatten(1)).view_as(edges)
        # The event itself counts on neither side.
        first_places = scope.positions[..., None] + (1 if direction > 0 else 0)
        places = torch.cat([first_places, places], -1).minimum(scope.lengths[:, None, None])
        within = torch.cat([times, edges], -1).clamp(times[:, :1], times[:, -1:])
        return Bins(places.diff().abs().float(), (within.diff() / width).float())

    def forward(self, scope: Whole) -> CountLaw:
        """[B, L, bins_ahead]"""
        past = self._bins(scope, self.settings.bins_back, -1)
        usual = self.settings.bin_width
        excess = torch.log((past.counts + 1) / (usual * past.watched + 1))
        log_mean, log_shape = self.network(torch.cat([excess, past.watched], -1)).chunk(2, -1)
        return CountLaw(usual * log_mean.clamp(-10, 10).exp(), 8 * log_shape.clamp(-8, 5).exp())

    def loss(self, scope: Whole, scored: Tensor) -> Tensor:
        """A bin that the row's end cuts short expects that much less."""
        truth = self._bins(scope, self.settings.bins_ahead, 1)
        law = self(scope)
        terms = law._replace(mean=law.mean * truth.watched).log_chance(truth.counts)
        return -torch.where(scored[..., None] & (truth.watched > 0), terms, 0).mean(-1).sum()


class DualTPP(RerankingModel[DualTPPSettings]):
    Settings = DualTPPSettings
    spread: Tensor  # the variance of the training gaps, in mean gaps squared

    def __init__(self, settings: DualTPPSettings, statistics: EventStatistics) -> None:
        super().__init__(settings, statistics, RMTPP(settings, statistics))
        self.span = settings.length
        self.counts = CountModel(settings)
        self.register_buffer("spread", torch.ones(()))

    def prepare(self, train: Sequences) -> None:
        super().prepare(train)
        self.spread.fill_(max((train.gaps() / self.statistics.mean_gap).var(), 1e-3))

    def loss(self, batch: EventBatch) -> Tensor:
        return self.base.loss(batch) + self.counts.loss(self.scope(batch), batch.scored)

    def _fit_bin(self, times: Tensor, start: float, law: CountLaw, draws: Tensor) -> Tensor:
        """Stretches the events [B, S, N] from `start` on, so that the bin holds a drawn count.

        A count's chance is the count model's, times that of the stretch that it needs, for gaps
        that are normal around the drafted ones. `draws` [B, S, N + 1] are exponential.
        """
        width = self.settings.bin_width
        since = (times - start).clamp(min=0)
        # The bin ends in the gap before some event, or after them all.
        low = nn.functional.pad(since, (1, 0))
        high = nn.functional.pad(since, (0, 1), value=torch.inf)
        # The stretch that fills the bin: its own width, or else up to the middle of that gap.
        fits = (low <= width) & (width < high)
        lengths = torch.where(fits, width, (low + high) / 2)
        is_possible = (high > low) & lengths.isfinite()
        lengths = torch.where(is_possible, lengths, width).clamp(min=TINY)
        counts = (low > 0).cumsum(-1).float()  # of the events that the bin would then hold
        # Gaps that add up to some length have a variance of `spread` times that length.
        cost = (lengths - width).square() / (2 * self.spread * lengths.clamp(min=width))
        scores = law.log_chance(counts) - cost - draws.log()  # the highest is a Gumbel-max draw
        chosen = scores.masked_fill(~is_possible, -torch.inf).argmax(-1, keepdim=True)
        # Drafts that stop within the bin cannot tell how full it is.
        length = torch.where(since[..., -1:] > width, lengths.gather(-1, chosen), width)
        inside = since.minimum(length)
        return times + inside * (width / length - 1)

    def generate(
        self, batch: EventBatch, samples: int, steps: int, generator: torch.Generator | None
    ) -> Iterator[Step]:
        drafts = self.drafts(batch, samples, self.span, generator)
        rows = torch.arange(len(batch), device=self.device)
        last = batch.lengths - 1
        laws = self.counts(self.scope(batch))
        times = drafts.gaps.double().cumsum(-1)
        for number in range(self.settings.bins_ahead):
            place = rows, last, number, None, None
            law = CountLaw(laws.mean[place], laws.shape[place])
            draws = times.new_empty(len(batch), samples, self.span + 1)
            draws.exponential_(generator=generator)
            times = self._fit_bin(times, number * self.settings.bin_width, law, draws)
        gaps = times.diff(prepend=torch.zeros_like(times[..., :1])).clamp(min=0)
        yield from self.as_steps(gaps[..., :steps], drafts.types[..., :steps])
