"""Every column, or mix of columns, that could be the time, with a score by its name and values."""

import functools
import itertools
from dataclasses import replace
from enum import IntEnum

import numpy as np
import pandas as pd

from python_models.data.sequences import Array
from python_models.data.tables import coded, pieces, time_column
from python_models.data.tables.names import key, last_part, mentions, words
from python_models.data.tables.pieces import Piece
from python_models.data.tables.table import Table
from python_models.data.tables.time_names import (
    BOOKKEEPING_WORDS,
    CLOCK_WORDS,
    END_WORDS,
    EVENT_WORDS,
    LENGTH_WORDS,
    SHORT_NAMES,
    STAMP_NAMES,
    TIME_NAMES,
    hints_at_time,
    is_time_name,
    qualifiers,
)
from python_models.data.tables.time_trials import (
    CLEAR_LEAD,
    DAY_SECONDS,
    Candidate,
    TimeScore,
    Trials,
)
from python_models.errors import InputError

LARGEST_PART = {
    "year": 9999,
    "quarter": 4,
    "month": 12,
    "day": 31,
    "yearday": 366,
    "hour": 24,
    "minute": 61,
    "second": 61,
}
WAYS_TO_A_DAY = (("month", "day"), ("yearday",), ("month",), ("quarter",))  # beside the year

SIX_IN_THE_MORNING = 600


class NameMatch(IntEnum):
    """How well the name of a time of day goes with that of a date."""

    OF_ANOTHER_DAY = 0  # dropoff_time, where there is a dropoff_date too
    NONE = 1
    CLOCK_WORD = 2  # local_time
    TIME_NAME = 3  # time
    SAME_QUALIFIER = 4  # pickup_time with pickup_date


def _name_match(clock: str, day: str, other_days: list[str]) -> NameMatch:
    clock_qualifiers = qualifiers(clock)
    if clock_qualifiers & qualifiers(day):
        return NameMatch.SAME_QUALIFIER
    if any(clock_qualifiers & qualifiers(other) for other in other_days):
        return NameMatch.OF_ANOTHER_DAY
    if not mentions(clock, CLOCK_WORDS):
        return NameMatch.CLOCK_WORD if is_time_name(clock) else NameMatch.NONE
    return NameMatch.TIME_NAME if is_time_name(clock) else NameMatch.CLOCK_WORD


