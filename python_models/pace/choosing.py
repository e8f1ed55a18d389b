"""Chooses the pace of a new run, part by part, and says what it chose."""

from dataclasses import replace

import numpy as np
import pandas as pd

from python_models import notes
from python_models.clock import ages, weekly
from python_models.clock.calendar import Calendar
from python_models.clock.clock import Pace
from python_models.clock.effect import Effect
from python_models.clock.ticks import Tick
from python_models.data.covariates import Covariates
from python_models.data.events.dataset import EventData
from python_models.data.options import ReadOptions
from python_models.data.sequences import Array, Sequences
from python_models.errors import InputError
from python_models.pace import periods as time_periods
from python_models.pace import timetable_fitting
from python_models.pace.baseline_fitting import fit_baseline
from python_models.pace.common_clock import (
    evidence_end,
    has_common_clock,
    watched_span,
    watched_until,
)
from python_models.pace.holiday_dates import read_holidays
from python_models.pace.learned import NOTHING_SHARED, LearnedPace, Level, SharedPace
from python_models.pace.level import filter_level
from python_models.pace.own_effects import fit_own_effects
from python_models.pace.timetable import DAYS_OF_YEAR, Holidays

FEWEST_AFTER_QUIET = 0.1  # of the events
STAGGERED = 0.1  # of the log's span: starts that differ by less tell no age from a date


class Learner:
    """Learns from the training and validation splits, whose time it cuts into periods."""

    def __init__(self, data: EventData, calendar: Calendar, trusts_silence: bool = False) -> None:
        self.end = evidence_end(data.learned_from(), trusts_silence)
        self.data = watched_until(data, self.end)
        self.calendar = calendar
        self.trusts_silence = trusts_silence
        learned = self.data.learned_from()
        usual = time_periods.usual_periods(data, learned)
        of_batches = None
        if data.wall is not None:
            own_calendar = data.calendar_with(calendar)
            of_batches = time_periods.periods_of_batches(usual, learned, own_calendar, data.wall)
        self.has_batches = of_batches is not None
        self.periods: Tick = of_batches or usual
        begun = time_periods.periods_begun(self.periods, self.end)
        self.edges: Array = time_periods.edges_of(self.periods, begun)

    def _spans(self, pace: Pace) -> Sequences:
        return self.data.on_model_clock(pace._replace(own_effects=())).learned_from()

    def known_parts(
        self, season: str, holidays: Holidays | None, covariates: list[str]
    ) -> SharedPace:
        """All but the level."""
        data = self.data
        table = data.sequences.covariates
        own = [name for name in covariates if table is not None and table.differs_by_sequence(name)]
        shared = [name for name in covariates if name not in own]
        parts = timetable_fitting.candidates(data, season, holidays, shared)
        if not (parts or own):
            return NOTHING_SHARED
        spans = self._spans(Pace(self.calendar))
        edges = spans.clock.to_model(self.edges)
        own_effects = fit_own_effects(spans, own, edges)
        if not parts:
            return SharedPace(own_effects=own_effects)
        kept = tuple(effect for effect in own_effects if effect.is_kept)
        fitted = fit_baseline(spans, edges, kept, drifts=True)
        day = 1.0 if data.wall is None else data.wall.day
        timetable = timetable_fitting.fit_timetable(
            parts, fitted, spans.clock.calendar, self.edges, day
        )
        timetable = timetable.model_copy(update={"holidays": holidays})
        return SharedPace(timetable=timetable, own_effects=own_effects)

    def _quiet(self, spans: Sequences) -> float:
        """Half a period, unless sequences are so busy that few gaps are that long."""
        quiet = self.periods.size / 2
        return quiet if (spans.gaps() >= quiet).mean() >= FEWEST_AFTER_QUIET else 0.0

    def with_level(self, shared: SharedPace, mode: str) -> SharedPace:
        """With auto, it drifts if that clearly predicts what a steady baseline leaves unexplained."""
        whole_periods = time_periods.periods_over(self.periods, self.end)
        if mode == "off" or not whole_periods:
            return shared
        known = shared.known_pace(self.data, self.calendar)
        spans = self._spans(known)
        edges = spans.clock.to_model(self.edges)
        fitted = fit_baseline(spans, edges, known.own_effects, drifts=False)
        counts = fitted.counts().of(slice(whole_periods))
        drifts = mode == "on" or filter_level(counts, whole_periods).shows_drift
        if drifts:
            fitted = fit_baseline(spans, edges, known.own_effects, drifts=True)
            counts = fitted.counts().of(slice(whole_periods))
        level = Level(
            periods=self.periods,
            baseline=fitted.counter.baseline,
            actual=counts.actual.tolist(),
            expected=counts.expected.tolist(),
            drifts=drifts,
            trusts_silence=self.trusts_silence,
            has_batches=self.has_batches,
            quiet=self._quiet(spans),
        )
        return shared.model_copy(update={"level": level})


