"""The base classes of event models: units, likelihood and next-event predictions."""

import math
from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import torch
from pydantic import Field
from torch import Tensor

from python_models.data.sequences import EventBatch, Sequences
from python_models.data.statistics import EventStatistics
from python_models.events.laws.base import Law
from python_models.events.laws.panels import Panels
from python_models.events.parts.ending import Ending
from python_models.events.scope import Background, Branches, Scope, Whole
from python_models.model import Model
from python_models.settings import Depth, Fraction, TrainingSettings, Width
from tppkernels.ops import checks

HISTORY_EVENTS = 2**16  # that a roll-out encodes at once


class EventSettings(TrainingSettings):
    context: int = Field(256, ge=4, le=65536)  # the most events that the model sees at once
    endings: bool = True  # whether a sequence can end, if the training data shows that some do


class TransformerSettings(EventSettings):
    d_model: Width = 32
    d_hidden: Width = 64
    layers: Depth = 2
    heads: Depth = 2
    dropout: Fraction = 0.1


class Prediction(NamedTuple):
    """At [b, i]: event i + 1 as seen from event i, in the data's time unit. None: not available."""

    log_likelihood: Tensor | None  # [B, L]; at a row's last event, that of no event until `ends`
    mean_gap: Tensor  # [B, L], in real time; where silence is scored, given that the event is seen
    type_probabilities: Tensor  # [B, L, K]
    type_given_time: Tensor | None  # [B, L]


class Step(NamedTuple):
    """One more event of every future, [B, S], in the data's time unit."""

    gaps: Tensor  # float64; inf ends that future
    types: Tensor
    surprise: Tensor | None = None  # -log probability per token, if futures are to be weighted


class GapRange(NamedTuple):
    """[B, L], in model time: the gaps at which the event after each could have been scored."""

    start: Tensor
    limit: Tensor


def of_type(log_rates: Tensor, types: Tensor) -> Tensor:
    """[..., K], [...] -> [...]. An event of the unknown type K is scored by its time alone."""
    unknown = types == log_rates.shape[-1]
    chosen = log_rates.gather(-1, types.masked_fill(unknown, 0)[..., None])[..., 0]
    return torch.where(unknown, log_rates.logsumexp(-1), chosen) if unknown.any() else chosen


