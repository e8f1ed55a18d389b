"""What the rows of a log say beside their events: how many each stands for, and what was watched."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from python_models import notes
from python_models.clock.ticks import LAST_OF_MONTH, Tick, find_tick
from python_models.data import limits
from python_models.data.arrays import differ
from python_models.data.events import watch_columns
from python_models.data.events.features import Column
from python_models.data.events.intervals import Intervals
from python_models.data.events.watch_columns import WatchColumns
from python_models.data.sequences import Array
from python_models.data.tables.citations import Citations
from python_models.data.tables.roles import Roles
from python_models.data.tables.table import Table
from python_models.data.tables.times import read_optional_times
from python_models.data.time_style import TimeStyle

FEWEST_RISES = 12  # of a count that never falls, to be no chance
UNEVEN_STEPS = 1.2  # months differ by less


def _counts(table: Table, column: str) -> Array:
    counts = table.numbers(column)
    if (bad := ~(counts >= 0) | (counts % 1 != 0)).any():
        table.refuse(column, bad, "is no count of events: a whole number from 0 (`count_column`)")
    limits.require(table.name, f"events in {column!r}", int(counts.sum()), limits.MAX_EVENTS)
    return counts.astype(np.int64)


def only_lists(table: Table, found: Roles, columns: WatchColumns) -> Array:
    """Of each row: whether it has no time, and is there only to give its sequence's start or end."""
    if found.id is None or found.single_time is None or not (columns.start or columns.end):
        return np.zeros(len(table), bool)
    lacks_time = table.is_empty(found.single_time)
    if columns.event or columns.counts or not lacks_time.any():
        return np.zeros(len(table), bool)
    return lacks_time & ~table.frame[found.id].duplicated(keep=False).to_numpy()


def events_per_row(table: Table, found: Roles, columns: WatchColumns) -> Array:
    counts = (~only_lists(table, found, columns)).astype(np.int64)
    if columns.event is not None:
        counts *= watch_columns.is_event(table, columns.event)
    if columns.counts is not None:
        counts *= _counts(table, columns.counts)
    return counts


class Stated(NamedTuple):
    intervals: Intervals
    has_row_features: bool = False  # each interval's hold from its start, as in survival analysis
    tick: Tick | None = None  # that the rows' counts are of
    ends_are_rows: bool = False  # each is the stamp of a last row, whose whole tick was watched


