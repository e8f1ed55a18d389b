"""Warnings about data that seems to tell when it was watched, but came without the keyword for it.

Those about a column rest on its name and its values together, so that an ordinary log gets none.
"""

import functools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from python_models.data.events import watch_columns
from python_models.data.events.ties import Rows
from python_models.data.events.watch_columns import WatchColumns
from python_models.data.sequences import Array, Sequences
from python_models.data.tables import label_guess
from python_models.data.tables.names import key, listed, mentions, words
from python_models.data.tables.roles import Roles
from python_models.data.tables.table import Table
from python_models.data.tables.times import read_optional_times
from python_models.data.time_style import UNITS, YEAR, TimeStyle
from python_models.errors import InputError

STATUS_NAMES = watch_columns.STATUS_NAMES + listed(
    "fustat died dead failed observed relapse recurrence churn churned arrest"
)
LENGTH_NAMES = listed("futime duration tenure survival survtime survivaltime followup lifetime")
COUNT_NAMES = listed("count counts cases newcases events nevents numevents eventcount")
COUNT_WORDS = listed(
    "n num count counts cases events visits visitors orders deaths admissions calls"
)
# The name of a start or an end has one of its own words, and else only `OTHER_WORDS`.
START_WORDS = "start|begin|entry|enroll?(ed|ment)?|randomi[sz](ed|ation)|install(ed|ation)?"
END_WORDS = "end|stop|exit|until|censor(ed|ing)?|followup|fu|lastcontact|dropout"
OTHER_WORDS = "t|time|date|day|days|dt|at|on|of|last|obs|observation|observed|study|trial|followup"

NEARLY_ALL = 0.95
FEWEST_SEQUENCES = 5  # that show a pattern
FEWEST_TICKS = 10
REGULAR = 0.75  # of the steps between rows. Weekends leave one in five longer
LONGEST_MONTH = 31 / 28
FEWEST_SHIFTED = 20  # sequences
SHIFTED_YEARS = 25  # that the starts are spread over, at least
SHIFTED_OVER_LENGTH = 5  # the spread of the starts, over the length of a long sequence


def _is_named(column: str, own_words: str) -> bool:
    pattern = f"({OTHER_WORDS})*({own_words})({OTHER_WORDS})*"
    return re.fullmatch(pattern, key(column)) is not None


class _Spans(NamedTuple):
    """Of each row."""

    start_column: str
    stop_column: str
    starts: Array
    stops: Array


