"""Learns the season, and the effects of holidays and shared covariates, beside a level that drifts."""

import collections
import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
import scipy

from python_models.clock.calendar import Calendar
from python_models.clock.effect import Effect, Standardised
from python_models.clock.steps import Steps
from python_models.data.events.dataset import EventData
from python_models.data.sequences import Array
from python_models.gate import FEWEST_GROUPS, Gain
from python_models.pace import timetable
from python_models.pace.baseline import Counts
from python_models.pace.baseline_fitting import Fitted
from python_models.pace.common_clock import watched_span
from python_models.pace.overlaps import cell_of
from python_models.pace.poisson import Estimate, Regression
from python_models.pace.timetable import (
    ANY_HOLIDAY,
    DAYS_OF_YEAR,
    SEASON_TERMS,
    Holidays,
    Timetable,
)

# Standard deviations of the priors, in log pace.
BROAD_SEASON = 0.3
FINE_SEASON = 0.1
HOLIDAY = 2.5
COVARIATE = 0.5  # for a change by twice its own standard deviation
WALKS = (0.03, 0.15, 0.6, 2.5)  # of the level over the log's span
SHOCKS = (0.01, 0.06, 0.2, 0.6)  # of the level in one period
TREND = 2.0
BROAD_TERMS = 4
MOST_HOLIDAYS = 30  # that may get an effect of their own
LEAST_YEARS = 1.5  # one to learn the season from, and later time to test it on
MOST_YEARS = 200


class Part(NamedTuple):
    """Terms that are kept or dropped together."""

    kind: Literal["season", "holiday", "covariate"]
    names: list[str]
    terms: Steps  # [steps, names]
    spread: float
    is_forced: bool = False


def _season_parts(data: EventData, mode: str, first: float, last: float) -> list[Part]:
    wall = data.wall
    years = 0 if wall is None else (last - first) / wall.day / DAYS_OF_YEAR
    if wall is None or mode == "off" or (mode == "auto" and not LEAST_YEARS < years < MOST_YEARS):
        return []
    broad = SEASON_TERMS[:BROAD_TERMS]
    fine = SEASON_TERMS[BROAD_TERMS:]
    return [
        Part(
            "season",
            broad,
            timetable.season_terms(broad, wall, first, last),
            BROAD_SEASON,
            mode == "on",
        ),
        Part("season", fine, timetable.season_terms(fine, wall, first, last), FINE_SEASON),
    ]


def _holiday_parts(
    data: EventData, holidays: Holidays | None, first: float, last: float
) -> list[Part]:
    if holidays is None or data.wall is None:
        return []
    starts = timetable.day_starts(np.array(holidays.days), data.wall)
    were_watched = (starts + data.wall.day > first) & (starts < last)
    counts = collections.Counter(itertools.compress(holidays.names, were_watched))
    names = dict.fromkeys([ANY_HOLIDAY, *dict(counts.most_common(MOST_HOLIDAYS))])
    return [Part("holiday", [name], holidays.terms([name], data.wall), HOLIDAY) for name in names]


def candidates(
    data: EventData, season: str, holidays: Holidays | None, covariates: list[str]
) -> list[Part]:
    first, last = watched_span(data.learned_from())
    parts = _season_parts(data, season, first, last) + _holiday_parts(data, holidays, first, last)
    for name in covariates:
        assert data.sequences.covariates is not None
        terms = timetable.shared_covariates(data.sequences.covariates, [name])
        parts.append(Part("covariate", [name], terms, COVARIATE))
    return parts


def _columns(part: Part, starts: Array, weights: Array) -> Standardised:
    """A part's terms in the cells. Only covariates have units, and a usual value that is not 0."""
    values = part.terms.at(starts)
    terms = Standardised(values, np.zeros(len(part.names)), np.ones(len(part.names)))
    if part.kind == "covariate":
        terms = Standardised.of(values, weights)
    return terms.with_prior(part.spread)


