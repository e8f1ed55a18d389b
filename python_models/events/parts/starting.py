"""The law from which the `steps` head starts: a `RepeatLaw`, or one rate for each piece."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from python_models.data.events.dataset import EventData
from python_models.data.events.waits import NO_END, PiecewiseFit, Waits
from python_models.data.sequences import Array, Sequences, ranges
from python_models.data.statistics import EventStatistics
from python_models.events.parts.repeat_fitting import Summary, fit_repeat_law
from python_models.events.parts.repeats import RepeatLaw, Standing
from python_models.events.parts.traits import traits_of

LEAST_SEQUENCES = 20


def _operational_times(spans: Sequences, mean_gap: float, regularity: float) -> Array:
    """At every event of the spans' sequences, since its sequence's first event."""
    events = ranges(spans.origins, spans.stops)
    gaps = np.diff(spans.times, prepend=0)[events] / mean_gap
    owners = np.repeat(np.arange(len(spans)), spans.stops - spans.origins)
    gaps[events == spans.origins[owners]] = 0
    times = np.zeros(len(spans.times))
    times[events] = pd.Series(gaps**regularity).groupby(owners).cumsum()
    return times


def _standing(
    spans: Sequences, waits: Waits, statistics: EventStatistics, law: RepeatLaw
) -> Standing:
    """At the start of each wait."""
    ages = torch.tensor(waits.ages)
    operational_time = ages
    if law.regularity != 1:
        at_events = _operational_times(spans, statistics.mean_gap, law.regularity)
        operational_time = torch.tensor(at_events[waits.after])
    features = None if spans.features is None else torch.tensor(spans.features[waits.after])
    traits = traits_of(statistics, features, ages)
    return Standing(torch.tensor(waits.repeats), ages, operational_time, traits)


class UntrainedLaw(NamedTuple):
    """A head's law before any training, on some waits, up to a factor for each piece."""

    fit: PiecewiseFit
    log_odds: Array | float

    @classmethod
    def of(
        cls, spans: Sequences, statistics: EventStatistics, knots: Array, law: RepeatLaw | None
    ) -> "UntrainedLaw":
        waits = Waits.of(spans, statistics.mean_gap).sample()
        if law is None:
            odds = statistics.ending_odds
            log_odds = NO_END if odds is None else np.array(odds)[waits.kinds()]
            return cls(PiecewiseFit(waits, knots), log_odds)
        edges = torch.tensor(knots)
        event = law.next_event(_standing(spans, waits, statistics, law), edges, law.speeds(edges))
        return cls(PiecewiseFit(waits, knots, event.rates.numpy()), event.log_odds.numpy())

    def factors(self) -> Array:
        return self.fit.best_rates(self.log_odds)


def choose_repeat_law(data: EventData, statistics: EventStatistics, mode: str) -> RepeatLaw | None:
    """For `mode`: on, off, or auto, which keeps the law if it is the better start in validation.

    Its few numbers are fitted on the training and validation parts together.
    """
    train = data.splits["train"]
    if mode == "off" or statistics.silence is None:
        return None
    if mode == "auto" and np.count_nonzero(train.lengths) < LEAST_SEQUENCES:
        return None
    summary = Summary.of(data.learned_from(), statistics)
    law = fit_repeat_law(summary, can_end=statistics.ending_odds is not None)
    knots = statistics.knots_through_silence(16)
    valid = data.splits.get("valid", train)

    def validation_score(candidate: RepeatLaw | None) -> float:
        factors = UntrainedLaw.of(train, statistics, knots, candidate).factors()
        fit, log_odds = UntrainedLaw.of(valid, statistics, knots, candidate)
        return float(fit.log_likelihood(factors, log_odds).sum())

    return law if mode == "on" or validation_score(law) >= validation_score(None) else None
