"""Moves the level on to the end of some data, and forecasts it from there."""

from typing import NamedTuple

import numpy as np

from python_models.clock.clock import Pace
from python_models.clock.effect import as_paces
from python_models.clock.steps import Steps
from python_models.data.events.dataset import EventData
from python_models.events.base import IntensityModel
from python_models.model import Model
from python_models.pace import periods as time_periods
from python_models.pace.baseline import Counts
from python_models.pace.future import LevelAhead
from python_models.pace.learned import LearnedPace, Level
from python_models.pace.level import filter_level
from python_models.pace.model_counts import actual_and_expected
from python_models.training.record import ModelCounts

SPANS_AHEAD = 2  # of the training data, after which a forecast level stays as it is


class Followed(NamedTuple):
    """The pace of some data, in its past and in the time to come."""

    pace: Pace
    ahead: LevelAhead | None = None


def model_counts(model: Model, learned: LearnedPace, data: EventData) -> ModelCounts | None:
    """What a fit stores of its data. None if the run has no level, or its model no likelihood."""
    level = learned.shared.level
    if level is None or not isinstance(model, IntensityModel):
        return None
    if (now := level.evidence_until(data, level.end)) is None:
        return None
    edges = time_periods.edges_of(level.periods, time_periods.periods_begun(level.periods, now))
    counts = actual_and_expected(
        model.eval(), data, learned.of(data), np.append(edges[:-1], now), level.quiet
    )
    return ModelCounts(actual=counts.actual.tolist(), expected=counts.expected.tolist(), until=now)


def _moved_on(
    stored: ModelCounts,
    model: IntensityModel,
    level: Level,
    data: EventData,
    pace: Pace,
    now: float,
) -> Counts:
    """The stored counts, as far as they lie before `now`, and after them the data's."""
    begun = time_periods.periods_begun(level.periods, now)
    edges = time_periods.edges_of(level.periods, begun)
    known = len(stored["actual"])
    since = stored["until"]
    if now < since:
        known = begun - 1
        since = float(edges[known])
    counts = Counts._make(np.zeros((2, begun)))
    counts.actual[:known] = stored["actual"][:known]
    counts.expected[:known] = stored["expected"][:known]
    if now > since:
        first = min(time_periods.periods_over(level.periods, since), begun - 1)
        later = actual_and_expected(
            model, data, pace, np.array([since, *edges[first + 1 : -1], now]), level.quiet
        )
        counts.actual[first:] += later.actual
        counts.expected[first:] += later.expected
    return counts


def follow(
    learned: LearnedPace,
    data: EventData,
    model: Model | None = None,
    stored: ModelCounts | None = None,
) -> Followed:
    """The level to come is measured against the `model`, if its counts were `stored` by its fit.

    Otherwise it is measured against the baseline, like that of the past.
    """
    pace = learned.of(data)
    level = learned.shared.level
    if level is None:
        return Followed(pace)
    now = level.evidence_until(data, level.end if stored is None else stored["until"])
    if stored is not None and isinstance(model, IntensityModel):
        now = stored["until"] if now is None else now
        counts = _moved_on(stored, model, level, data, pace, now)
    else:
        counts = level.counts_with(data, learned.shared.known_pace(data, learned.calendar), now)
    begun = len(counts.actual)
    ends_within_period = now is not None and time_periods.periods_over(level.periods, now) < begun
    if level.has_batches and ends_within_period:
        counts = Counts._make(np.append(x[:-1], 0) for x in counts)
    edges = time_periods.edges_of(level.periods, begun + SPANS_AHEAD * level.span)[begun:]
    starts = np.append(edges[0] if now is None else min(now, edges[0]), edges)
    filtered = filter_level(counts, level.span)
    ahead = LevelAhead.of(filtered, starts, drifts=level.drifts or filtered.shows_drift)
    if not ahead.log_levels.any():
        return Followed(pace, ahead)
    past = pace.level or Steps.shared(np.zeros(0), np.ones(1))
    is_past = past.starts < starts[0]
    steps = Steps.shared(
        np.append(past.starts[is_past][1:], starts),
        np.append(past.values[is_past], as_paces(ahead.log_levels)),
    )
    return Followed(pace._replace(level=steps), ahead)
