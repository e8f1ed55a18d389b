"""Next-event scores: likelihood, the error of the mean gap, type accuracy and calibration."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from python_models.data.sequences import EventBatch, Sequences
from python_models.evaluation import calibration
from python_models.evaluation.forecasters import Scores
from python_models.events.abilities import HasHindsight
from python_models.events.base import EventModel
from python_models.training import processes

METRICS = (
    "log_likelihood",
    "log_likelihood_without_ties",
    "rmse",
    "accuracy",
    "accuracy_given_time",
    "pce",
    "ece",
    "ece_given_time",
)
BATCH_FLOATS = 2**17  # before quadrature, which holds a few hundred rates per event and type


class _Sums(NamedTuple):
    """Sums over scored events. What a model cannot give stays 0."""

    events: Tensor
    untied_events: Tensor  # stamped later than the event before
    events_given_time: Tensor  # those with type probabilities given their time
    log_likelihood: Tensor
    untied_log_likelihood: Tensor
    squared_error: Tensor
    hits: Tensor
    hits_given_time: Tensor
    level_counts: Tensor
    overconfidence: Tensor
    overconfidence_given_time: Tensor

    @classmethod
    def zeros(cls, device: torch.device) -> "_Sums":
        shapes = {
            "level_counts": (calibration.LEVELS,),
            "overconfidence": (calibration.BINS,),
            "overconfidence_given_time": (calibration.BINS,),
        }
        zero = torch.zeros((), dtype=torch.float64, device=device)
        return cls(*(zero.new_zeros(shapes.get(name, ())) for name in cls._fields))

    def add(self, model: EventModel, batch: EventBatch, stamps: Tensor) -> None:
        """Adds a batch. `stamps` [B, L] are its times as the file has them, where ties show."""
        guess = model.predict(batch)
        scored = batch.scored
        times = batch.clock.to_real(batch.times)
        gaps = times.roll(-1, 1) - times
        types = batch.types.roll(-1, 1)[scored]
        untied = scored & (stamps.roll(-1, 1) > stamps)
        probabilities = guess.type_probabilities[scored]

        self.events.add_(scored.sum())
        self.untied_events.add_(untied.sum())
        self.squared_error.add_((guess.mean_gap - gaps)[scored].square().sum())
        self.hits.add_((probabilities.argmax(-1) == types).sum())
        self.overconfidence.add_(calibration.overconfidence(probabilities, types))
        if guess.log_likelihood is not None:
            self.log_likelihood.add_(guess.log_likelihood.sum())
            self.untied_log_likelihood.add_(guess.log_likelihood[untied | ~scored].sum())
        if guess.type_given_time is not None:
            self.hits_given_time.add_((guess.type_given_time[scored] == types).sum())

        if not isinstance(model, HasHindsight):
            return
        levels, probabilities_given_time = model.hindsight(batch)
        if levels is not None:
            self.level_counts.add_(calibration.level_counts(levels[scored]))
        if probabilities_given_time is not None:
            excess = calibration.overconfidence(probabilities_given_time[scored], types)
            self.overconfidence_given_time.add_(excess)
            self.events_given_time.add_(scored.sum())

    def scores(self) -> Scores:
        events = max(float(self.events), 1)
        untied_events = max(float(self.untied_events), 1)
        excess = self.overconfidence_given_time
        return {
            "events": int(self.events),
            "log_likelihood": float(self.log_likelihood) / events,
            "log_likelihood_without_ties": float(self.untied_log_likelihood) / untied_events,
            "rmse": math.sqrt(float(self.squared_error) / events),
            "accuracy": float(self.hits) / events,
            "accuracy_given_time": float(self.hits_given_time) / events,
            "pce": calibration.pce(self.level_counts) if self.level_counts.any() else None,
            "ece": calibration.ece(self.overconfidence, events),
            "ece_given_time": calibration.ece(excess, events) if self.events_given_time else None,
        }


@torch.no_grad()
def score(model: EventModel, sequences: Sequences, batch_size: int = 64) -> Scores:
    """Means over the scored events. A metric that the model lacks is None."""
    windows = model.examples(sequences)
    longest = int(windows.lengths.max(initial=1))
    rows_that_fit = BATCH_FLOATS // (longest * model.floats_per_event)
    batch_size = max(min(batch_size, rows_that_fit), 1)
    sums = _Sums.zeros(model.device)
    for rows in processes.share(windows.plan(batch_size)):
        batch = windows[rows].batch().to(model.device)
        stamps = batch.times
        if windows.as_stamped is not windows.times:
            as_stamped = replace(windows[rows], times=windows.as_stamped)
            stamps = as_stamped.batch().times.to(model.device)
        sums.add(model, batch, stamps)
    of_all_processes = _Sums(*map(processes.total, sums))
    return of_all_processes.scores() | dict.fromkeys(model.unavailable)
