"""Reads a table of outside series into `Covariates`."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from python_models import notes
from python_models.clock.zones import WallClock
from python_models.data.covariates import Covariates
from python_models.data.events import side_table
from python_models.data.events.watch_columns import start_and_stop
from python_models.data.options import HeldTable, ReadOptions
from python_models.data.rules import Rules
from python_models.data.sequences import Array, Sequences
from python_models.data.tables import roles
from python_models.data.tables.names import key
from python_models.data.tables.table import Table
from python_models.data.time_style import UNITS, TimeStyle
from python_models.errors import InputError

MAX_CATEGORIES = 12
LISTED_DAY = "listed day"  # the one covariate of a table that only lists dates
STEP_SLACK = 1.05  # months differ in length, and so do days with summer time
NO_ROWS = -1  # the group of a sequence that a table lacks


def _columns(table: Table, free: list[str], wanted: list[str] | None) -> dict[str, Array]:
    """Numbers as they are, and a column of a few names as one 0-or-1 column per name."""
    columns = {}
    for name in free:
        if table.is_numeric(name):
            columns[name] = table.measurements(name)
            continue
        cells = table.text(name)
        known = [x.partition("=")[2] for x in wanted or () if x.startswith(f"{name}=")]
        if known and (unknown := sorted(set(cells.dropna()) - set(known))):
            notes.warn(f"column {name!r} has {unknown[:5]}, but the run knows only {known}")
        if known or 1 < cells.nunique() <= min(MAX_CATEGORIES, len(cells) // 20):
            for label in known or sorted(cells.dropna().unique()):
                columns[f"{name}={label}"] = np.where(cells.isna(), np.nan, cells == label)
        else:
            notes.guess(f"column {name!r} is text, and is not used")
            if cells.nunique() == 1 and cells.isna().any():
                notes.warn(
                    f"column {name!r} has one name, as blanks and 'none' are missing. Write 0 and 1"
                )
    return columns


def _listed_days(days: Array, length: float) -> tuple[Array, Array]:
    """1 for a day from each date, and 0 otherwise."""
    days = np.unique(days)
    times = np.concatenate([[-np.inf], np.union1d(days, days + length)])
    last = np.searchsorted(days, times, side="right") - 1
    is_listed = (last >= 0) & (times < days[last] + length)
    return times, is_listed[:, None].astype(float)


def _names(
    table: Table, columns: list[str], wanted: list[str] | None, time_style: TimeStyle
) -> list[str]:
    """Of the covariates: those that a run wants, or else all."""
    if not columns and not time_style.is_dated:
        raise InputError(f"{table.name} has no numeric column beside the time")
    present = columns or [LISTED_DAY]
    names = wanted or present
    if absent := set(names) - set(present):
        if unusable := sorted(absent & set(table.columns)):
            raise InputError(f"{table.name}: {unusable} must hold numbers, as it did in training")
        raise InputError(f"{table.name} lacks {sorted(absent)}, which the run was trained with")
    return names


def _refuse_repeats(table: Table, column: str, times: Array, codes: Array, order: Array) -> None:
    repeated = order[1:][(np.diff(times[order]) == 0) & (np.diff(codes[order]) == 0)]
    if len(repeated):
        table.refuse(column, np.isin(np.arange(len(table)), repeated), "repeats an earlier time")


def _usual_step(times: list[Array]) -> float:
    """For how long a last row holds."""
    steps = np.concatenate([np.diff(of_group) for of_group in times])
    return STEP_SLACK * float(np.quantile(steps, 0.2)) if len(steps) else 0.0


class _AsRead(NamedTuple):
    """One table. Its covariates may lack some sequences."""

    name: str
    id_column: str | None
    covariates: Covariates
    matches_no_sequence: bool

    @property
    def lists_days(self) -> bool:
        return self.covariates.names == [LISTED_DAY]


class _Series(NamedTuple):
    """The covariates of one group."""

    times: Array
    values: Array
    known_until: float

    @classmethod
    def of(cls, covariates: Covariates, group: int) -> "_Series":
        return cls(covariates.times[group], covariates.values[group], covariates.known_until[group])

    def followed_by(self, later: "_Series", begin: float) -> "_Series":
        before = self.times < begin
        later_times = np.maximum(later.times, begin)
        after = np.diff(later_times, append=np.inf) > 0  # of those moved to `begin`, only the last
        return _Series(
            times=np.append(self.times[before], later_times[after]),
            values=np.vstack([self.values[before], later.values[after]]),
            known_until=later.known_until,
        )


def _of_series(names: list[str], series: list[_Series], groups: Array) -> Covariates:
    times, values, known_until = zip(*series, strict=True)
    return Covariates(names, list(times), list(values), groups, np.array(known_until))


def _continued(earlier: Covariates, later: _AsRead) -> Covariates:
    """The earlier rows hold until the later ones begin. Of a table of dates, all begin at its first."""
    new = later.covariates
    begins = np.array([times[np.isfinite(times)].min(initial=np.inf) for times in new.times])
    if later.lists_days:
        begins[:] = begins.min()

    def joined(old_group: int, new_group: int) -> _Series:
        if new_group == NO_ROWS:
            return _Series.of(earlier, old_group)
        if old_group == NO_ROWS:
            return _Series.of(new, new_group)
        return _Series.of(earlier, old_group).followed_by(
            _Series.of(new, new_group), begins[new_group]
        )

    both = np.stack([earlier.groups, new.groups], 1)
    pairs, groups = np.unique(both, axis=0, return_inverse=True)
    groups = np.where((both == NO_ROWS).all(1), NO_ROWS, groups.ravel())
    return _of_series(new.names, [joined(*pair) for pair in pairs], groups)


def _rows_by_group(codes: Array, times: Array) -> list[Array]:
    """Each group's in order of time."""
    return np.split(np.lexsort([times, codes]), np.cumsum(np.bincount(codes))[:-1])