@dataclass(frozen=True)
class Unstated:
    """Of a table's events."""

    table: Table
    roles: Roles
    watch: WatchColumns
    rows: Rows
    order: Array  # of the rows, by sequence and time
    time_style: TimeStyle
    unused: list[str]

    @property
    def _open_columns(self) -> list[str]:
        """The unused ones, and the type if that was only a guess."""
        is_guessed = self.roles.type is not None and self.table.options.type_column is None
        return [*self.unused, str(self.roles.type)] if is_guessed else self.unused

    @functools.cached_property
    def _is_last(self) -> Array:
        """Of each row: whether it has its sequence's last time."""
        return self.rows.times == self._by_owner(self.rows.times, "max")[self.rows.owners]

    def _by_owner(self, values: Array, how: str) -> Array:
        return pd.Series(values).groupby(self.rows.owners).agg(how).to_numpy()

    def _times(self, column: str) -> Array | None:
        """None if the column is not written as the log's times are."""
        try:
            return read_optional_times(self.time_style, self.table, column)
        except InputError:
            return None

    def _whole_numbers(self, column: str) -> Array | None:
        """With true as 1, and NaN in a few odd cells. None if the column holds something else."""
        codes, cells = pd.factorize(self.table.frame[column], use_na_sentinel=False)
        texts = pd.Series(cells).astype("str").str.lower()
        texts = texts.mask(texts.isin(watch_columns.TRUE), "1")
        texts = texts.mask(texts.isin(watch_columns.FALSE), "0")
        values = pd.to_numeric(texts, errors="coerce").to_numpy(np.float64)[codes]
        is_whole = np.isfinite(values) & (values >= 0) & (values == values.round())
        return np.where(is_whole, values, np.nan) if is_whole.mean() >= NEARLY_ALL else None

    def _as_read(self, column: str) -> str:
        return " It is now read as the type." if column == self.roles.type else ""

    # Rows that are no events

    @property
    def _has_sure_ids(self) -> bool:
        """A guess by values may have taken a subject's age for them."""
        is_named = self.roles.id is not None and label_guess.id_score(self.roles.id) is not None
        return is_named or self.table.options.id_column is not None

    @functools.cached_property
    def _id_of_each_row(self) -> str | None:
        named = filter(label_guess.id_score, self.unused)
        return next((column for column in named if self.table.frame[column].is_unique), None)

    def _has_a_row_per_subject(self) -> bool:
        """Without ids that repeat, only the times tell such a table from a log of one sequence."""
        if len(self.table) < FEWEST_SEQUENCES:
            return False
        if self._has_sure_ids or (self.roles.id and not self._id_of_each_row):
            return len(self.rows.ids) == len(self.table)
        steps = np.diff(self.rows.times)
        are_lengths = not self.time_style.is_dated and (steps < 0).any() and (steps > 0).any()
        are_named = key(self.roles.time[0]) in LENGTH_NAMES
        return bool(are_lengths) or are_named or self._rows_overlap()

    def _rows_overlap(self) -> bool:
        if (spans := self._spans) is None:
            return False
        order = np.argsort(spans.starts)
        return bool((spans.starts[order][1:] < spans.stops[order][:-1]).any())

    def _id_advice(self) -> str:
        """For a table with a row per subject."""
        if self._has_sure_ids or not self._has_a_row_per_subject():
            return ""
        if (column := self._id_of_each_row) is not None:
            return f" Each row is then a sequence, so pass `id_column={column!r}` too."
        return " Each row is then a sequence, so number the rows in a column (`id_column`)."

    def _closes_sequences(self, marked: Array) -> bool:
        """Whether these rows are some of their sequences' last, and hardly any others."""
        if marked.all() or not marked.any():
            return False
        if self._has_a_row_per_subject():
            return True
        return marked.sum() >= FEWEST_SEQUENCES and self._is_last[marked].mean() >= NEARLY_ALL

    def _keywords_of_status(self, column: str | None) -> str:
        event = "`event_column`" if column is None else f"`event_column={column!r}`"
        if (spans := self._spans) is None:
            return event
        return (
            f"`start_time={spans.start_column!r}`, `time_column={spans.stop_column!r}` and {event}"
        )

    def _status(self) -> Iterator[str]:
        for column in self._open_columns:
            tells_censoring = mentions(column, ("cens",)) and not mentions(column, ("census",))
            if not (tells_censoring or key(column) in STATUS_NAMES):
                continue
            if (values := self._whole_numbers(column)) is None or np.nanmax(values) > 2:
                continue
            if tells_censoring and self._closes_sequences(values == 1):
                yield (
                    f"every row counts as an event, but {column!r} seems to mark {(values == 1).sum():,} "
                    f"rows that only end the observation.{self._as_read(column)} If so, add its inverse, "
                    f"which is 1 for an event, and pass {self._keywords_of_status(None)}.{self._id_advice()}"
                )
            elif self._closes_sequences(values == 0):
                yield (
                    f"every row counts as an event, but {column!r} is 0 in {(values == 0).sum():,} "
                    f"rows that end their sequences.{self._as_read(column)} If those only say 'watched "
                    f"until here', pass {self._keywords_of_status(column)}.{self._id_advice()}"
                )

    def _subjects_without_ids(self) -> Iterator[str]:
        if self.watch.event and (advice := self._id_advice()):
            yield f"the rows seem to be subjects, but are not read as such.{advice}"

    # Starts and ends

    @functools.cached_property
    def _spans(self) -> _Spans | None:
        """Two columns that are named so, and hold times that run forwards."""
        pair = watch_columns.start_and_stop(self.table)
        if pair is None or self.watch.start or self.table.options.start_time:
            return None
        starts, stops = map(self._times, pair)
        if starts is None or stops is None:
            return None
        run_forwards = (stops > starts).mean() > 0.5 and not (stops < starts).any()
        return _Spans(*pair, starts, stops) if run_forwards else None

    def _rows_as_intervals(self) -> Iterator[str]:
        if (spans := self._spans) is None:
            return
        pair = (spans.start_column, spans.stop_column)
        status = watch_columns.status_column(self.table)
        if status or watch_columns.rows_follow_on(self.table, *pair):
            yield (
                f"each row counts as an event, but runs from {pair[0]!r} to {pair[1]!r}. If that is "
                f"the time in which it was watched, pass {self._keywords_of_status(status)}, "
                "a column that is 0 where no event came at the stop"
            )

    def _limits(self, own_words: str) -> Iterator[tuple[str, Array]]:
        """The columns of such a name that hold one time for each sequence, and those times."""
        if not FEWEST_SEQUENCES <= len(self.rows.ids) < len(self.table):
            return
        for column in self.unused:
            if not _is_named(column, own_words) or (times := self._times(column)) is None:
                continue
            latest = self._by_owner(times, "max")
            if np.array_equal(latest, self._by_owner(times, "min"), equal_nan=True):
                yield column, latest

    def _lie_outside(self, margins: Array) -> bool:
        """A limit that repeats the first or last event tells nothing. A bare date has its whole day."""
        margins = margins[np.isfinite(margins)]
        wall = self.time_style.wall()
        slack = 0 if wall is None else wall.day
        if len(margins) < FEWEST_SEQUENCES:
            return False
        return bool((margins >= -slack).mean() >= NEARLY_ALL and (margins > slack).mean() > 0.25)

    def _end(self) -> Iterator[str]:
        for column, ends in self._limits(END_WORDS):
            if self._lie_outside(ends - self._by_owner(self.rows.times, "max")):
                yield (
                    f"{column!r} is unused, but has one time for each sequence, after its events. If "
                    f"that is the end of follow-up, pass `end_time={column!r}`"
                )

    def _start(self) -> Iterator[str]:
        for column, starts in self._limits(START_WORDS):
            if self._lie_outside(self._by_owner(self.rows.times, "min") - starts):
                yield (
                    f"{column!r} is unused, but has one time for each sequence, before its events. "
                    f"If that is when watching began, pass `start_time={column!r}`"
                )

    # Counts

    def _has_a_row_per_tick(self, counts: str) -> bool:
        """Whether rows come at regular steps, one for each sequence and type."""
        same_sequence = np.diff(self.rows.owners[self.order]) == 0
        steps = np.diff(self.rows.times[self.order])[same_sequence]
        types = 1 if counts == self.roles.type else len(self.rows.type_names)
        most_ties = (len(steps) + len(self.rows.ids)) * (1 - 1 / types)
        if (steps == 0).sum() > most_ties + 0.5 or len(steps := steps[steps > 0]) < FEWEST_TICKS:
            return False
        if key(counts) in COUNT_NAMES:  # such a table may leave out its zeros
            return np.allclose(
                steps / steps.min(), (steps / steps.min()).round(), atol=0.11, rtol=0
            )
        return bool((steps <= 1.001 * LONGEST_MONTH * steps.min()).mean() >= REGULAR)

    def _may_be_counts(self, column: str) -> bool:
        is_type_by_values = column == self.roles.type and label_guess.type_score(column) is None
        is_named = key(column) in COUNT_NAMES or not set(words(column)).isdisjoint(COUNT_WORDS)
        return is_named or (is_type_by_values and self.time_style.is_dated)

    def _counts(self) -> Iterator[str]:
        for column in filter(self._may_be_counts, self._open_columns):
            values = self._whole_numbers(column)
            if values is not None and np.nanmax(values) > 1 and self._has_a_row_per_tick(column):
                yield (
                    f"each row counts as one event, but rows come at regular steps, and {column!r} "
                    f"looks like counts.{self._as_read(column)} For its {np.nansum(values):,.0f} events, "
                    f"pass `count_column={column!r}`"
                )
                return

    def warnings(self) -> list[str]:
        options = self.table.options
        found = list(self._subjects_without_ids())
        if not (options.event_column or self.watch.event or self.watch.counts):
            found += list(self._status())[:1] or self._counts()
            found = found or ([] if options.observed else list(self._rows_as_intervals()))
        if options.observed is not None or (found and self._spans):
            return found
        if not (options.end_time or self.watch.event):
            found += self._end()
        if not (options.start_time or self.watch.start):
            found += self._start()
        return found


def shifted_dates(whole: Sequences, time_style: TimeStyle) -> list[str]:
    """For a log whose last date is taken as every sequence's end."""
    present = whole[np.flatnonzero(whole.lengths)]
    if not time_style.is_dated or len(present) < FEWEST_SHIFTED:
        return []
    year = YEAR / UNITS[str(time_style.unit)]
    firsts = whole.times[present.starts] / year
    lasts = whole.times[present.stops - 1] / year
    spread = np.ptp(np.quantile(firsts, [0.1, 0.9]))
    length = np.quantile(lasts - firsts, 0.9)
    if spread < SHIFTED_YEARS or not 0 < SHIFTED_OVER_LENGTH * length < spread:
        return []
    return [
        f"the sequences start over {np.ptp(firsts):.0f} years, but few last more than {length:.2g}, "
        "as when dates were shifted for each subject. All count as watched until the last date, so "
        "forecasts will be near 0. Pass a column of their ends as `end_time`, or `end_time='own'`"
    ]
