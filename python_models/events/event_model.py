"""What every event model has: its units, its batches, and what it gives back."""

import math
from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import torch
from pydantic import Field
from torch import Tensor

from python_models import devices
from python_models.data.events.dataset import EventData
from python_models.data.sequences import AMOUNT, EventBatch, Sequences
from python_models.data.statistics import EventStatistics
from python_models.events.scope import Background, Whole
from python_models.model import Model
from python_models.settings import AttentionSizes, Fraction, TrainingSettings
from tppkernels.ops.attention.layout import Events
from tppkernels.ops.runtime import checks

HISTORY_EVENTS = 2**16  # that a roll-out encodes at once
# Metrics that some models cannot give, for their `unavailable`.
LIKELIHOOD_METRICS = ("log_likelihood", "log_likelihood_without_ties")
GAP_LEVEL_METRICS = ("pce",)
GIVEN_TIME_METRICS = ("accuracy_given_time", "ece_given_time")


class EventSettings(TrainingSettings):
    context: int = Field(256, ge=4, le=65536)  # the most events that the model sees at once
    endings: bool = True  # whether a sequence can end, if the training data shows that some do


class TransformerSettings(AttentionSizes, EventSettings):
    dropout: Fraction = 0.1


class Prediction(NamedTuple):
    """At [b, i]: event i + 1 as seen from event i, in the data's time unit. None: not available."""

    log_likelihood: Tensor | None  # [B, L]; at a row's last event, that of no event until `ends`
    mean_gap: Tensor  # [B, L], in real time; where silence is scored, given that the event is seen
    type_probabilities: Tensor  # [B, L, K]
    type_given_time: Tensor | None  # [B, L]


class Hindsight(NamedTuple):
    """At [b, i]: how event i + 1 looks once its time is known. None: not available."""

    gap_levels: Tensor | None = None  # [B, L]: the chance of a gap no longer than the true one
    type_probabilities: Tensor | None = None  # [B, L, K]


class Step(NamedTuple):
    """One more event of every future, [B, S], in the data's time unit."""

    gaps: Tensor  # float64; inf ends that future
    types: Tensor
    surprise: Tensor | None = None  # -log probability per token, if futures are to be weighted
    amounts: Tensor | None = None
    mean_amounts: Tensor | None = None  # of the laws that they were drawn from


class ScoredSlots(NamedTuple):
    """A forecast as a list of times, each with a score for every type."""

    times: Tensor  # [B, P], in real time since the last observed event
    scores: Tensor  # [B, P, K]


class GapRange(NamedTuple):
    """[B, L], in model time: the gaps at which the event after each could have been scored."""

    start: Tensor
    limit: Tensor


def of_type(log_rates: Tensor, types: Tensor) -> Tensor:
    """[..., K], [...] -> [...]. An event of the unknown type K is scored by its time alone."""
    unknown = types == log_rates.shape[-1]
    chosen = log_rates.gather(-1, types.masked_fill(unknown, 0)[..., None])[..., 0]
    if not devices.may_have_any(unknown):
        return chosen
    return torch.where(unknown, log_rates.logsumexp(-1), chosen)


def _real_positions(batch: EventBatch) -> Tensor:
    """[B, L]: each event's own position, and in the padding that of the row's last event."""
    steps = torch.arange(batch.times.shape[1], device=batch.times.device)
    return torch.minimum(steps, batch.lengths[:, None] - 1)


class EventModel(Model):
    """Inside a model, time is in mean training gaps since each row's first event."""

    Statistics: ClassVar[type[EventStatistics]] = EventStatistics
    statistics: EventStatistics
    ignored_options: ClassVar[tuple[str, ...]] = ("covariates", "amount")

    # The most steps that one call of `generate` is asked for. A future that goes on after them
    # becomes a history of its own.
    span = 64
    heeds_silence: ClassVar[bool] = False  # whether `loss` and `generate` use a batch's `ends`

    @property
    def recalled_types(self) -> list[int]:
        """The types whose last event the model wants to know of, however long ago it was."""
        return []

    @property
    def context(self) -> int:
        """The most events that the model sees at once."""
        return self.settings.context

    @property
    def can_end(self) -> bool:
        return self.settings.endings and self.statistics.ending_odds is not None

    def notes_on(self, data: EventData) -> list[str]:
        if self.heeds_silence or data.sequences.ends is None:
            return []
        return [
            "ignores silence: no sequence ever ends, and each is forecast as if its last event had "
            "just happened. `model='hawkes-attention'` learns from silence"
        ]

    def examples(self, split: Sequences) -> Sequences:
        return split.windows(self.context).recalling(self.recalled_types)

    def histories(self, sequences: Sequences) -> Sequences:
        """What the model sees of each sequence when it forecasts."""
        return sequences.last(self.context).recalling(self.recalled_types)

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
        readable = batch.readable
        times, types = self._checked_events(readable)
        features = batch.features
        if features is not None:
            features = features.take_along_dim(_real_positions(batch)[..., None], 1)
        # Outside training, the wait for a Timeline is what settles the layers' deferred checks.
        on_host = None
        if self.training and readable is not batch:
            on_host = Events(times, types, readable.lengths)
        times = devices.send(times, batch.times.device)
        types = devices.send(types, batch.times.device)
        return Whole(
            times, types, batch.lengths, features, record, self._background(batch), on_host
        )

    def _checked_events(self, batch: EventBatch) -> tuple[Tensor, Tensor]:
        """The times and types [B, L] of the batch's scope."""
        checks.within("lengths", batch.lengths, 1, batch.times.shape[1], "must be from 1 to L")
        index = _real_positions(batch)
        times = checks.clean_times("times", batch.times.gather(1, index), None)
        types = batch.types.gather(1, index)
        known = self.statistics.num_types
        checks.within("types", types, 0, known, f"must be between 0 and {known}")
        return (times - times[:, :1]) / self.statistics.mean_gap, types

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
        checks.finite("ends less the last event's time", batch.readable.silence, low=0)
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
        return silence.expand(-1, samples) if batch.readable.silence.any() else None

    def features_ahead(self, last: Tensor | None, amounts: Tensor | None) -> Tensor | None:
        """[..., F]: what is known of drawn events, whose sequences last had the features `last`."""
        constant = self.statistics.constant_features
        if last is None or (amounts is None and not constant):
            return None
        is_constant = tuple(column in constant for column in range(last.shape[-1]))
        features = torch.where(
            devices.constant(is_constant, torch.bool, last.device), last, math.nan
        )
        if amounts is not None:
            features[..., AMOUNT] = amounts
        return features

    def predict(self, batch: EventBatch) -> Prediction:
        raise NotImplementedError

    def hindsight(self, batch: EventBatch) -> Hindsight:
        return Hindsight()

    def scored_slots(self, batch: EventBatch, window: float) -> ScoredSlots | None:
        """What it proposes within `window` of each row's last event. None if it only draws futures."""
        return None

    def as_steps(self, gaps: Tensor, types: Tensor) -> Iterator[Step]:
        """For `generate`, from whole futures [B, S, N] whose gaps are in mean gaps."""
        return map(Step, (gaps.double() * self.statistics.mean_gap).unbind(2), types.unbind(2))

    def generate(
        self, batch: EventBatch, samples: int, steps: int, generator: torch.Generator | None
    ) -> Iterator[Step]:
        """Yields up to `steps` events of `samples` futures of each history.

        The first gap counts from the history's last event.
        """
        raise NotImplementedError