@dataclass(frozen=True)
class CovariateReader:
    """Reads covariates for some events."""

    events: Sequences
    ids: list[str]
    id_name: str | None  # of the events' column
    time_style: TimeStyle
    wall: WallClock | None
    wanted: list[str] | None  # the names that a run knows
    rules: Rules

    def read(self, options: ReadOptions, earlier: str | HeldTable | None = None) -> Covariates:
        """The table `options.covariates`. A scenario may leave the past to an `earlier` table."""
        with side_table.notes_of("covariates"):
            table = self._table(options)
            covariates = table.covariates
            if earlier is not None:
                if table.matches_no_sequence:
                    notes.warn(
                        f"column {table.id_column!r} names no sequence of the log, whose ids are "
                        f"like {self.ids[0]!r}"
                    )
                with notes.discarded():
                    past = self._table(options.model_copy(update={"covariates": earlier}))
                covariates = _continued(past.covariates, table)
            if (lacking := covariates.groups == NO_ROWS).any():
                raise InputError(
                    f"{table.name}, column {table.id_column!r}: no rows for sequence "
                    f"{self.ids[lacking.argmax()]!r}{self._advice_on_the_past(earlier)}"
                )
            self._check_cover(table.name, covariates)
        return covariates

    def _advice_on_the_past(self, earlier: str | HeldTable | None) -> str:
        is_alone = self.wanted is not None and earlier is None
        return ". Give the whole table, with every sequence and its past" if is_alone else ""

    def _id_column(self, table: Table, time_columns: list[str]) -> str | None:
        if self.rules.covariates_set_pace and self.id_name is not None:
            for column in table.columns:
                if key(column) == key(self.id_name):
                    return column
        return roles.id_by_name(table, time_columns)

    def _dates(self, table: Table) -> side_table.Dates:
        if not self.rules.covariates_set_pace:
            return side_table.dates_of(table, self.time_style, wall=None)
        if (
            self.wall is None
            and table.options.time_column is None
            and (pair := start_and_stop(table))
        ):
            raise InputError(
                f"{table.name}: rows from {pair[0]!r} to {pair[1]!r} need dates. With plain numbers, "
                "give a row for each change of a value."
            )
        return side_table.dates_of(table, self.time_style, self.wall)

    def _groups(self, table: Table, id_column: str | None) -> tuple[Array, Array]:
        """The group of each row, and that of each sequence. Without an id column, there is one."""
        if id_column is None:
            return np.zeros(len(table), int), np.zeros(len(self.ids), int)
        codes, labels = table.labels(id_column)
        groups = pd.Index(labels).get_indexer(pd.Index(self.ids))
        if self.wanted is None and (groups == NO_ROWS).all():
            every_row = np.ones(len(table), bool)
            table.refuse(id_column, every_row, "is no sequence of the log, nor is any other")
        return codes, groups

    def _of_dates(self, times: Array, codes: Array, groups: Array) -> Covariates:
        """For the pace, a sequence without rows has no listed day."""
        notes.guess("with no numeric column, it is a calendar: 1 for a day from each date")
        day = 86400 / UNITS[str(self.time_style.unit)]
        series = [
            _Series(*_listed_days(times[rows], day), np.inf)
            for rows in _rows_by_group(codes, times)
        ]
        if self.rules.covariates_set_pace and (groups == NO_ROWS).any():
            groups = np.where(groups == NO_ROWS, len(series), groups)
            series.append(_Series(np.array([-np.inf]), np.zeros((1, 1)), np.inf))
        return _of_series([LISTED_DAY], series, groups)

    def _of_numbers(
        self, values: pd.DataFrame, times: Array, codes: Array, groups: Array
    ) -> Covariates:
        """For the pace, a last row holds for a usual step."""
        by_group = _rows_by_group(codes, times)
        order = np.concatenate(by_group)
        filled = values.iloc[order].groupby(codes[order]).ffill().sort_index().to_numpy()
        step = (
            _usual_step([times[rows] for rows in by_group]) if self.rules.covariates_set_pace else 0
        )
        series = [_Series(times[rows], filled[rows], times[rows[-1]] + step) for rows in by_group]
        return _of_series(list(values), series, groups)

    def _warn_if_days_are_skipped(self, times: Array) -> None:
        """Of a table of names alone, which may be meant as a list of days."""
        steps = np.diff(np.unique(times))
        is_new = self.rules.covariates_set_pace and self.wanted is None
        if (
            is_new
            and self.wall is not None
            and len(steps)
            and np.median(steps) > STEP_SLACK * self.wall.day
        ):
            notes.warn(
                "each row's name is taken to hold until the next row. If the table lists only the days "
                "on which something happens, leave out its names, or add the other days"
            )

    def _table(self, options: ReadOptions) -> _AsRead:
        table = side_table.read(options, "covariates", self.time_style, self.rules)
        dates = self._dates(table)
        id_column = self._id_column(table, dates.columns)
        free = [c for c in table.columns if c not in (*dates.columns, id_column)]
        if dates.are_intervals and free:
            notes.guess(f"the columns {free} are not used")
        free = [] if dates.are_intervals else [c for c in free if not table.is_counter(c)]
        columns = _columns(table, free, self.wanted)
        names = _names(table, list(columns), self.wanted, self.time_style)
        codes, groups = self._groups(table, id_column)
        if columns:
            _refuse_repeats(
                table, dates.columns[0], dates.times, codes, np.lexsort([dates.times, codes])
            )
            if not any(table.is_numeric(name) for name in free):
                self._warn_if_days_are_skipped(dates.times)
            values = pd.DataFrame({name: columns[name] for name in names})
            if self.wanted is not None and (empty := list(values.columns[values.isna().all()])):
                notes.warn(f"{empty} has no value at all, so it counts as unknown")
            covariates = self._of_numbers(values, dates.times, codes, groups)
        else:
            covariates = self._of_dates(dates.times, codes[dates.rows], groups)
        return _AsRead(table.name, id_column, covariates, bool((groups == NO_ROWS).all()))

    def _check_cover(self, name: str, covariates: Covariates) -> None:
        events = self.events
        groups = np.repeat(covariates.groups, events.lengths)
        too_early = events.times < np.array([times[0] for times in covariates.times])[groups]
        too_late = events.times > covariates.known_until[groups]
        outside = int((too_early | too_late).sum())
        if 2 * outside > len(events.times):
            is_of_the_future = self.wanted is not None and not too_late.any()
            advice = "It must hold the past too." if is_of_the_future else "Are both on one clock?"
            raise InputError(
                f"{name} does not cover the events: {outside:,} of {len(events.times):,} lie "
                f"outside its times. {advice}"
            )
        if outside:
            notes.warn(
                f"{outside:,} events lie outside their times, where they count as unknown. Extend "
                "the table to cover the log"
            )
