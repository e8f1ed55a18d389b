"""Which columns hold the time. Every candidate is scored by its name and its values.

One is taken if it clearly wins, or if its rivals agree with it. Of those that agree, the finest is.
"""

import functools
import itertools
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
import pandas as pd

from python_models.data.clock import UNITS
from python_models.data.sequences import Array
from python_models.data.tables import coded, pieces, times
from python_models.data.tables.names import is_anonymous, key, last_part, listed, mentions, words
from python_models.data.tables.pieces import Piece
from python_models.data.tables.table import BadCells, Table
from python_models.errors import InputError

DAY, HOUR = 86400, 3600
FARTHEST_ZONE = 14 * HOUR
STAMP_NAMES = listed("timetimestamp timestamp datetime eventtime timesincestart")
TIME_NAMES = ("time", "date")
SHORT_NAMES = listed("ds t ts when")
TIME_WORDS = listed("time times date stamp epoch ts dt at unix utc zeit datum fecha hora heure")
CLOCK_WORDS = listed("time clock stamp hhmm hhmmss hms zeit hora heure ora")
EVENT_WORDS = listed("event occurred happened")
END_WORDS = listed("end ended finish finished stop stopped completed closed until")
BOOKKEEPING_WORDS = listed(
    "updated modified loaded ingested imported exported processed inserted synced signup "
    "registered registration joined expiry expires expiration due deadline planned first last"
)
BIRTH_WORDS = listed("birth born dob geburt naissance nacimiento")
LENGTH_WORDS = listed("duration elapsed length latency delay spent taken wait response dwell")


class Score(IntEnum):
    STAMP_NAME = 70  # timestamp, or time with a date in it
    TIME_NAME = 60  # time or date
    EVENT_NAME = 55  # occurred_at, ts
    DATES = 45  # under any other name
    PARTS = 44  # year, month and day
    BOOKKEEPING = 35  # updated_at, or dates that never change within a sequence
    TIMELY_NUMBERS = 30  # spike_times
    EPOCHS = 20  # numbers that could be dates, under a name that does not say so
    FINE_NUMBERS = 10  # that seldom repeat
    NUMBERS = 0


CLEAR_LEAD = 5


@dataclass(frozen=True)
class Candidate:
    columns: tuple[str, ...]
    score: int
    dated: bool

    def __str__(self) -> str:
        return " + ".join(map(repr, self.columns))

    @property
    def is_own_date(self) -> bool:
        """Whether it holds dates that may well be the events' own."""
        return self.dated and self.score >= Score.PARTS


def is_time_name(name: str) -> bool:
    return bool({key(name), last_part(name)} & {*STAMP_NAMES, *TIME_NAMES, *SHORT_NAMES})


def hints_at_time(name: str) -> bool:
    return is_time_name(name) or mentions(name, TIME_WORDS)


def _qualifiers(name: str) -> set[str]:
    return set(words(name)) - set(TIME_WORDS)


def _resolution(seconds: Array) -> float:
    """The coarsest unit of which all these times are whole."""
    microseconds = np.round(seconds[np.isfinite(seconds)] * 1e6)
    return next((x for x in (DAY, HOUR, 60, 1, 1e-3) if not (microseconds % (x * 1e6)).any()), 0)


def _same_moments(first: Array, second: Array) -> bool:
    """But for their resolution and their zone."""
    coarse, fine = sorted((first, second), key=_resolution, reverse=True)
    width = max(_resolution(coarse), 1e-3)
    ahead = fine - coarse
    if width == DAY and _resolution(fine) == DAY:
        return not ahead.any()
    if width == DAY:  # with summer time, a day may have 25 hours
        return bool(
            np.ptp(ahead) < DAY + HOUR and np.abs(ahead - DAY / 2).max() <= DAY / 2 + FARTHEST_ZONE
        )
    shifts = np.floor((ahead + min(width, 1)) / 900) * 900 if width < 900 else ahead // HOUR * HOUR
    is_zone = np.ptp(shifts) in (0, HOUR) and np.abs(shifts).max() <= FARTHEST_ZONE
    return bool(is_zone and np.abs(ahead - shifts).max() < width)


def _same_order(plain: Array, dated: Array, owners: Array) -> bool:
    """Within each sequence."""
    order = np.lexsort([dated, plain, owners])
    return not ((np.diff(dated[order]) < 0) & (np.diff(owners[order]) == 0)).any()