def _check_modes(data: EventData, options: ReadOptions) -> None:
    if options.drift == "on" and not has_common_clock(data):
        raise InputError(
            "`drift='on'` needs a clock that all sequences share. If they do, pass `end_time='log'`."
        )
    first, last = watched_span(data.learned_from())
    if options.season == "on" and (
        data.wall is None or last - first < 0.98 * DAYS_OF_YEAR * data.wall.day
    ):
        raise InputError("`season='on'` needs dates, and a year of them to learn from")


def _drift_mode(data: EventData, options: ReadOptions, has_ageing: bool, has_own_use: bool) -> str:
    """A drift would take up what a model's own covariates explain, or the ageing of one cohort."""
    if options.drift not in (None, "auto"):
        return str(options.drift)
    whole = data.sequences
    first, last = watched_span(whole)
    is_one_cohort = has_ageing and np.ptp(whole.times[whole.starts]) < STAGGERED * (last - first)
    is_possible = has_common_clock(data) and not (is_one_cohort or has_own_use)
    return "auto" if is_possible else "off"


def _without_references(table: Covariates) -> list[str]:
    """The names, less the commonest value of each column of text, which the others are measured against."""
    means = pd.DataFrame(np.concatenate(table.values), columns=table.names).mean().fillna(0)
    indicators = means[["=" in name for name in table.names]]
    by_column = indicators.groupby([name.partition("=")[0] for name in indicators.index])
    references = {values.idxmax() for _, values in by_column if len(values) > 1}
    return [name for name in table.names if name not in references]


def _listed(effects: list[Effect]) -> str:
    return ", ".join(
        f"{effect.name!r} by {100 * np.expm1(effect.log_ratio):+.3g}%" for effect in effects
    )


def _tell(pace: LearnedPace) -> None:
    timetable = pace.shared.timetable
    if pace.drifts:
        notes.guess("drift: the level of all sequences drifts, and follows new data (`drift`)")
    if timetable.season_effects:
        notes.guess("season: the pace follows the time of year (`season`)")
    if kept := [effect for effect in timetable.holiday_effects if effect.is_kept]:
        notes.guess(f"holidays: they change the pace, {_listed(kept)}")
    elif timetable.holidays is not None:
        notes.warn(
            "holidays: none in the training data clearly differs from other days, so they change nothing"
        )
    covariates = pace.shared.covariate_effects
    if kept := [effect for effect in covariates if effect.is_kept]:
        notes.guess(f"covariates: one more unit changes the pace, {_listed(kept)}")
    if dropped := [effect.name for effect in covariates if not effect.is_kept]:
        notes.warn(f"covariates: {dropped} show no clear effect, so they change nothing")


def choose_pace(data: EventData, options: ReadOptions, takes_covariates: bool) -> LearnedPace:
    """Unless the pace `takes_covariates`, the model has its own use for any."""
    holidays = read_holidays(data, options)
    calendar = weekly.choose(data, options.calendar or "auto")
    ageing_mode = options.ageing or "auto"
    with notes.Notes.collected() as of_ageing:
        pace = LearnedPace(calendar, ages.choose(data, Pace(calendar), ageing_mode))
    _check_modes(data, options)
    table = data.sequences.covariates
    covariates = _without_references(table) if table is not None and takes_covariates else []
    has_own_use = table is not None and not takes_covariates
    drift = _drift_mode(data, options, not pace.ageing.flat, has_own_use)
    season = options.season or "auto"
    if season == "auto" and (has_own_use or not has_common_clock(data)):
        season = "off"
    is_wanted = holidays or covariates or drift != "off" or season != "off"
    if is_wanted and data.learned_from().gaps().any():
        learner = Learner(data, calendar)
        shared = learner.with_level(learner.known_parts(season, holidays, covariates), drift)
        pace = replace(pace, shared=shared)
        _tell(pace)
    if pace.ageing.flat or not pace.changes_with_dates:
        of_ageing.tell()
        return pace
    ageless = LearnedPace(calendar, shared=pace.shared)
    return replace(pace, ageing=ages.choose(data, ageless.of(data), ageing_mode))