@dataclass(frozen=True)
class WatchRows:
    """All rows of a table, whether they are events or not."""

    table: Table
    roles: Roles
    columns: WatchColumns
    counts: Array  # of events
    ids: list[str]
    owners: Array
    times: Array  # NaN in a row that only lists its sequence
    time_style: TimeStyle
    features: dict[int, Column]
    is_new: bool  # false if a run has settled how such rows are read

    def _by_owner(self, values: Array, how: str) -> Array:
        return pd.Series(values).groupby(self.owners).agg(how).to_numpy()

    def _changes(self, values: Array) -> Array:
        """Of each row: whether it has a value, and another than its sequence's first."""
        return np.isfinite(values) & (values != self._by_owner(values, "first")[self.owners])

    def _column(self, column: str | None) -> Array | None:
        if column is None:
            return None
        if column == self.roles.single_time:
            return self.times
        return read_optional_times(self.time_style, self.table, column)

    def _intervals(
        self, rows: Array, starts: Array, ends: Array, features: dict[int, Column]
    ) -> Intervals:
        """One for each of `rows`."""
        column = self.columns.start or self.columns.end or self.roles.time[0]
        return Intervals(
            ids=self.ids,
            owners=self.owners[rows],
            starts=starts,
            ends=ends,
            cited=Citations.of(self.table, column).take(rows),
            features={place: column.take(rows) for place, column in features.items()},
            id_values=self.table.typed_labels(self.roles.id, self.owners),
        ).in_order(self.time_style)

    def _an_interval_a_row(self, starts: Array, ends: Array | None) -> Stated:
        rows = np.arange(len(starts))
        if ends is None or ends is self.times:
            intervals = self._intervals(rows, starts, self.times, self.features)
            return Stated(intervals, has_row_features=True)
        # The events of one stay each repeat its start and end.
        cells = pd.DataFrame({"owner": self.owners, "start": starts, "end": ends})
        rows = rows[~cells.duplicated()]
        return Stated(self._intervals(rows, starts[rows], ends[rows], self._constant_features()))

    def _constant_features(self) -> dict[int, Column]:
        """Those that all rows of a sequence agree on, so that they were known at its start.

        One that is missing in some rows might tell that an event is to come.
        """
        first_rows = np.unique(self.owners, return_index=True)[1][self.owners]
        return {
            place: column
            for place, column in self.features.items()
            if not differ(column.values, column.values[first_rows]).any()
        }

    def _ends(self, ends: Array | None) -> Array:
        """One for each sequence."""
        if ends is self.times or (ends is None and self.columns.event):
            return self._by_owner(self.times, "max")
        if ends is None:
            return np.full(len(self.ids), np.nan)
        if (changes := self._changes(ends)).any():
            problem = "is not the end that an earlier row gave for this sequence (`end_time`)"
            self.table.refuse(str(self.columns.end), changes, problem)
        return self._by_owner(ends, "first")

    def _starts(self, starts: Array | None) -> Array:
        """One for each sequence."""
        options = self.table.options
        if starts is not None:
            return self._by_owner(starts, "first")
        if options.start_time is None and options.observed is None:
            if self.columns.counts:
                return self._by_owner(self.times, "min")
            if self.columns.event and not self.time_style.is_dated:
                return np.zeros(len(self.ids))
        return np.full(len(self.ids), np.nan)

    def _tick_of_counts(self) -> Tick | None:
        walls = self.time_style.possible_walls(self.table.options.timezone)
        return find_tick(self.times, gaps=np.zeros(len(self.times)), walls=walls)

    def _warn_of_counts(self, tick: Tick | None) -> None:
        column = self.columns.counts
        order = np.lexsort([self.times, self.owners])
        rises = np.diff(self.counts[order])[np.diff(self.owners[order]) == 0]
        if (rises >= 0).all() and np.count_nonzero(rises) >= FEWEST_RISES:
            notes.warn(
                f"{column!r} never falls within a sequence. If it is a running total, give each "
                "row's own count as `count_column`"
            )
        if tick is None:
            return
        numbers = tick.number(self.times)
        steps = np.diff(np.unique(numbers))
        spanned = self._by_owner(numbers, "max") - self._by_owner(numbers, "min") + 1
        absent = int((spanned - self._by_owner(numbers, "nunique")).sum())
        if tick.days_after_first == LAST_OF_MONTH:
            notes.warn(
                f"each {column!r} is put within the month after its date. If it is of the month that "
                "ends on that date, give the first day of that"
            )
        elif len(steps) > 1 and steps.min() > 1 and steps.max() < UNEVEN_STEPS * steps.min():
            notes.warn(
                f"rows are {steps.min():.0f} or more ticks apart, but each {column!r} is put within "
                f"one {tick.describe(self.time_style.unit)}. If it is of a longer time, such as a "
                "month, give the first day of that"
            )
        elif absent and not self.counts.all() and self.table.options.observed is None:
            notes.warn(
                f"{column!r} lists zeros, but {absent:,} ticks within the sequences have no row. "
                "They count as 0. If they were not watched, pass `observed`"
            )

    def stated(self) -> Stated:
        options = self.table.options
        starts = self._column(self.columns.start)
        ends = self._column(self.columns.end)
        row_is_interval = starts is not None and bool(self._changes(starts).any())
        if starts is not None:
            known = starts if row_is_interval else self._by_owner(starts, "first")[self.owners]
            if np.isnan(known).any():
                problem = "is empty, so it is not known when watching began (`start_time`)"
                self.table.refuse(str(self.columns.start), np.isnan(known), problem)
            if row_is_interval:
                return self._an_interval_a_row(starts, ends)

        tick = self._tick_of_counts() if self.columns.counts else None
        if self.columns.counts and self.is_new:
            self._warn_of_counts(tick)
        # A table that lists its zeros has a row for each tick that was watched.
        lists_zeros = bool(self.columns.counts) and not self.counts.all()
        ends_are_rows = lists_zeros and ends is None and options.observed is None
        intervals = self._intervals(
            rows=np.unique(self.owners, return_index=True)[1],
            starts=self._starts(starts),
            ends=self._ends(self.times if ends_are_rows else ends),
            features=self._constant_features(),
        )
        return Stated(intervals, tick=tick, ends_are_rows=ends_are_rows)