class CandidateSearch:
    """Lists the candidates. In a series, numbers are measurements unless their name is the time's."""

    def __init__(self, table: Table, free: list[str], trials: Trials, is_series: bool) -> None:
        self.table = table
        self.trials = trials
        self.is_series = is_series
        self.free = free
        self.pieces = {column: pieces.piece_of(table, column) for column in self.free}
        self.coded = [c for c in self._holding(Piece.NUMBER) if self._is_coded(c)]

    def _holding(self, piece: Piece) -> list[str]:
        return [column for column, found in self.pieces.items() if found is piece]

    def _values(self, column: str) -> Array:
        """The sample's plain numbers."""
        values = pd.to_numeric(self.table.sample.text(column), errors="coerce").to_numpy(float)
        return values[np.isfinite(values)]

    def _is_coded(self, column: str) -> bool:
        values = self._values(column)
        return bool(len(values)) and coded.guess_format(self.table, column, values)[0] != "number"

    def _score_of_dates(self, column: str) -> int:
        names = {key(column), last_part(column)}
        has_time_of_day = self.trials.resolution((column,)) < DAY_SECONDS
        if mentions(column, BOOKKEEPING_WORDS) or column.startswith("case:"):
            score = TimeScore.BOOKKEEPING
        elif names & set(STAMP_NAMES) or ("time" in names and has_time_of_day):
            return TimeScore.STAMP_NAME if is_time_name(key(column)) else TimeScore.PREFIXED_STAMP
        elif names & set(TIME_NAMES):
            return TimeScore.TIME_NAME
        elif names & set(SHORT_NAMES):
            return TimeScore.EVENT_NAME
        else:
            score = TimeScore.EVENT_NAME if mentions(column, EVENT_WORDS) else TimeScore.DATES
        if self.table.sample.text(column).isna().mean() > 0.5:
            return TimeScore.FINE_NUMBERS
        return TimeScore.ATTRIBUTE if self.trials.is_constant(column) else score

    def _dates(self) -> list[Candidate]:
        named = [c for c in self.coded if hints_at_time(c) or pieces.part_named(c)]
        written = self._holding(Piece.DATE)
        columns = [c for c in self.free if c in named or c in written]
        real = [c for c in columns if not pieces.is_dateless(self.table, c)]
        return [Candidate((c,), self._score_of_dates(c), dated=True) for c in real or columns]

    def _fits_part(self, part: str, column: str) -> bool:
        if self.pieces[column] is not Piece.NUMBER:
            is_quarter = self.table.sample.text(column).str.fullmatch("[Qq][1-4]").mean() > 0.5
            return is_quarter or (part == "month" and pieces.has_month_names(self.table, column))
        values = self._values(column)
        fits = (values >= 0) & (values <= LARGEST_PART.get(part, 1000))
        return not len(values) or bool(fits.mean() > 0.5)

    @functools.cached_property
    def _parts(self) -> dict[str, dict[str, str]]:
        return {
            prefix: {part: c for part, c in parts.items() if self._fits_part(part, c)}
            for prefix, parts in pieces.named_parts(self.free).items()
        }

    def _from_parts(self) -> list[Candidate]:
        found = []
        for prefix, parts in self._parts.items():
            way = next((x for x in WAYS_TO_A_DAY if {"year", *x} <= parts.keys()), None)
            if way is None:
                continue
            is_fine_enough = way[-1].endswith("day") or self.is_series
            is_event_time = is_fine_enough and not mentions(prefix, BOOKKEEPING_WORDS)
            score = TimeScore.PARTS if is_event_time else TimeScore.ATTRIBUTE
            columns = tuple(parts[part] for part in ("year", *way))
            found.append(Candidate(columns, score, dated=True))
        return found

    def _is_numeric_clock(self, column: str, day: Candidate) -> bool:
        """Whether numbers are times of day. Those that rise with the days are not, unless zero-padded."""
        if not mentions(column, CLOCK_WORDS) or column in self.coded:
            return False
        sample = self.table.sample
        values = self._values(column)
        if len(values) and 0 < values.max() < 1:
            return day.columns[0] in self.coded
        if coded.are_dotted_clocks(sample, column):
            return True
        try:
            if not coded.clock_digits(sample.trial(np.arange(len(sample))), column):
                return False
        except InputError:
            return False
        is_padded = sample.text(column).str.match(r"0\d\d").any()
        if not (is_padded or is_time_name(column)) and values.max(initial=0) < SIX_IN_THE_MORNING:
            return False  # more likely a count of minutes
        changes = not all(map(self.trials.is_constant, day.columns))
        rises = changes and self.trials.agree(Candidate((column,), score=0, dated=False), day)
        return bool(is_padded) or not rises

    def _clocks(self, day: Candidate) -> list[tuple[str, ...]]:
        """Each is the columns of a time of day that could go with this day."""
        clocks: list[tuple[str, ...]] = []
        for column, piece in self.pieces.items():
            shares_qualifier = bool(qualifiers(column) & qualifiers(day.columns[0]))
            if column in day.columns or (mentions(column, LENGTH_WORDS) and not shares_qualifier):
                continue
            is_clock = piece is Piece.CLOCK
            is_clock |= piece is Piece.DATE and pieces.is_dateless(self.table, column)
            if is_clock or (piece is Piece.NUMBER and self._is_numeric_clock(column, day)):
                clocks.append((column,))
        return clocks or self._clocks_in_parts(day)

    def _clocks_in_parts(self, day: Candidate) -> list[tuple[str, ...]]:
        """Each is a column of hours, and those of the smaller parts that follow without a gap."""
        clocks = []
        # Beside a column named max, one named min is a minimum and no minute.
        has_maximum = any(words(column)[-1:] == ["max"] for column in self.free)
        for prefix, parts in self._parts.items():
            if "hour" in parts and set(prefix.split()) <= set(words(day.columns[0])):
                chain = ["hour"] if has_maximum else ["hour", "minute", "second", "millisecond"]
                columns = [parts[x] for x in itertools.takewhile(parts.__contains__, chain)]
                clocks.append(tuple(columns))
        return clocks

    def _with_clocks(self, day: Candidate, others: list[Candidate]) -> list[Candidate]:
        """A day with each of the times of day whose names go best with its own."""
        if self.trials.resolution(day.columns) < DAY_SECONDS:
            return [day]
        other_days = [x.columns[0] for x in others if x is not day]
        matches = {x: _name_match(x[0], day.columns[0], other_days) for x in self._clocks(day)}
        clocks = [clock for clock, match in matches.items() if match != NameMatch.OF_ANOTHER_DAY]
        is_daily = not self.table.sample.frame[list(day.columns)].duplicated().any()
        if self.is_series and is_daily and len(day.columns) == 1:  # as with the time of sunrise
            clocks = [
                clock
                for clock in clocks
                if is_time_name(clock[0]) or matches[clock] == NameMatch.SAME_QUALIFIER
            ]
        best = max((matches[clock] for clock in clocks), default=None)
        found = []
        for clock in clocks:
            if matches[clock] == best:
                score = day.score + 1
                if mentions(clock[0], END_WORDS):
                    score -= CLEAR_LEAD
                found.append(Candidate(day.columns + clock, score, dated=True))
        return found or [day]

    def _with_half_of_day(self, time: Candidate) -> Candidate:
        """With a column of AM and PM, if the time lacks just that. Else that column may name a shift."""
        am_pm_columns = self._holding(Piece.AM_PM)
        if not am_pm_columns or self.trials.resolution(time.columns) == DAY_SECONDS:
            return time
        cells = self.table.sample.text(time.columns[-1])
        has_am_pm = cells.str.contains(r"(?i)\d\s*[ap]\.?m").any()
        if has_am_pm or not self.trials.could_be_twelve_hour(time.columns):
            return time
        return replace(time, columns=(*time.columns, am_pm_columns[0]))

    def _score_of_numbers(self, column: str) -> int | None:
        names = {key(column), last_part(column)}
        cells = self.table.sample.frame[column]
        if names & set(STAMP_NAMES):
            return TimeScore.STAMP_NAME
        if names & set(TIME_NAMES):
            return TimeScore.TIME_NAME + 1 if "time" in names else TimeScore.TIME_NAME
        if names & set(SHORT_NAMES):
            return TimeScore.SHORT_NAME
        if self.is_series:
            is_year = pieces.part_named(column) == ("year", "")
            is_yearly = is_year and self.table.frame[column].is_unique
            return TimeScore.TIMELY_NUMBERS if is_yearly else None
        if self.table.is_counter(column):
            return None
        if hints_at_time(column) and not mentions(column, LENGTH_WORDS):
            return TimeScore.TIMELY_NUMBERS
        if column in self.coded and not key(column).endswith("id"):
            return TimeScore.EPOCHS
        return TimeScore.FINE_NUMBERS if cells.nunique() > 0.5 * len(cells) else TimeScore.NUMBERS

    def _undated(self, dated: list[Candidate]) -> list[Candidate]:
        """Plain numbers and lengths of time; and what is named as the time, though it holds none."""
        taken = {column for candidate in dated for column in candidate.columns}
        has_stamps = any(
            x.is_event_date and self.trials.resolution(x.columns) < DAY_SECONDS for x in dated
        )
        parts = pieces.named_parts(self.free).get("", {})
        day_numbers = [parts[x] for x in ("month", "day") if x in parts]
        day_numbers = [column for column in day_numbers if self.pieces[column] is Piece.NUMBER]
        found = []
        for column, piece in self.pieces.items():
            is_clock = piece is Piece.CLOCK or time_column.holds_spans(self.table, column)
            if column in taken or (piece is Piece.CLOCK and has_stamps):
                continue  # beside whole timestamps, 01:30 is a duration
            if piece is not Piece.NUMBER and not is_time_name(column):
                continue  # text counts only under the time's name, to be refused by its cell
            if piece is not Piece.NUMBER and not is_clock and key(column) in SHORT_NAMES and dated:
                continue  # and a name as short as t may mean anything
            if (score := self._score_of_numbers(column)) is not None:
                columns = (*day_numbers, column) if is_clock else (column,)
                found.append(Candidate(columns, score, dated=False))
        return found

    def candidates(self) -> list[Candidate]:
        days = self._dates() + self._from_parts()
        dated = [found for day in days for found in self._with_clocks(day, days)]
        dated = list(map(self._with_half_of_day, dated))
        return dated + self._undated(dated)