class EventModel(Model):
    """Inside a model, time is in mean training gaps since each row's first event."""

    Statistics: ClassVar[type[EventStatistics]] = EventStatistics
    statistics: EventStatistics

    # The most steps that one call of `generate` is asked for. A future that goes on after them
    # becomes a history of its own.
    span = 64
    heeds_silence: ClassVar[bool] = False  # whether `loss` and `generate` use a batch's `ends`

    @property
    def recalled_types(self) -> list[int]:
        """The types whose last event the model wants to know of, however long ago it was."""
        return []

    @property
    def can_end(self) -> bool:
        return self.settings.endings and self.statistics.ending_odds is not None

    def examples(self, split: Sequences) -> Sequences:
        return split.windows(self.settings.context).recalling(self.recalled_types)

    def histories(self, sequences: Sequences) -> Sequences:
        """What the model sees of each sequence when it forecasts."""
        return sequences.last(self.settings.context).recalling(self.recalled_types)

    def histories_at_once(self, batch: EventBatch) -> int:
        """How many of these rows one call of `generate` may be given."""
        return max(HISTORY_EVENTS // batch.times.shape[1], 1)

    @property
    def floats_per_event(self) -> int:
        """About how wide a prediction is. Wider models are given smaller batches."""
        return self.statistics.num_types

    @property
    def reach(self) -> float:
        """Where quadrature over the gap stops."""
        return max(8 * self.statistics.max_gap / self.statistics.mean_gap, 64)

    def scope(self, batch: EventBatch, record: bool = False) -> Whole:
        """The batch in model time, with its last event repeated over whatever the padding held."""
        checks.within("lengths", batch.lengths, 1, batch.times.shape[1], "must be from 1 to L")
        steps = torch.arange(batch.times.shape[1], device=batch.times.device)
        index = torch.minimum(steps, batch.lengths[:, None] - 1)
        times = checks.clean_times("times", batch.times.gather(1, index), None)
        types, known = batch.types.gather(1, index), self.statistics.num_types
        checks.within("types", types, 0, known, f"must be between 0 and {known}")
        features = batch.features
        if features is not None:
            features = features.take_along_dim(index[..., None], 1)
        times = (times - times[:, :1]) / self.statistics.mean_gap
        return Whole(times, types, batch.lengths, features, record, self._background(batch))

    def _background(self, batch: EventBatch) -> Background:
        first, unit = batch.times[:, :1].double(), self.statistics.mean_gap
        skipped = torch.zeros_like(batch.lengths) if batch.skipped is None else batch.skipped
        opened = first if batch.opened is None else batch.opened[:, None]
        return Background(
            skipped=skipped[:, None],
            age=(first - opened) / unit,
            recalled=None if batch.recalled is None else (batch.recalled - first) / unit,
            first_time=first,
            unit=unit,
            calendar=batch.calendar,
        )

    def waits(self, batch: EventBatch, scope: Whole) -> Tensor:
        """[B, L]: the gap after each event. After a row's last, it is the silence until its end."""
        gaps = torch.nn.functional.pad(scope.gaps[:, 1:], (0, 1))
        if batch.ends is None:
            return gaps
        checks.finite("ends less the last event's time", batch.silence, low=0)
        silence = (batch.silence / self.statistics.mean_gap).float()
        return gaps.scatter(1, batch.lengths[:, None] - 1, silence)

    def gap_range(self, batch: EventBatch) -> GapRange | None:
        """What predictions are conditioned on, or None if they are the law's own.

        The mean gap of a sequence that can end is infinite. Given that the event comes before the
        end of observation, it is not.
        """
        censored = self.statistics.silence is not None and batch.watched is not None
        if not censored and batch.calendar.flat:
            return None
        unit = self.statistics.mean_gap
        start = batch.waited / unit
        limit = start + max(self.reach, self.statistics.never)
        if censored and batch.watched is not None:
            limit = limit.fmin((batch.watched[:, None] - batch.times) / unit)
        return GapRange(start, limit.maximum(start))

    def silence_so_far(self, batch: EventBatch, samples: int) -> Tensor | None:
        """[B, S], in model time: how long each history has been silent. None if none has."""
        silence = batch.silence / self.statistics.mean_gap
        return silence.expand(-1, samples) if silence.any() else None

    def predict(self, batch: EventBatch) -> Prediction:
        raise NotImplementedError

    def generate(
        self, batch: EventBatch, samples: int, steps: int, generator: torch.Generator | None
    ) -> Iterator[Step]:
        """Yields up to `steps` events of `samples` futures of each history.

        The first gap counts from the history's last event.
        """
        raise NotImplementedError


class IntensityModel(EventModel):
    """A model that gives the law of the next event after each event. It need define `law` alone.

    Where sequences can end, one ends at an event with learned odds. If not, the law holds.
    """

    heeds_silence = True

    def __init__(self, settings: EventSettings, statistics: EventStatistics) -> None:
        super().__init__(settings, statistics)
        odds = statistics.ending_odds
        self.ending = Ending(odds) if odds is not None and self.can_end else None

    def law(self, scope: Scope) -> Law:
        raise NotImplementedError

    def _law_with_ending(self, scope: Scope) -> Law:
        law = self.law(scope)
        if self.ending is not None:
            law.ending = law.ending + self.ending(scope)
        return law

    def teacher(self, batch: EventBatch, scope: Whole | None = None) -> tuple[Law, Tensor, Tensor]:
        """The law after each event, and the gap and type [B, L] that followed.

        After a row's last event, the gap runs to the end of observation.
        """
        scope = scope or self.scope(batch)
        return self._law_with_ending(scope), self.waits(batch, scope), scope.types.roll(-1, 1)

    def _log_silence(self, law: Law, hazard: Tensor) -> Tensor:
        """The log chance of no event over this hazard, less that of the sequence going on."""
        if self.ending is None:
            return -hazard
        return torch.logaddexp(torch.as_tensor(law.ending), -hazard)

    def _terms(
        self, batch: EventBatch, law: Law, gaps: Tensor, types: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Log-likelihood terms [B, L] in model time, and log rates [B, L, K] at the true times."""
        log_rates = law.log_rates(gaps[..., None])[:, :, 0]
        hazard = law.integral(gaps)
        event = of_type(log_rates, types) - hazard
        terms = torch.where(batch.scored, event, self._log_silence(law, hazard))
        hazard_before = torch.zeros_like(hazard)
        if batch.begins is not None:
            hazard_before = law.integral((batch.waited / self.statistics.mean_gap).float())
        terms = terms - self._log_silence(law, hazard_before)
        return torch.where(batch.exposed, terms, 0), log_rates

    def loss(self, batch: EventBatch) -> Tensor:
        law, gaps, types = self.teacher(batch)
        loss = -self._terms(batch, law, gaps, types)[0].sum()
        return loss + (law.penalty * batch.exposed).sum() if self.training else loss

    def _expectations(self, batch: EventBatch, law: Law) -> tuple[Tensor, Tensor]:
        unit = self.statistics.mean_gap
        if (seen := self.gap_range(batch)) is None:
            mean, probabilities = law.expectations(self.reach)
            return mean.double() * unit, probabilities
        panels = Panels(law.foreseen(), *seen)
        return panels.mean(lambda gaps: batch.real_gaps(gaps * unit)), panels.type_probabilities()

    def predict(self, batch: EventBatch) -> Prediction:
        law, gaps, types = self.teacher(batch)
        terms, log_rates = self._terms(batch, law, gaps, types)
        arrivals = batch.calendar.to_real(batch.times.roll(-1, 1).double())
        to_real_time = batch.calendar.log_pace(arrivals) - math.log(self.statistics.mean_gap)
        terms = terms.double() + torch.where(batch.scored, to_real_time, 0)
        return Prediction(terms, *self._expectations(batch, law), log_rates.argmax(-1))

    def expected(self, batch: EventBatch) -> tuple[Tensor, Tensor]:
        """The mean gap and the type probabilities of `predict`, without the likelihood's cost."""
        return self._expectations(batch, self.law(self.scope(batch)))

    def gap_quantile(self, batch: EventBatch, level: float = 0.5) -> Tensor:
        """[B, L]: a quantile of the gap after each event, in the data's unit."""
        checks.number("level", level, 1e-6, 1 - 1e-6)
        law = self.law(self.scope(batch))
        if (seen := self.gap_range(batch)) is None:
            gaps = law.quantile(level, self.reach).double()
        else:
            gaps = Panels(law, *seen).quantile(level)
        return batch.real_gaps(gaps[..., None] * self.statistics.mean_gap)[..., 0]

    def _draw(
        self, law: Law, silence: Tensor | None, may_end: bool, generator: torch.Generator | None
    ) -> tuple[Tensor, Tensor]:
        """One event of every future, given its silence so far. An end gives inf and -1."""
        gaps, types = (
            law.sample(generator) if silence is None else law.sample_after(silence, generator)
        )
        if not may_end:
            return gaps, types
        hazard = torch.zeros_like(gaps) if silence is None else law.integral(silence.float())
        lots = torch.empty_like(gaps).uniform_(generator=generator)
        ended = (lots < torch.sigmoid(law.ending + hazard)) | (gaps > self.statistics.never)
        return gaps.masked_fill(ended, math.inf), types.masked_fill(ended, -1)

    def generate(
        self, batch: EventBatch, samples: int, steps: int, generator: torch.Generator | None
    ) -> Iterator[Step]:
        branches = Branches.after(self.scope(batch, record=True), self.law, samples, steps)
        silence = self.silence_so_far(batch, samples)
        may_end = self.can_end and not batch.goes_on
        for step in range(steps):
            gaps, types = self._draw(self._law_with_ending(branches), silence, may_end, generator)
            silence = None
            yield Step(gaps.double() * self.statistics.mean_gap, types)
            if step + 1 < steps:
                branches.push(branches.times + torch.where(types < 0, 0, gaps), types.clamp(min=0))
