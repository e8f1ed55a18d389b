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
from python_models.events.scope import Branches, Scope, Whole
from python_models.model import Model
from python_models.settings import Depth, Fraction, TrainingSettings, Width
from tppkernels.ops import checks


class EventSettings(TrainingSettings):
    context: int = Field(256, ge=4, le=65536)  # the most events that the model sees at once


class TransformerSettings(EventSettings):
    d_model: Width = 32
    d_hidden: Width = 64
    layers: Depth = 2
    heads: Depth = 2
    dropout: Fraction = 0.1


class Prediction(NamedTuple):
    """At [b, i]: event i + 1 as seen from event i, in the data's time unit. None: not available."""

    log_likelihood: Tensor | None  # [B, L]; at a row's last event, that of no event until `ends`
    mean_gap: Tensor  # [B, L]
    type_probabilities: Tensor  # [B, L, K]
    type_given_time: Tensor | None  # [B, L]


class Step(NamedTuple):
    """One more event of every future, [B, S], in the data's time unit."""

    gaps: Tensor  # float64; inf ends that future
    types: Tensor
    surprise: Tensor | None = None  # -log probability per token, if futures are to be weighted


def of_type(log_rates: Tensor, types: Tensor) -> Tensor:
    """[..., K], [...] -> [...]. An event of the unknown type K is scored by its time alone."""
    unknown = types == log_rates.shape[-1]
    chosen = log_rates.gather(-1, types.masked_fill(unknown, 0)[..., None])[..., 0]
    return torch.where(unknown, log_rates.logsumexp(-1), chosen) if unknown.any() else chosen


class EventModel(Model):
    """Inside a model, time is in mean training gaps since each sequence's first event."""

    Statistics: ClassVar[type[EventStatistics]] = EventStatistics
    statistics: EventStatistics

    # The most steps that one call of `generate` is asked for. A future that goes on after them
    # becomes a history of its own.
    span = 64

    def examples(self, split: Sequences) -> Sequences:
        return split.windows(self.settings.context)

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
        return Whole(times, types, batch.lengths, features, record)

    def predict(self, batch: EventBatch) -> Prediction:
        raise NotImplementedError

    def generate(
        self, batch: EventBatch, samples: int, steps: int, generator: torch.Generator | None
    ) -> Iterator[Step]:
        """Yields up to `steps` events of `samples` futures of each history."""
        raise NotImplementedError


class IntensityModel(EventModel):
    """A model that gives the law of the next event after each event. It need define `law` alone."""

    def law(self, scope: Scope) -> Law:
        raise NotImplementedError

    def teacher(self, batch: EventBatch, scope: Whole | None = None) -> tuple[Law, Tensor, Tensor]:
        """The law after each event, and the gap and type [B, L] that followed.

        After a row's last event, the gap runs to the end of observation.
        """
        scope = scope or self.scope(batch)
        gaps = torch.nn.functional.pad(scope.gaps[:, 1:], (0, 1))
        if batch.ends is not None:
            last = batch.lengths[:, None] - 1
            rest = batch.ends[:, None] - batch.times.gather(1, last)
            checks.finite("ends less the last event's time", rest, low=0)
            gaps = gaps.scatter(1, last, (rest / self.statistics.mean_gap).float())
        return self.law(scope), gaps, scope.types.roll(-1, 1)

    def _terms(
        self, batch: EventBatch, law: Law, gaps: Tensor, types: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Log-likelihood terms [B, L] in model time, and log rates [B, L, K] at the true times."""
        scored = batch.scored
        log_rates = law.log_rates(gaps[..., None])[:, :, 0]
        exposed = scored.scatter(1, batch.lengths[:, None] - 1, True)
        event = torch.where(scored, of_type(log_rates, types), 0)
        return event - torch.where(exposed, law.integral(gaps), 0), log_rates

    def loss(self, batch: EventBatch) -> Tensor:
        return -self._terms(batch, *self.teacher(batch))[0].sum()

    def predict(self, batch: EventBatch) -> Prediction:
        law, gaps, types = self.teacher(batch)
        terms, log_rates = self._terms(batch, law, gaps, types)
        mean, probabilities = law.expectations(self.reach)
        unit = self.statistics.mean_gap
        terms = terms.double() - batch.scored.double() * math.log(unit)
        return Prediction(terms, mean.double() * unit, probabilities, log_rates.argmax(-1))

    def expected(self, batch: EventBatch) -> tuple[Tensor, Tensor]:
        """The mean gap and the type probabilities of `predict`, without the likelihood's cost."""
        mean, probabilities = self.law(self.scope(batch)).expectations(self.reach)
        return mean.double() * self.statistics.mean_gap, probabilities

    def gap_quantile(self, batch: EventBatch, level: float = 0.5) -> Tensor:
        """[B, L]: a quantile of the gap after each event, in the data's unit."""
        checks.number("level", level, 1e-6, 1 - 1e-6)
        law = self.law(self.scope(batch))
        return law.quantile(level, self.reach).double() * self.statistics.mean_gap

    def generate(
        self, batch: EventBatch, samples: int, steps: int, generator: torch.Generator | None
    ) -> Iterator[Step]:
        branches = Branches.after(self.scope(batch, record=True), self.law, samples, steps)
        for step in range(steps):
            gaps, types = self.law(branches).sample(generator)
            yield Step(gaps.double() * self.statistics.mean_gap, types)
            if step + 1 < steps:
                branches.push(branches.times + torch.where(types < 0, 0, gaps), types.clamp(min=0))