class _Trials:
    """Reads candidates on a sample of the rows, and compares them."""

    def __init__(self, table: Table, ids: str | None) -> None:
        self.sample = table.sample
        no_ids = np.zeros(len(self.sample), int)
        self.owners = no_ids if ids is None else pd.factorize(self.sample.frame[ids])[0]
        self.readings = functools.cache(self._readings)

    def _read(self, columns: tuple[str, ...], order: str | None) -> Array | None:
        """Seconds or plain numbers, with NaN for a bad cell: that is for the real reading to refuse."""
        rows = np.arange(len(self.sample))
        for _ in range(8):
            trial = self.sample.trial(rows)
            trial.date_order = trial.date_order or order
            try:
                values, clock = times.read_times(trial, list(columns))
            except BadCells as error:
                rows = rows[~error.rows]  # type: ignore[operator]
                if not len(rows):
                    return None
            except InputError:
                return None
            else:
                found = np.full(len(self.sample), np.nan)
                found[rows] = values * (UNITS[str(clock.unit)] if clock.is_dated else 1)
                return found
        return None

    def _readings(self, columns: tuple[str, ...]) -> list[Array]:
        """One; or one for each order of day and month, if the cells leave that open."""
        if (found := self._read(columns, None)) is not None:
            return [found]
        others = (self._read(columns, order) for order in ("dmy", "mdy", "ymd"))
        return [found for found in others if found is not None]

    def resolution(self, columns: tuple[str, ...]) -> float:
        return next(map(_resolution, self.readings(columns)), DAY)

    def is_full(self, columns: tuple[str, ...]) -> bool:
        return any(coded.nearly_all(np.isfinite(found)) for found in self.readings(columns))

    def is_constant(self, column: str) -> bool:
        """Whether it never changes within a sequence, though some have several rows."""
        counts = self.sample.frame[column].groupby(self.owners).nunique()
        return bool(counts.max() <= 1 and len(counts) < len(self.sample))

    def agree(self, first: Candidate, second: Candidate) -> bool:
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


