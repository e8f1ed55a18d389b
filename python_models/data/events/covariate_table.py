"""Reads a table of outside series into `Covariates`."""

from dataclasses import dataclass, replace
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
        if known or 1 < cells.nunique() <= min(MAX_CATEGORIES, len(cells) // 20):
            for label in known or sorted(cells.dropna().unique()):
                columns[f"{name}={label}"] = np.where(cells.isna(), np.nan, cells == label)
        else:
            notes.guess(f"column {name!r} is text, and is not used")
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

    @property
    def lists_days(self) -> bool:
        return self.covariates.names == [LISTED_DAY]


def _with_unlisted(covariates: Covariates) -> Covariates:
    """Of a table of dates. A sequence without rows has no listed day."""
    groups = np.where(covariates.groups == NO_ROWS, len(covariates.times), covariates.groups)
    return replace(
        covariates,
        times=[*covariates.times, np.array([-np.inf])],
        values=[*covariates.values, np.zeros((1, 1))],
        groups=groups,
        known_until=np.append(covariates.known_until, np.inf),
    )


def _continued(earlier: Covariates, later: _AsRead) -> Covariates:
    """The earlier rows hold until the later ones begin. Of a table of dates, all begin at its first."""
    new = later.covariates
    begins = np.array([times[np.isfinite(times)].min(initial=np.inf) for times in new.times])
    if later.lists_days:
        begins[:] = begins.min()
    pairs, groups = np.unique(
        np.stack([earlier.groups, new.groups], 1), axis=0, return_inverse=True
    )
    times, values, known_until = [], [], []
    for old_group, new_group in pairs:
        begin = np.inf if new_group == NO_ROWS else begins[new_group]
        old_times = earlier.times[old_group]
        before = (old_times < begin) & (old_group != NO_ROWS)
        new_times = np.maximum(new.times[new_group], begin if before.any() else -np.inf)
        after = (np.diff(new_times, append=np.inf) > 0) if new_group != NO_ROWS else slice(0)
        times.append(np.append(old_times[before], new_times[after]))
        values.append(np.vstack([earlier.values[old_group][before], new.values[new_group][after]]))
        ends = (
            earlier.known_until[old_group] if new_group == NO_ROWS else new.known_until[new_group]
        )
        known_until.append(ends)
    groups = np.where(
        (earlier.groups == NO_ROWS) & (new.groups == NO_ROWS), NO_ROWS, groups.ravel()
    )
    return Covariates(new.names, times, values, groups, np.array(known_until))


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
                with notes.discarded():
                    past = self._table(options.model_copy(update={"covariates": earlier}))
                covariates = _continued(past.covariates, table)
            if (lacking := covariates.groups == NO_ROWS).any():
                raise InputError(
                    f"{table.name}, column {table.id_column!r}: no rows for sequence "
                    f"{self.ids[lacking.argmax()]!r}"
                )
            self._check_cover(table.name, covariates)
        return covariates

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
        codes, groups = np.zeros(len(table), int), np.zeros(len(self.ids), int)
        if id_column is not None:
            codes, labels = table.labels(id_column)
            groups = pd.Index(labels).get_indexer(pd.Index(self.ids))
            if self.wanted is None and (groups == NO_ROWS).all():
                table.refuse(
                    id_column,
                    np.ones(len(table), bool),
                    "is no sequence of the log, nor is any other",
                )

        times = dates.times
        codes = codes[dates.rows]
        order = np.lexsort([times, codes])
        rows_by_group = np.split(order, np.cumsum(np.bincount(codes))[:-1])
        if not columns:
            notes.guess("with no numeric column, it is a calendar: 1 for a day from each date")
            day = 86400 / UNITS[str(self.time_style.unit)]
            edges, values = zip(
                *(_listed_days(times[rows], day) for rows in rows_by_group), strict=True
            )
            listed = Covariates(
                names, list(edges), list(values), groups, np.full(len(edges), np.inf)
            )
            fills_gaps = self.rules.covariates_set_pace and (groups == NO_ROWS).any()
            return _AsRead(table.name, id_column, _with_unlisted(listed) if fills_gaps else listed)
        _refuse_repeats(table, dates.columns[0], times, codes, order)
        matrix = pd.DataFrame({name: columns[name] for name in names}).iloc[order]
        filled = matrix.groupby(codes[order]).ffill().to_numpy()
        times_by_group = [times[rows] for rows in rows_by_group]
        last_step = _usual_step(times_by_group) if self.rules.covariates_set_pace else 0
        covariates = Covariates(
            names=names,
            times=times_by_group,
            values=np.split(filled, np.cumsum(np.bincount(codes))[:-1]),
            groups=groups,
            known_until=np.array([of_group[-1] + last_step for of_group in times_by_group]),
        )
        return _AsRead(table.name, id_column, covariates)

    def _check_cover(self, name: str, covariates: Covariates) -> None:
        events = self.events
        groups = np.repeat(covariates.groups, events.lengths)
        too_early = events.times < np.array([times[0] for times in covariates.times])[groups]
        too_late = events.times > covariates.known_until[groups]
        outside = int((too_early | too_late).sum())
        if 2 * outside > len(events.times):
            raise InputError(
                f"{name} does not cover the events: {outside:,} of {len(events.times):,} lie "
                "outside its times. Are both on one clock?"
            )
        if outside:
            notes.warn(
                f"{outside:,} events lie outside their times, where they count as unknown. Extend "
                "the table to cover the log"
            )
