"""The base class of intensity models, and all else that a new event model builds on."""

import functools
import math
from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from python_models import devices
from python_models.data.sequences import EventBatch, Sequences, ranges
from python_models.data.statistics import EventStatistics
from python_models.events.event_model import (
    EventModel,
    EventSettings,
    Hindsight,
    Prediction,
    SettingsT,
    Step,
    TransformerSettings,
    of_type,
)
from python_models.events.laws.base import Law
from python_models.events.laws.panels import Panels
from python_models.events.parts.amounts import AmountEvents, Amounts
from python_models.events.parts.ending import Ending
from python_models.events.scope import Branches, Scope, Whole
from python_models.events.stepping import further_steps
from tppkernels.ops.runtime import checks

__all__ = [
    "EventModel",
    "EventSettings",
    "Hindsight",
    "IntensityModel",
    "Prediction",
    "Step",
    "TransformerSettings",
    "of_type",
]

MOST_AMOUNTS = 100_000  # on which their law is fitted


class ForecastWindow(NamedTuple):
    """A stretch after each history's last event, before which it stays silent. All are [B, 1]."""

    scope: Scope  # at that event
    law: Law
    start: Tensor
    limit: Tensor
    chance: Tensor  # of any event in it


class IntensityModel(EventModel[SettingsT]):
    """A model that gives the law of the next event after each event.

    A subclass sets `Settings` and defines `law`. The likelihood, predictions and roll-outs follow from
    that, and so do silence, endings and amounts. Where sequences can end, one ends at an event with
    learned odds. If it does not, the law holds.

    It is an `EventModel`, so it may also override `measure` and `floats_per_event`.

    Args:
        settings: An instance of the class's `Settings`. It is kept as `self.settings`.
        statistics: The `EventStatistics` of the training data. It is kept as `self.statistics`.

    Examples:
        A constant rate for each type:

        >>> from python_models.events.base import EventSettings, IntensityModel
        >>> from python_models.events.laws.families import ExpLinearLaw
        >>> class Poisson(IntensityModel):
        ...     Settings = EventSettings
        ...
        ...     def __init__(self, settings, statistics):
        ...         super().__init__(settings, statistics)
        ...         self.log_rates = torch.nn.Parameter(torch.zeros(statistics.num_types))
        ...
        ...     def law(self, scope):
        ...         base = self.log_rates.expand(*scope.types.shape, -1)
        ...         return ExpLinearLaw(base, torch.zeros_like(base))
        >>> models.register("poisson", Poisson)
        >>> log = models.simulate(sequences=20)
        >>> run = models.fit(log, model="poisson", epochs=4, settings={"learning_rate": 0.2})
        >>> round(run.model.log_rates.exp().sum().item())  # events in a mean gap
        1
    """

    heeds_silence = True
    ignored_options: ClassVar[tuple[str, ...]] = ("covariates",)

    def __init__(self, settings: SettingsT, statistics: EventStatistics) -> None:
        super().__init__(settings, statistics)
        odds = statistics.ending_odds
        self.ending = Ending(odds) if odds is not None and self.can_end else None
        bins = statistics.amounts
        self.amounts = None if bins is None else Amounts(bins, statistics)

    def law(self, scope: Scope) -> Law:
        """The law of the next event after each event of the scope, if the sequence goes on.

        Training, scores and roll-outs all call it. Whatever looks back in time must go through
        the scope.

        Args:
            scope: The events, `[B, N]`.

        Returns:
            A `Law` of the batch shape `[B, N]`, with time in mean gaps.

        Examples:
            >>> from python_models.events.scope import Whole
            >>> model = models.fit(models.simulate(sequences=20), model="rmtpp", epochs=1).model
            >>> times = torch.tensor([[0.0, 1.0, 3.0]], dtype=torch.float64)
            >>> scope = Whole(times, types=torch.tensor([[0, 1, 0]]), lengths=torch.tensor([3]))
            >>> gaps, types = model.law(scope).sample()
            >>> gaps.shape
            torch.Size([1, 3])
        """
        raise NotImplementedError

    def prepare(self, train: Sequences) -> None:
        """Sets starting values from the data. It is called once, before the first epoch.

        By default it does nothing. A model with a head should call the head's `prepare`.

        Args:
            train: The training sequences, in the data's unit. `train.gaps()` is a NumPy array of the
                gap before every scored event, and `train.types[train.scored()]` one of their types.

        Examples:
            >>> from python_models.events.baselines.rmtpp import RMTPP
            >>> class Telling(RMTPP):
            ...     def prepare(self, train):
            ...         super().prepare(train)
            ...         print(round(float(train.gaps().mean()) / self.statistics.mean_gap, 3))
            >>> models.register("telling", Telling)
            >>> run = models.fit(models.simulate(sequences=20), model="telling", epochs=1)
            1.0
        """

    @property
    def has_closed_counts(self) -> bool:
        """Whether `closed_counts` can stand in for drawn futures."""
        return False

    def closed_counts(self, window: ForecastWindow) -> Tensor:
        """The events expected in the window: [B, K] by type, or [B, 1] in all."""
        raise NotImplementedError

    @torch.no_grad()
    def fit_directly(self, seen: Sequences) -> None:
        if self.amounts is None or seen.features is None:
            return
        windows = self._windows_for_amounts(seen)
        events = ranges(windows.starts, windows.stops)
        is_first = events == np.repeat(windows.origins, windows.lengths)
        self.amounts.fit_usual(
            types=torch.tensor(seen.types[events].astype(np.int64), device=self.device),
            features=torch.tensor(seen.features[events], device=self.device),
            is_first=torch.tensor(is_first, device=self.device),
        )
        parts = []
        for batch in windows.batches(256):
            batch = batch.to(self.device)
            parts.append(self.amounts.next_events(self.scope(batch)).of(batch.scored))
        self.amounts.fit(AmountEvents.joined(parts))

    def _windows_for_amounts(self, seen: Sequences) -> Sequences:
        """A random choice that scores about `MOST_AMOUNTS` events, or all that there are."""
        windows = self.examples(seen)
        windows = windows[np.random.default_rng(0).permutation(len(windows))]
        scored_so_far = (windows.stops - windows.firsts).cumsum()
        return windows[: np.searchsorted(scored_so_far, MOST_AMOUNTS) + 1]

    def law_with_ending(self, scope: Scope) -> Law:
        law = self.law(scope)
        if self.ending is not None:
            law.ending = law.ending + self.ending(scope)
        return law

    def teacher(self, batch: EventBatch, scope: Whole | None = None) -> tuple[Law, Tensor, Tensor]:
        """The law after each event, and the gap and type [B, L] that followed.

        After a row's last event, the gap runs to the end of observation.
        """
        scope = scope or self.scope(batch)
        return self.law_with_ending(scope), self.waits(batch, scope), scope.types.roll(-1, 1)

    def _log_silence(self, law: Law, hazard: Tensor) -> Tensor:
        """The log chance of no event over this hazard, less that of the sequence going on."""
        if self.ending is None:
            return -hazard
        return torch.logaddexp(torch.as_tensor(law.ending), -hazard)

    def _terms(
        self, batch: EventBatch, law: Law, gaps: Tensor, types: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Log-likelihood terms [B, L] in model time, and log rates [B, L, K] at the true times."""
        log_rates, hazard = law.log_rates_and_integral(gaps)
        event = of_type(log_rates, types) - hazard
        terms = torch.where(batch.scored, event, self._log_silence(law, hazard))
        if batch.begins is not None:
            hazard_before = law.integral((batch.waited / self.statistics.mean_gap).float())
            terms = terms - self._log_silence(law, hazard_before)
        elif self.ending is not None:
            terms = terms - self._log_silence(law, torch.zeros_like(hazard))
        return torch.where(batch.exposed, terms, 0), log_rates

    def loss(self, batch: EventBatch) -> Tensor:
        """Minus the log-likelihood, in model time. Override it to add a term of your own.

        Args:
            batch: Training sequences.

        Returns:
            A scalar, summed over the scored events and silences. In training, it includes the
            law's `penalty`.

        Examples:
            >>> from python_models.events.baselines.rmtpp import RMTPP
            >>> class Flat(RMTPP):
            ...     def loss(self, batch):
            ...         return super().loss(batch) + 1e3 * batch.count * self.slope.square().sum()
            >>> models.register("flat", Flat)
            >>> run = models.fit(models.simulate(sequences=20), model="flat", epochs=1)
            >>> abs(run.model.slope.item()) < 0.02
            True
        """
        law, gaps, types = self.teacher(batch)
        terms, _ = self._terms(batch, law, gaps, types)
        loss = -terms.sum()
        if self.training and (torch.is_tensor(law.penalty) or law.penalty != 0):
            return loss + (law.penalty * batch.exposed).sum()
        return loss

    def _expectations(self, batch: EventBatch, law: Law) -> tuple[Tensor, Tensor]:
        unit = self.statistics.mean_gap
        gap_range = self.gap_range(batch)
        if gap_range is None:
            mean, probabilities = law.expectations(self.reach)
            return mean.double() * unit, probabilities
        panels = Panels(law.foreseen(), gap_range.start, gap_range.limit)
        mean = panels.mean(lambda gaps: batch.real_gaps(gaps * unit))
        return mean, panels.type_probabilities()

    def log_likelihoods(
        self, batch: EventBatch, law: Law, gaps: Tensor, types: Tensor
    ) -> tuple[Tensor, Tensor]:
        """From what `teacher` gives: the terms [B, L] in real time, and the log rates [B, L, K]."""
        terms, log_rates = self._terms(batch, law, gaps, types)
        arrivals = batch.calendar.to_real(batch.times.roll(-1, 1).double())
        to_real_time = batch.calendar.log_pace(arrivals) - math.log(self.statistics.mean_gap)
        return terms.double() + torch.where(batch.scored, to_real_time, 0), log_rates

    def predict(self, batch: EventBatch) -> Prediction:
        law, gaps, types = self.teacher(batch)
        terms, log_rates = self.log_likelihoods(batch, law, gaps, types)
        mean_gap, type_probabilities = self._expectations(batch, law)
        return Prediction(terms, mean_gap, type_probabilities, log_rates.argmax(-1))

    def hindsight(self, batch: EventBatch) -> Hindsight:
        law, gaps, _ = self.teacher(batch)
        log_rates, hazard = law.log_rates_and_integral(gaps)
        levels = -torch.expm1(-hazard)
        gap_range = self.gap_range(batch)
        if gap_range is not None:  # a gap outside it is not scored
            before = law.integral(gap_range.start.float())
            within = law.integral(gap_range.limit.float())
            levels = torch.expm1(before - hazard) / torch.expm1(before - within).clamp(max=-1e-30)
        return Hindsight(levels, log_rates.softmax(-1))

    def expected(self, batch: EventBatch) -> tuple[Tensor, Tensor]:
        """The mean gap and the type probabilities of `predict`, without the likelihood's cost."""
        return self._expectations(batch, self.law(self.scope(batch)))

    def gap_quantile(self, batch: EventBatch, level: float = 0.5) -> Tensor:
        """[B, L]: a quantile of the gap after each event, in the data's unit."""
        checks.number("level", level, 1e-6, 1 - 1e-6)
        law = self.law(self.scope(batch)).foreseen()
        gap_range = self.gap_range(batch)
        if gap_range is None:
            gaps = law.quantile(level, self.reach).double()
        else:
            gaps = Panels(law, gap_range.start, gap_range.limit).quantile(level)
        return batch.real_gaps(gaps[..., None] * self.statistics.mean_gap)[..., 0]

    def _draw(
        self, law: Law, silence: Tensor | None, may_end: bool, generator: torch.Generator | None
    ) -> tuple[Tensor, Tensor]:
        """One event of every future, given its silence so far. An end gives inf and -1."""
        if silence is None:
            gaps, types = law.sample(generator)
        else:
            gaps, types = law.sample_after(silence, generator)
        if not may_end:
            return gaps, types
        hazard = torch.zeros_like(gaps) if silence is None else law.integral(silence.float())
        uniform = torch.empty_like(gaps).uniform_(generator=generator)
        ended = (uniform < torch.sigmoid(law.ending + hazard)) | (gaps > self.statistics.never)
        return gaps.masked_fill(ended, math.inf), types.masked_fill(ended, -1)

    def branches(self, batch: EventBatch, samples: int, steps: int) -> Branches:
        """Futures of each history, which stand at its last event."""

        def encode(history: Scope) -> None:
            self.law(history)
            if self.amounts is not None:
                self.amounts.spending(history)

        return Branches.after(self.scope(batch, record=True), encode, samples, steps)

    def draw_step(
        self,
        branches: Branches,
        may_end: bool,
        generator: torch.Generator | None,
        silence: Tensor | None = None,
    ) -> Step:
        """Draws one more event of every future, and moves `branches` on to it.

        After the first step, it does not check values on a GPU, so that it never waits there.
        """
        with checks.trusting_gpu(branches.count > 1):
            gaps, types = self._draw(self.law_with_ending(branches), silence, may_end, generator)
            unit = devices.constant((self.statistics.mean_gap,), torch.float64, gaps.device)
            step = Step(gaps * unit, types)
            if self.amounts is not None:
                log_shares = self.amounts.log_shares(
                    self.amounts.spending(branches),
                    types.clamp(min=0),
                    torch.where(types < 0, 0, gaps),
                )
                step = step._replace(
                    amounts=self.amounts.draw(log_shares, generator),
                    mean_amounts=self.amounts.mean(log_shares),
                )
        branches.advance(gaps, types, self.features_ahead(branches.features, step.amounts))
        return step

    def generate(
        self, batch: EventBatch, samples: int, steps: int, generator: torch.Generator | None
    ) -> Iterator[Step]:
        branches = self.branches(batch, samples, steps)
        silence = self.silence_so_far(batch, samples)
        may_end = self.can_end and not batch.goes_on
        if steps > 0:
            yield self.draw_step(branches, may_end, generator, silence)
        draw = functools.partial(self.draw_step, branches, may_end, generator)
        yield from further_steps(self, branches, draw, steps - 1, generator)