class _Search:
    """Lists the candidates. In a series, numbers are measurements unless their name is the time's."""

    def __init__(self, table: Table, free: list[str], trials: _Trials, is_series: bool) -> None:
        self.table = table
        self.trials = trials
        self.is_series = is_series
        self.free = [c for c in free if not mentions(c, BIRTH_WORDS)]
        self.pieces = {column: pieces.piece_of(table, column) for column in self.free}
        self.coded = [c for c in self._holding(Piece.NUMBER) if self._is_coded(c)]
        self.used: set[str] = set()  # as pieces of a longer time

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
        name = {key(column), last_part(column)}
        is_timed = self.trials.resolution((column,)) < DAY
        if mentions(column, BOOKKEEPING_WORDS) or column.startswith("case:"):
            score = Score.BOOKKEEPING
        elif name & set(STAMP_NAMES) or ("time" in name and is_timed):
            return Score.STAMP_NAME - (not is_time_name(key(column))) * CLEAR_LEAD
        elif name & set(TIME_NAMES):
            return Score.TIME_NAME
        elif name & set(SHORT_NAMES):
            return Score.EVENT_NAME
        else:
            score = Score.EVENT_NAME if mentions(column, EVENT_WORDS) else Score.DATES
        if self.table.sample.text(column).isna().mean() > 0.5:
            return Score.FINE_NUMBERS
        return Score.TIMELY_NUMBERS - CLEAR_LEAD if self.trials.is_constant(column) else score

    def _dates(self) -> list[Candidate]:
        named = [c for c in self.coded if hints_at_time(c) or pieces.part_named(c)]
        written = self._holding(Piece.DATE)
        columns = [c for c in self.free if c in named or c in written]
        real = [c for c in columns if not pieces.is_dateless(self.table, c)]
        return [Candidate((c,), self._score_of_dates(c), True) for c in real or columns]

    def _fits_part(self, part: str, column: str) -> bool:
        if self.pieces[column] is not Piece.NUMBER:
            is_quarter = self.table.sample.text(column).str.fullmatch("[Qq][1-4]").mean() > 0.5
            return is_quarter or (part == "month" and pieces.has_month_names(self.table, column))
        values = self._values(column)
        most = {"year": 9999, "quarter": 4, "month": 12, "day": 31, "yearday": 366, "hour": 24}
        highest = most.get(part, 61 if part in ("minute", "second") else 1000)
        return not len(values) or bool(((values >= 0) & (values <= highest)).mean() > 0.5)

    @functools.cached_property
    def _parts(self) -> dict[str, dict[str, str]]:
        return {
            prefix: {part: c for part, c in parts.items() if self._fits_part(part, c)}
            for prefix, parts in pieces.named_parts(self.free).items()
        }

    def _from_parts(self) -> list[Candidate]:
        ways = [("month", "day"), ("yearday",), ("month",), ("quarter",)]
        found = []
        for prefix, parts in self._parts.items():
            for way in ways:
                if {"year", *way} <= parts.keys():
                    is_daily = way[-1].endswith("day")
                    is_own = (is_daily or self.is_series) and not mentions(
                        prefix, BOOKKEEPING_WORDS
                    )
                    score = Score.PARTS if is_own else Score.TIMELY_NUMBERS - CLEAR_LEAD
                    found.append(Candidate(tuple(parts[x] for x in ("year", *way)), score, True))
                    break
        return found

    def _is_numeric_clock(self, column: str, day: Candidate) -> bool:
        """Numbers that rise with the days are a time of their own, unless they are padded."""
        if not mentions(column, CLOCK_WORDS) or column in self.coded:
            return False
        sample = self.table.sample
        values = self._values(column)
        if len(values) and 0 < values.max() < 1:
            return day.columns[0] in self.coded
        try:
            if not coded.clock_digits(sample.trial(np.arange(len(sample))), column):
                return False
        except InputError:
            return False
        is_padded = sample.text(column).str.match(r"0\d\d").any()
        changes = not all(map(self.trials.is_constant, day.columns))
        rises = changes and self.trials.agree(Candidate((column,), 0, False), day)
        return bool(is_padded) or not rises

    def _clocks(self, day: Candidate) -> list[tuple[str, ...]]:
        """Each is the columns of a time of day that could go with this day."""
        clocks = []
        halves = self._holding(Piece.HALF)[:1]
        for column, piece in self.pieces.items():
            if column in day.columns or mentions(column, LENGTH_WORDS):
                continue
            is_clock = piece is Piece.CLOCK
            is_clock |= piece is Piece.DATE and pieces.is_dateless(self.table, column)
            if is_clock or (piece is Piece.NUMBER and self._is_numeric_clock(column, day)):
                clocks.append((column, *halves))
        if clocks:
            return clocks
        has_range = any(words(column)[-1:] == ["max"] for column in self.free)
        for prefix, parts in self._parts.items():
            if "hour" in parts and set(prefix.split()) <= set(words(day.columns[0])):
                chain = ["hour"] if has_range else ["hour", "minute", "second", "millisecond"]
                columns = [parts[x] for x in itertools.takewhile(parts.__contains__, chain)]
                clocks.append((*columns, *halves))
        return clocks

    def _with_clocks(self, day: Candidate, others: list[Candidate]) -> list[Candidate]:
        """A day with each of the times of day whose names go best with its own."""
        if self.trials.resolution(day.columns) < DAY:
            return [day]
        taken = set().union(*(_qualifiers(x.columns[0]) for x in others if x is not day))

        def kinship(clock: tuple[str, ...]) -> int:
            own = _qualifiers(clock[0])
            if own & _qualifiers(day.columns[0]):
                return 4
            if own & taken:
                return 0
            return 1 + is_time_name(clock[0]) + mentions(clock[0], CLOCK_WORDS)

        clocks = [clock for clock in self._clocks(day) if kinship(clock)]
        is_daily = not self.table.sample.frame[list(day.columns)].duplicated().any()
        if self.is_series and is_daily and len(day.columns) == 1:  # as with the time of sunrise
            clocks = [clock for clock in clocks if is_time_name(clock[0]) or kinship(clock) == 4]
        best = max(map(kinship, clocks), default=0)
        found = []
        for clock in clocks:
            if kinship(clock) == best:
                self.used.update(clock)
                score = day.score + 1 - mentions(clock[0], END_WORDS) * CLEAR_LEAD
                found.append(Candidate(day.columns + clock, score, True))
        return found or [day]

    def _score_of_numbers(self, column: str) -> int | None:
        name = {key(column), last_part(column)}
        cells = self.table.sample.frame[column]
        if name & set(STAMP_NAMES):
            return Score.STAMP_NAME
        if name & set(TIME_NAMES):
            return Score.TIME_NAME + ("time" in name)
        if name & set(SHORT_NAMES):
            return Score.EVENT_NAME - CLEAR_LEAD
        is_year = pieces.part_named(column) == ("year", "")
        if self.is_series:
            return Score.TIMELY_NUMBERS if is_year and self.table.frame[column].is_unique else None
        if self.table.is_counter(column):
            return None
        if hints_at_time(column) and not mentions(column, LENGTH_WORDS):
            return Score.TIMELY_NUMBERS
        if column in self.coded and not key(column).endswith("id"):
            return Score.EPOCHS
        return Score.FINE_NUMBERS if cells.nunique() > 0.5 * len(cells) else Score.NUMBERS

    def _undated(self, dated: list[Candidate]) -> list[Candidate]:
        """Plain numbers and lengths of time; and what is named as the time, though it holds none."""
        taken = self.used.union(*(candidate.columns for candidate in dated))
        has_stamps = any(x.is_own_date and self.trials.resolution(x.columns) < DAY for x in dated)
        counted = self._parts.get("", {}) | pieces.named_parts(self.free).get("", {})
        found = []
        for column, piece in self.pieces.items():
            is_clock = piece is Piece.CLOCK or times.holds_spans(self.table, column)
            if column in taken or (piece is Piece.CLOCK and has_stamps):
                continue
            if piece is not Piece.NUMBER and not is_time_name(column):
                continue
            if piece is not Piece.NUMBER and not is_clock and key(column) in SHORT_NAMES and dated:
                continue
            if (score := self._score_of_numbers(column)) is not None:
                days = [counted[x] for x in ("month", "day") if x in counted and is_clock]
                days = [c for c in days if self.pieces[c] is Piece.NUMBER]
                found.append(Candidate((*days, column), score, False))
        return found

    def candidates(self) -> list[Candidate]:
        days = self._dates() + self._from_parts()
        dated = [found for day in days for found in self._with_clocks(day, days)]
        return dated + self._undated(dated)


