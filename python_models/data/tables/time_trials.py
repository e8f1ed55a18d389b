"""Candidates for the time, and whether two of them tell the same."""

import functools
import itertools
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
import pandas as pd

from python_models import notes
from python_models.data.sequences import Array
from python_models.data.tables import coded, times
from python_models.data.tables.table import BadCells, Table
from python_models.errors import InputError

DAY_SECONDS = 86400
HOUR_SECONDS = 3600
FARTHEST_ZONE = 14 * HOUR_SECONDS
ZONE_STEP = HOUR_SECONDS // 4
MOST_FAULTS = 8  # kinds of bad cell that a candidate may have


class TimeScore(IntEnum):
    STAMP_NAME = 70  # timestamp, or time with a date in it
    PREFIXED_STAMP = 65  # ocel:timestamp
    TIME_NAME = 60  # time or date
    EVENT_NAME = 55  # occurred_at, ts
    SHORT_NAME = 50  # plain numbers under t or ts
    DATES = 45  # under any other name
    PARTS = 44  # year, month and day
    BOOKKEEPING = 35  # updated_at
    TIMELY_NUMBERS = 30  # spike_times
    ATTRIBUTE = 25  # dates that never change within a sequence
    EPOCHS = 20  # numbers that could be dates, under a name that does not say so
    FINE_NUMBERS = 10  # that seldom repeat
    NUMBERS = 0


CLEAR_LEAD = 5  # in score, by which a candidate wins without being compared with the other


@dataclass(frozen=True)
class Candidate:
    columns: tuple[str, ...]
    score: int
    dated: bool

    def __str__(self) -> str:
        return " + ".join(map(repr, self.columns))

    @property
    def is_event_date(self) -> bool:
        """Whether it holds dates that may well be those of the events."""
        return self.dated and self.score >= TimeScore.PARTS


def _resolution(seconds: Array) -> float:
    """The coarsest unit of which all these times are whole."""
    microseconds = np.round(seconds[np.isfinite(seconds)] * 1e6)
    for unit in (DAY_SECONDS, HOUR_SECONDS, 60, 1, 1e-3):
        if not (microseconds % (unit * 1e6)).any():
            return unit
    return 0


def _are_within_the_days(since_midnight: Array) -> bool:
    """Whether times that lie this long after some midnights fall on those days, in some zone."""
    longest_day = DAY_SECONDS + HOUR_SECONDS  # as summer time ends
    within_a_day = np.ptp(since_midnight) < longest_day
    from_noon = np.abs(since_midnight - DAY_SECONDS / 2)
    often_that_day = (from_noon <= DAY_SECONDS / 2).mean() >= 0.25
    in_some_zone = from_noon.max() <= DAY_SECONDS / 2 + FARTHEST_ZONE
    return bool(within_a_day and often_that_day and in_some_zone)


def _same_moments(first: Array, second: Array) -> bool:
    """Whether two columns of seconds differ only by their resolution and their zone."""
    coarse, fine = sorted((first, second), key=_resolution, reverse=True)
    width = max(_resolution(coarse), 1e-3)
    ahead = fine - coarse
    if width == DAY_SECONDS and _resolution(fine) == DAY_SECONDS:
        return not ahead.any()
    if width == DAY_SECONDS:
        return _are_within_the_days(ahead)
    shifts = ahead // HOUR_SECONDS * HOUR_SECONDS
    if width < ZONE_STEP:
        shifts = (ahead + min(width, 1)) // ZONE_STEP * ZONE_STEP  # either may have been rounded
    is_zone = np.ptp(shifts) in (0, HOUR_SECONDS) and np.abs(shifts).max() <= FARTHEST_ZONE
    return bool(is_zone and np.abs(ahead - shifts).max() < width)


def _same_order(plain: Array, dated: Array, owners: Array) -> bool:
    """Whether the dates rise with the plain numbers, within each sequence."""
    order = np.lexsort([dated, plain, owners])
    falls = np.diff(dated[order]) < 0
    same_sequence = np.diff(owners[order]) == 0
    return not (falls & same_sequence).any()


class Trials:
    """Reads candidates on a sample of the rows, and compares them."""

    def __init__(self, table: Table, id_column: str | None) -> None:
        self.sample = table.sample
        no_ids = np.zeros(len(self.sample), int)
        self.owners = no_ids if id_column is None else pd.factorize(self.sample.frame[id_column])[0]
        self.readings = functools.cache(self._readings)

    def _read(self, columns: tuple[str, ...], order: str | None) -> Array | None:
        """Seconds or plain numbers, with NaN for a bad cell: that is for the real reading to refuse."""
        rows = np.arange(len(self.sample))
        for _ in range(MOST_FAULTS):
            trial = self.sample.trial(rows)
            trial.date_order = trial.date_order or order
            try:
                with notes.discarded():
                    values, time_style = times.read_times(trial, list(columns))
            except BadCells as error:
                rows = rows[~error.rows]
                if not len(rows):
                    return None
            except InputError:
                return None
            else:
                found = np.full(len(self.sample), np.nan)
                found[rows] = time_style.since_1970(values) if time_style.is_dated else values
                return found
        return None

    def _readings(self, columns: tuple[str, ...]) -> list[Array]:
        """One; or one for each order of day and month, if the cells leave that open."""
        if (found := self._read(columns, None)) is not None:
            return [found]
        others = (self._read(columns, order) for order in ("dmy", "mdy", "ymd"))
        return [found for found in others if found is not None]

    def resolution(self, columns: tuple[str, ...]) -> float:
        return next(map(_resolution, self.readings(columns)), DAY_SECONDS)

    def is_full(self, columns: tuple[str, ...]) -> bool:
        """Whether nearly every row has a time in them."""
        return any(coded.nearly_all(np.isfinite(found)) for found in self.readings(columns))

    def could_be_twelve_hour(self, columns: tuple[str, ...]) -> bool:
        """Whether nearly all their times of day are before 13:00."""
        return all(
            coded.nearly_all(~(found % DAY_SECONDS >= 13 * HOUR_SECONDS))
            for found in self.readings(columns)
        )

    def is_constant(self, column: str) -> bool:
        """Whether it never changes within a sequence, though some have several rows."""
        counts = self.sample.frame[column].groupby(self.owners).nunique()
        return bool(counts.max() <= 1 and len(counts) < len(self.sample))

    def agree(self, first: Candidate, second: Candidate) -> bool:
        """Dates agree if they are the same moments, and numbers with dates if they rise together."""
        if first.dated and not second.dated:
            return self.agree(second, first)
        for a, b in itertools.product(self.readings(first.columns), self.readings(second.columns)):
            both = np.isfinite(a + b)
            if not both.any():
                continue
            if first.dated:
                agrees = _same_moments(a[both], b[both])
            elif second.dated:
                agrees = _same_order(a[both], b[both], self.owners[both])
            else:
                agrees = np.array_equal(a[both], b[both])
            if agrees:
                return True
        return False
