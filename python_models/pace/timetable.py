"""The parts of the pace that are known ahead: the season, holidays, and covariates that all share."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from python_models.clock.effect import Effect, as_paces, log_paces
from python_models.clock.steps import Steps
from python_models.clock.zones import DAY_SECONDS, WallClock
from python_models.data.covariates import Covariates
from python_models.data.events.dataset import EventData
from python_models.data.sequences import Array
from python_models.pace.common_clock import watched_span
from python_models.settings import Record

DAYS_OF_YEAR = 365.2425  # in days
YEARS_AHEAD = 30  # for which the season and a country's holidays are laid out
HARMONICS = 6
SEASON_TERMS = [f"{wave} {n}" for n in range(1, HARMONICS + 1) for wave in ("cos", "sin")]
ANY_HOLIDAY = "any"


def day_numbers(times: Array, wall: WallClock) -> Array:
    """Since 1970, of the dates that the wall clock shows."""
    return (
        np.floor(wall.shown(times) / wall.day + 1e-9).astype(np.int64) + wall.origin // DAY_SECONDS
    )


def day_starts(days: Array, wall: WallClock) -> Array:
    return wall.instant((days - wall.origin // DAY_SECONDS) * wall.day)


def season_terms(names: Sequence[str], wall: WallClock, first: float, last: float) -> Steps:
    """These of `SEASON_TERMS`, day by day between two times."""
    first_day, last_day = day_numbers(np.array([first, last]), wall)
    days = np.arange(first_day, last_day + 1)
    angles = 2 * np.pi * days[:, None] / DAYS_OF_YEAR * np.arange(1, HARMONICS + 1)
    terms = np.stack([np.cos(angles), np.sin(angles)], -1).reshape(len(days), -1)
    columns = [SEASON_TERMS.index(name) for name in names]
    return Steps.shared(day_starts(days[1:], wall), terms[:, columns])


def shared_covariates(covariates: Covariates, names: Sequence[str]) -> Steps:
    steps, _ = covariates.steps(names)
    of_first = steps.groups == 0
    return Steps(steps.groups[of_first], steps.starts[of_first], steps.values[of_first])


class Holidays(Record):
    """They are stored with the run, so that another version of the library changes no score."""

    days: list[int]  # since 1970, rising
    names: list[str]

    @model_validator(mode="after")
    def _check_lengths(self) -> Self:
        if len(self.days) != len(self.names):
            raise ValueError("holidays need a name for each day")
        return self

    def terms(self, names: Sequence[str], wall: WallClock) -> Steps:
        """For each name, 1 on its days and otherwise 0. `ANY_HOLIDAY` stands for all of them."""
        days = np.union1d(self.days, np.add(self.days, 1)).astype(np.int64)
        own_names = np.array(self.names, object)
        values = np.zeros((1 + len(days), len(names)))
        for column, name in enumerate(names):
            is_meant = (own_names == name) | (name == ANY_HOLIDAY)
            values[1:, column] = np.isin(days, np.array(self.days)[is_meant])
        return Steps.shared(day_starts(days, wall), values)


def _kept(effects: list[Effect]) -> tuple[list[Effect], list[str]]:
    kept = [effect for effect in effects if effect.is_kept]
    return kept, [effect.name for effect in kept]


class Timetable(Record):
    season_effects: list[Effect] = Field(default_factory=list)
    holidays: Holidays | None = None
    holiday_effects: list[Effect] = Field(default_factory=list)
    covariate_effects: list[Effect] = Field(default_factory=list)

    def _log_paces(self, data: EventData) -> list[Steps]:
        """Of each part that has an effect."""
        parts = []
        wall = data.wall
        effects, names = _kept(self.season_effects)
        if effects and wall is not None:
            first, last = watched_span(data.sequences)
            ahead = YEARS_AHEAD * DAYS_OF_YEAR * wall.day
            parts.append((effects, season_terms(names, wall, first, last + ahead)))
        effects, names = _kept(self.holiday_effects)
        if effects and wall is not None and self.holidays is not None:
            parts.append((effects, self.holidays.terms(names, wall)))
        effects, names = _kept(self.covariate_effects)
        if effects and (covariates := data.sequences.covariates) is not None:
            parts.append((effects, shared_covariates(covariates, names)))
        return [terms.with_values(log_paces(effects, terms.values)) for effects, terms in parts]

    def paces(self, data: EventData) -> Steps | None:
        """In real time, with this data's covariates. None if there is no effect."""
        parts = self._log_paces(data)
        if not parts:
            return None
        starts = np.unique(np.concatenate([part.starts for part in parts]))
        logs = np.sum([part.at(starts) for part in parts], axis=0)
        return Steps.shared(starts[1:], as_paces(logs)).without_repeats()