@dataclass(frozen=True)
class _Cells:
    """Stretches of time in which no part changes, and which lie in one period."""

    starts: Array  # in real time
    counts: Counts
    periods: Array
    columns: list[Standardised]  # of each part
    level_precision: Array  # [periods, periods]: of the prior of the log level
    dispersion: float = 1.0  # how many times a Poisson count's variance the counts have

    def with_level(self, walk: float, shock: float) -> "_Cells":
        places = np.linspace(0, 1, self.periods.max() + 1)
        covariance = walk**2 * np.minimum.outer(places, places) + shock**2 * np.eye(len(places))
        covariance += 1 + TREND**2 * np.outer(places - 0.5, places - 0.5)
        return replace(self, level_precision=np.linalg.inv(covariance))

    def fit(self, parts: list[int], until: float = np.inf) -> Estimate:
        """With these parts, whose coefficients come first, on the cells before a time."""
        cells = np.flatnonzero(self.starts < until)
        of_periods = scipy.sparse.eye(len(self.level_precision), format="csr")[self.periods[cells]]
        terms = [scipy.sparse.csr_array(self.columns[part].values[cells]) for part in parts]
        numbers = sum(x.shape[1] for x in terms)
        return Regression(
            counts=self.counts.actual[cells] / self.dispersion,
            exposures=self.counts.expected[cells] / self.dispersion,
            design=scipy.sparse.csr_array(scipy.sparse.hstack([*terms, of_periods])),
            precision=scipy.linalg.block_diag(np.eye(numbers), self.level_precision),
        ).fit()

    def with_dispersion_beside(self, parts: list[int]) -> "_Cells":
        """As the counts vary within periods, beyond what these parts explain."""
        means = replace(self.with_level(WALKS[-1], SHOCKS[-1]), dispersion=1.0).fit(parts).means
        freedom = len(means) - len(np.unique(self.periods))
        if freedom < FEWEST_GROUPS:
            return self
        squares = np.square(self.counts.actual - means) / (means + 0.5)
        by_chance = np.mean(means / (means + 0.5)) * freedom
        return replace(self, dispersion=max(squares.sum() / by_chance, 1))

    def with_level_beside(self, parts: list[int]) -> "_Cells":
        """With the moves of the level that best explain what these parts do not."""
        tried = [self.with_level(*pair) for pair in itertools.product(WALKS, SHOCKS)]
        return max(tried, key=lambda cells: cells.fit(parts).evidence)

    def evidence_after(self, time: float, parts: list[int]) -> float:
        cells = self.with_level_beside(parts)
        return cells.fit(parts).evidence - cells.fit(parts, until=time).evidence


def _cells(parts: list[Part], fitted: Fitted, calendar: Calendar, period_edges: Array) -> _Cells:
    changes = np.concatenate([part.terms.starts for part in parts])
    edges = np.union1d(period_edges, changes.clip(period_edges[0], period_edges[-1]))
    counts = fitted.counts(calendar.to_model(edges))
    watched = np.flatnonzero(counts.expected > 1e-9 * counts.expected.mean())
    starts = edges[watched]
    counts = Counts(counts.actual[watched], counts.expected[watched])
    columns = [_columns(part, starts, counts.expected) for part in parts]
    return _Cells(starts, counts, cell_of(period_edges, starts), columns, np.eye(0))


def _with_clear_parts(
    chosen: list[int], others: list[int], evidence: Callable[[list[int]], float]
) -> list[int]:
    """Adds the one of the `others` that gains most, for as long as one gains clearly."""
    so_far = evidence(chosen) if others else 0
    while left := [number for number in others if number not in chosen]:
        evidences = [evidence([*chosen, number]) for number in left]
        if not Gain.foreseen(max(evidences) - so_far).is_clear:
            break
        chosen = [*chosen, left[int(np.argmax(evidences))]]
        so_far = max(evidences)
    return chosen


def _chosen(cells: _Cells, parts: list[Part], first_year_end: float) -> list[int]:
    """Any curve fits a first year, so a season must gain after that, over a level that may follow it."""
    chosen = [number for number, part in enumerate(parts) if part.is_forced]
    seasons = [number for number, part in enumerate(parts) if part.kind == "season"]
    if others := [number for number in range(len(parts)) if number not in seasons]:
        beside_all = cells.with_level_beside(chosen + others)
        chosen = _with_clear_parts(chosen, others, lambda tried: beside_all.fit(tried).evidence)
    return _with_clear_parts(
        chosen, seasons, functools.partial(cells.evidence_after, first_year_end)
    )


def _effects(cells: _Cells, parts: list[Part], chosen: list[int], number: int) -> list[Effect]:
    """Of one part, beside the chosen ones."""
    estimate = cells.fit([number, *(other for other in chosen if other != number)])
    _, usual, units = cells.columns[number]
    errors = np.sqrt(estimate.covariance.diagonal()[: len(units)]) / units
    varies = np.abs(cells.columns[number].values).max(0) > 0
    return [
        Effect(
            name=name,
            log_ratio=estimate.coefficients[place] / units[place],
            error=errors[place] if varies[place] else None,
            usual=usual[place],
            extent=cells.columns[number].extent(place),
            is_kept=number in chosen,
        )
        for place, name in enumerate(parts[number].names)
    ]


def fit_timetable(
    parts: list[Part], fitted: Fitted, calendar: Calendar, period_edges: Array, day: float
) -> Timetable:
    """From the events that a baseline, on the `calendar`'s clock, leaves unexplained."""
    cells = _cells(parts, fitted, calendar, period_edges)
    cells = cells.with_dispersion_beside(list(range(len(parts))))
    chosen = _chosen(cells, parts, first_year_end=period_edges[0] + DAYS_OF_YEAR * day)
    reported = [
        number
        for number, part in enumerate(parts)
        if number in chosen or part.kind == "covariate" or part.names == [ANY_HOLIDAY]
    ]
    cells = cells.with_level_beside(chosen) if reported else cells

    def effects(kind: str) -> list[Effect]:
        shown = [number for number in reported if parts[number].kind == kind]
        return [effect for number in shown for effect in _effects(cells, parts, chosen, number)]

    return Timetable(
        season_effects=effects("season"),
        holiday_effects=effects("holiday"),
        covariate_effects=effects("covariate"),
    )