def _rivals(best: Candidate, other: Candidate) -> bool:
    """Plain numbers under a mere name never win clearly over dates."""
    doubted = not best.dated and best.score < Score.STAMP_NAME and other.is_own_date
    return doubted or other.score > best.score - CLEAR_LEAD


def _choose(table: Table, candidates: list[Candidate], trials: _Trials) -> Candidate:
    best = max(candidates, key=lambda candidate: candidate.score)
    rivals = [x for x in candidates if x is not best and _rivals(best, x)]
    if conflicting := [x for x in rivals[:40] if not trials.agree(best, x)]:
        choices = ", ".join(map(str, [best, *conflicting]))
        lines = ", or `layout='lines'` if each line is a sequence"
        raise InputError(
            f"{table.name}: cannot tell the time. Any of these could be it, and they disagree: "
            f"{choices}. Pass `time_column`{lines if is_anonymous(table.columns[-1]) else ''}."
        )
    in_parts = (x for x in rivals if len(x.columns) > 2 and not best.dated)
    return next(in_parts, best)


def _finer(best: Candidate, candidates: list[Candidate], trials: _Trials) -> list[Candidate]:
    return [
        other
        for other in candidates
        if other.is_own_date
        and not mentions(other.columns[-1], END_WORDS)
        and trials.resolution(other.columns) < trials.resolution(best.columns)
        and trials.is_full(other.columns)
        and trials.agree(best, other)
    ]


def guess(table: Table, free: list[str], ids: str | None, is_series: bool) -> list[str]:
    """Among the `free` columns. `ids` is the likely id column. A series may have no time."""
    trials = _Trials(table, ids)
    candidates = _Search(table, free, trials, is_series).candidates()
    if not candidates and is_series:
        return []
    births = [column for column in free if mentions(column, BIRTH_WORDS)]
    if not candidates or (births and max(x.score for x in candidates) <= Score.FINE_NUMBERS):
        raise InputError(
            f"{table.name}: cannot tell the time among {table.columns[:40]}. Pass `time_column`."
        )
    best = _choose(table, candidates, trials)
    tells_rows_apart = is_series and not table.sample.frame[list(best.columns)].duplicated().any()
    if best.dated and not tells_rows_apart and (finer := _finer(best, candidates, trials)):
        best = _choose(table, finer, trials)
    return list(best.columns)
