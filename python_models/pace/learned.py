"""What a run has learned of the pace, and the pace that this gives some data."""

from dataclasses import dataclass
from typing import Self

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
from python_models.pace import periods as time_periods
from python_models.pace.baseline import Baseline, BaselineCounter, Counts, sampled_rows
from python_models.pace.common_clock import (
    evidence_end,
    has_common_clock,
    watched_span,
    watched_until,
)
from python_models.pace.level import filter_level
from python_models.pace.timetable import Timetable
from python_models.settings import Record

MOST_SPANS = 32  # of the training data, through which the level is followed


class Level(Record):
    """The state of the level: the counts of the training data's whole periods."""

    periods: Tick
    baseline: Baseline
    actual: list[float]
    expected: list[float]
    drifts: bool  # whether it is in the clock of the past. That of the future may follow it anyway
    trusts_silence: bool = False  # whether a last silence counts in full, as when arrivals stop
    quiet: float = 0.0  # the least gap before an event that tells of a model's level
    has_batches: bool = False  # one in each period, so that a part of a period tells nothing

    @model_validator(mode="after")
    def _check_lengths(self) -> Self:
        if not 0 < len(self.actual) == len(self.expected):
            raise ValueError("a level needs actual and expected counts for the same periods")
        return self

    @property
    def counts(self) -> Counts:
        return Counts(np.array(self.actual), np.array(self.expected))

    @property
    def span(self) -> int:
        """In periods."""
        return len(self.actual)

    @property
    def end(self) -> float:
        """Of the stored periods."""
        return float(time_periods.edges_of(self.periods, self.span)[-1])

    def evidence_until(self, data: EventData, stored_end: float) -> float | None:
        """The real time until which the level is known, from the data and from the stored counts.

        None if the data tells nothing of it.
        """
        if not has_common_clock(data):
            return None
        now = evidence_end(data.sequences, self.trusts_silence)
        end = watched_span(data.sequences).last
        now = max(now, min(end, stored_end))  # a few quiet sequences do not turn the level back
        if now <= time_periods.edges_of(self.periods, 0)[0]:
            return None
        if time_periods.periods_begun(self.periods, now) <= MOST_SPANS * self.span:
            return now
        notes.warn(
            f"this data goes on for over {MOST_SPANS} times as long as the run's did, so its level is "
            "not followed. Fit again"
        )
        return None

    def counts_with(self, data: EventData, known: Pace, now: float | None) -> Counts:
        """Of each period that has begun by `now`: the stored counts, and after them the data's."""
        if now is None:
            return self.counts
        begun = time_periods.periods_begun(self.periods, now)
        stored = self.counts.of(slice(time_periods.periods_over(self.periods, now)))
        if len(stored.actual) == begun:
            return stored
        sample = watched_until(data.part(sampled_rows(data.sequences)), now)
        spans = sample.on_model_clock(known._replace(own_effects=())).sequences
        edges = spans.clock.to_model(time_periods.edges_of(self.periods, begun))
        counter = BaselineCounter(self.baseline, spans, edges, known.own_effects)
        later = counter.counts_after(
            stored.ratios() if self.drifts else np.ones(len(stored.actual))
        )
        return Counts._make(map(np.append, stored, later.of(slice(len(stored.actual), None))))

    def paces(self, data: EventData, known: Pace) -> Steps:
        """In each period, the level that was predicted for it from those before."""
        counts = self.counts_with(data, known, self.evidence_until(data, self.end))
        log_levels = filter_level(counts, self.span).log_levels
        edges = time_periods.edges_of(self.periods, len(log_levels))
        return Steps.shared(edges[1:-1], as_paces(log_levels))


class SharedPace(Record):
    timetable: Timetable = Timetable()
    own_effects: list[Effect] = Field(default_factory=list)
    level: Level | None = None  # None without a clock that all sequences share

    @property
    def covariate_effects(self) -> list[Effect]:
        return self.timetable.covariate_effects + self.own_effects

    def known_pace(self, data: EventData, calendar: Calendar) -> Pace:
        """Without the level and ageing. A scenario may give each sequence its own of any covariate."""
        table = data.sequences.covariates
        shared: list[Effect] = []
        own = [effect for effect in self.own_effects if effect.is_kept]
        for effect in self.timetable.covariate_effects:
            if effect.is_kept and table is not None:
                (own if table.differs_by_sequence(effect.name) else shared).append(effect)
        timetable = self.timetable.model_copy(update={"covariate_effects": shared})
        return Pace(calendar, timetable=timetable.paces(data), own_effects=tuple(own))


NOTHING_SHARED = SharedPace()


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

    def of(self, data: EventData) -> Pace:
        """With the data's covariates, and with the level moved on to its end."""
        known = self.shared.known_pace(data, self.calendar)
        level = self.shared.level
        paces = level.paces(data, known) if level is not None and level.drifts else None
        return known._replace(ageing=self.ageing, level=paces)
