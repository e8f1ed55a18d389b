"""What a law says of the events that came: their likelihood, and how well it foresaw them."""

import math

import torch
from torch import Tensor

from python_models.data.sequences import EventBatch
from python_models.data.statistics import EventStatistics
from python_models.events.censored_gaps import CensoredGaps, observable_range
from python_models.events.laws.censored import CensoredLaw
from python_models.events.laws.panels import Panels
from python_models.events.outputs import Hindsight, Prediction
from python_models.events.scope import Whole
from tppkernels.ops.runtime import checks


class Scorer:
    """The law after each event of a batch, beside what followed. At [b, i] is event i + 1."""

    def __init__(
        self, censored: CensoredLaw, batch: EventBatch, scope: Whole, statistics: EventStatistics
    ) -> None:
        self.censored = censored
        self.law = censored.law
        self.batch = batch
        self.scope = scope
        self.statistics = statistics
        self.gaps = CensoredGaps.of(batch, scope)
        # The log rates [B, L, K] at the end of each gap, and their integral [B, L] over it.
        self.log_rates, self.hazard = censored.log_rates_and_hazard(self.gaps.lengths)

    def log_likelihoods_in_model_time(self) -> Tensor:
        return self.censored.log_likelihood(self.gaps, self.log_rates, self.hazard)

    def loss(self, with_penalty: bool) -> Tensor:
        loss = -self.log_likelihoods_in_model_time().sum()
        penalty = self.law.penalty
        if with_penalty and (torch.is_tensor(penalty) or penalty != 0):
            return loss + (penalty * self.gaps.counted).sum()
        return loss

    def log_likelihoods(self) -> Tensor:
        """[B, L] float64, in real time and the data's unit."""
        clock = self.batch.clock
        arrivals = clock.to_real(self.batch.times.roll(-1, 1).double())
        to_real_time = clock.log_pace(arrivals) - math.log(self.statistics.mean_gap)
        terms = self.log_likelihoods_in_model_time().double()
        return terms + torch.where(self.gaps.came, to_real_time, 0)

    def in_real_time(self, gaps: Tensor) -> Tensor:
        """[B, L, Q]: how long these gaps after each event are, in the data's unit."""
        return self.batch.real_gaps(gaps * self.statistics.mean_gap)

    def _observable_panels(self) -> Panels | None:
        gap_range = observable_range(self.batch, self.statistics)
        return None if gap_range is None else self.censored.panels(*gap_range)

    def prediction(self) -> Prediction:
        panels = self._observable_panels()
        if panels is None:
            mean, type_probabilities = self.law.expectations(self.statistics.quadrature_limit)
            mean_gap = mean.double() * self.statistics.mean_gap
        else:
            mean_gap = panels.mean(self.in_real_time)
            type_probabilities = panels.type_probabilities()
        return Prediction(
            log_likelihood=self.log_likelihoods(),
            mean_gap=mean_gap,
            type_probabilities=type_probabilities,
            type_given_time=self.log_rates.argmax(-1),
        )

    def gap_quantile(self, level: float) -> Tensor:
        """[B, L]: a quantile of the gap after each event, in the data's unit."""
        checks.number("level", level, 1e-6, 1 - 1e-6)
        panels = self._observable_panels()
        if panels is None:
            gaps = self.law.foreseen().quantile(level, self.statistics.quadrature_limit).double()
        else:
            gaps = panels.quantile(level)
        return self.in_real_time(gaps[..., None])[..., 0]

    def gap_levels(self) -> Tensor:
        """[B, L] float64: the chance of a gap no longer than the true one, among those observable."""
        hazard = self.hazard.double()
        gap_range = observable_range(self.batch, self.statistics)
        if gap_range is None:
            return -torch.expm1(-hazard)
        before = self.censored.hazard(gap_range.start.float()).double()
        within = self.censored.hazard(gap_range.limit.float()).double()
        return torch.expm1(before - hazard) / torch.expm1(before - within).clamp(max=-1e-30)

    def hindsight(self) -> Hindsight:
        return Hindsight(self.gap_levels().float(), self.log_rates.softmax(-1))
