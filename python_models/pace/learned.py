"""What a run has learned of the pace, and how that follows the data that it is asked about."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from python_models import notes
from python_models.clock.ageing import NO_AGEING, Ageing
from python_models.clock.calendar import NO_CALENDAR, Calendar
from python_models.clock.clock import Pace
from python_models.clock.effect import Effect, as_paces
from python_models.clock.steps import Steps
from python_models.clock.ticks import Tick
from python_models.data.events.dataset import EventData
from python_models.data.sequences import Array
from python_models.pace import periods as time_periods
from python_models.pace.baseline import Baseline, Counts, Tally
from python_models.pace.future import LevelAhead
from python_models.pace.level import Filtered, filter_level
from python_models.pace.timetable import Timetable
from python_models.settings import Record

MOST_SPANS = 32  # of the training data, through which the level is followed
SPANS_AHEAD = 2  # after which a forecast level stays as it is


class Level(Record):
    """The state of the level: the counts of the training data's whole periods."""

    periods: Tick
    baseline: Baseline
    actual: list[float]
    expected: list[float]
    drifts: bool  # if not, it enters the clock only once later data clearly shows a drift

    @model_validator(mode="after")
    def _check_lengths(self) -> Self:
        if not 0 < len(self.actual) == len(self.expected):
            raise ValueError("a level needs actual and expected counts for the same periods")
        return self

    @property
    def counts(self) -> Counts:
        return Counts(np.array(self.actual), np.array(self.expected))


class SharedPace(Record):
    timetable: Timetable = Timetable()
    own_effects: list[Effect] = Field(default_factory=list)
    level: Level | None = None  # None without a clock that all sequences share

    @property
    def covariate_effects(self) -> list[Effect]:
        return self.timetable.covariate_effects + self.own_effects

    def known_pace(self, data: EventData, calendar: Calendar) -> Pace:
        """Without the level and ageing."""
        own_effects = tuple(effect for effect in self.own_effects if effect.is_kept)
        return Pace(calendar, timetable=self.timetable.paces(data), own_effects=own_effects)


NOTHING_SHARED = SharedPace()


class Followed(NamedTuple):
    """The pace of some data, in its past and in the time to come."""

    pace: Pace
    ahead: LevelAhead | None = None


class _Past(NamedTuple):
    counts: Counts  # of each period that has begun
    now: float


def _past(level: Level, data: EventData, known: Pace) -> _Past:
    """The stored counts, and after them the data's."""
    stored = level.counts
    stored_end = float(time_periods.edges_of(level.periods, len(level.actual))[-1])
    if not time_periods.has_common_clock(data):
        return _Past(stored, stored_end)
    spans = data.on_model_clock(known._replace(own_effects=())).sequences
    spans = spans[np.flatnonzero(spans.lengths)]
    now = float(spans.now().max())
    begun = time_periods.periods_begun(level.periods, now)
    if begun > MOST_SPANS * len(level.actual):
        notes.warn(
            f"this data goes on for over {MOST_SPANS} times as long as the run's did, so its level is "
            "not followed. Fit again"
        )
        return _Past(stored, stored_end)
    edges = time_periods.edges_of(level.periods, begun)
    stored = stored.of(slice(time_periods.periods_over(level.periods, now)))
    if len(stored.actual) == begun:
        return _Past(stored, now)
    tally = Tally(level.baseline, spans, spans.clock.to_model(edges), known.own_effects)
    later = tally.counts_after(stored.ratios() if level.drifts else np.ones(len(stored.actual)))
    later = later.of(slice(len(stored.actual), None))
    return _Past(Counts._make(map(np.append, stored, later)), now)


def _is_in_clock(level: Level, filtered: Filtered) -> Array:
    """For each period that has begun, and for the future. Only earlier periods decide it."""
    stored = len(level.actual)
    periods = range(len(filtered.gains) + 1)
    return np.array([level.drifts or (n > stored and filtered.shows_drift(n)) for n in periods])


def _followed(level: Level, data: EventData, known: Pace) -> Followed:
    counts, now = _past(level, data, known)
    filtered = filter_level(counts, span=len(level.actual))
    is_in_clock = _is_in_clock(level, filtered)
    begun = len(counts.actual)
    edges = time_periods.edges_of(level.periods, begun + SPANS_AHEAD * len(level.actual))
    # Just after now, so that an event at the very end is scored without its own count.
    begins = min(now + 1e-6 * level.periods.size, edges[begun])
    ahead = LevelAhead.of(filtered, np.append(begins, edges[begun:]), drifts=is_in_clock[-1])
    if not is_in_clock.any():
        return Followed(known, ahead)
    log_levels = np.append(filtered.log_levels * is_in_clock[:-1], ahead.log_levels)
    steps = Steps.shared(np.append(edges[1:begun], ahead.starts), as_paces(log_levels))
    return Followed(known._replace(level=steps), ahead)


@dataclass(frozen=True)
class LearnedPace:
    calendar: Calendar = NO_CALENDAR
    ageing: Ageing = NO_AGEING
    shared: SharedPace = NOTHING_SHARED

    @property
    def drifts(self) -> bool:
        return self.shared.level is not None and self.shared.level.drifts

    @property
    def changes_with_dates(self) -> bool:
        """Whether the clock of the training data had more than a calendar and ageing."""
        timetable = self.shared.timetable
        effects = (
            timetable.season_effects + timetable.holiday_effects + self.shared.covariate_effects
        )
        return self.drifts or any(effect.is_kept for effect in effects)

    @property
    def is_steady(self) -> bool:
        """Whether the model time of the training data is real time."""
        return self.calendar.flat and self.ageing.flat and not self.changes_with_dates

    def followed(self, data: EventData) -> Followed:
        """With the data's covariates, and with the level moved on to its end."""
        known = self.shared.known_pace(data, self.calendar)
        level = self.shared.level
        pace, ahead = Followed(known) if level is None else _followed(level, data, known)
        return Followed(pace._replace(ageing=self.ageing), ahead)

    def of(self, data: EventData) -> Pace:
        return self.followed(data).pace
