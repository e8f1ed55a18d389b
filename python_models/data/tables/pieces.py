"""What a column can be of a time: a date, a time of day, a zone, or one number such as the month."""

import re
from enum import Enum, auto

import pandas as pd

from python_models.clock import zones
from python_models.data import spellings
from python_models.data.tables import coded, dates, patterns
from python_models.data.tables.names import key, listed, mentions, words
from python_models.data.tables.table import Table
from python_models.data.tables.time_names import CLOCK_WORDS, DATE_WORDS

# Where a spreadsheet or a database keeps a time of day that has no date.
NO_DATE = r"^(?:1899-12-3[01]|19[07]0-01-01|0 days)[ T]"
CLOCK = re.compile(
    r"(?i)(?:\d\d?(?::\d\d?(?::\d\d?(?:[.,:]\d+)?)?|\.\d\d\.\d\d(?:[.,]\d+)?|h\d\d)"
    r"(?:\s*[ap]\.?m\.?)?|\d\d?\s*[ap]\.?m\.?)\s*(?:[a-z]{1,5})?(?:[+-][\d:]+)?"
)
DOTTED_DATE = r"(0?[1-9]|[12]\d|3[01])\.(0?[1-9]|1[0-2])\.\d\d"
SPAN = r"(\d+ days? )?\d+:\d\d:[\d.]+"


class Piece(Enum):
    DATE = auto()  # with or without its time of day
    CLOCK = auto()
    AM_PM = auto()
    ZONE = auto()
    NUMBER = auto()
    OTHER = auto()


PARTS = {
    "year": listed("year yr yyyy yy jahr año ano année annee anno"),
    "quarter": listed("quarter qtr"),
    "month": listed("month mon mo mm mnth monat mes mois mese"),
    "yearday": listed("dayofyear doy yday jday julianday"),
    "day": listed("day dd dy da dayofmonth dom mday tag dia día jour giorno"),
    "hour": listed("hour hr hh hourofday stunde"),
    "minute": listed("minute minutes min mins mn mi"),
    "second": listed("second seconds sec secs ss sc sekunde"),
    "millisecond": listed("millisecond milliseconds msec ms millis"),
    "microsecond": listed("microsecond microseconds usec micros"),
    "nanosecond": listed("nanosecond nanoseconds nsec nanos"),
}


def part_named(column: str) -> tuple[str, str] | None:
    """The part of a time that a name tells, and the name's other words, as order in order_month."""
    *before, last = words(column) or [""]
    for name, prefix in ((key(column), ""), (last, " ".join(before))):
        for part, names in PARTS.items():
            if name in names:
                return part, prefix
    return None


def named_parts(columns: list[str]) -> dict[str, dict[str, str]]:
    """The column of each part, by their names' other words. After an hour, mm is the minute."""
    groups: dict[str, dict[str, str]] = {}
    for column in columns:
        if named := part_named(column):
            part, prefix = named
            parts = groups.setdefault(prefix, {})
            is_minute = words(column)[-1] == "mm" and "hour" in parts
            parts.setdefault("minute" if is_minute else part, column)
    return groups


def _is_named_am_pm(column: str) -> bool:
    return key(column).endswith(("ampm", "meridiem", "meridian"))


def clock_text(table: Table, column: str) -> pd.Series:
    cells = table.frame[column].astype("str").fillna("")
    if _is_named_am_pm(column):
        return cells.str.replace(r"(?i)^([ap])$", r"\1m", regex=True)
    return cells.str.replace(NO_DATE, "", regex=True).str.replace("[\xa0\u202f]", " ", regex=True)


def has_month_names(table: Table, column: str) -> bool:
    cells = table.sample.text(column).dropna()
    return bool(cells.map(spellings.month_number).notna().mean() > 0.5)


def _is_zone(cell: str) -> bool:
    return bool(re.fullmatch(r"(?i)(utc|gmt)?[+-]\d\d?(:?\d\d)?", cell)) or zones.is_named(cell)


def _are_dotted_dates(column: str, cells: pd.Series) -> bool:
    """10.01.24 could be a time of day, but those soon have minutes that are no month."""
    if mentions(column, DATE_WORDS):
        return bool(cells.str.fullmatch(DOTTED_DATE).mean() > 0.5)
    is_named_as_clock = mentions(column, CLOCK_WORDS)
    return not is_named_as_clock and coded.nearly_all(cells.str.fullmatch(DOTTED_DATE))


def piece_of(table: Table, column: str) -> Piece:
    """What most of the column's cells hold, of those that are not missing."""
    if patterns.fits(table, column):
        return Piece.DATE
    if table.is_numeric(column):
        is_offset = table.sample.text(column).dropna().str.fullmatch(r"[+-]\d{4}").all()
        return Piece.ZONE if is_offset else Piece.NUMBER
    if table.frame[column].dtype.kind == "M":
        return Piece.DATE
    cells = table.sample.text(column).dropna()
    cells = cells.iloc[:: len(cells) // 200 + 1]
    cells = cells.str.slice(0, spellings.LONGEST + 1)
    if cells.empty:
        return Piece.OTHER
    if table.rules.tells_dotted_dates and _are_dotted_dates(column, cells):
        return Piece.DATE
    if cells.str.removeprefix("0 days ").map(CLOCK.fullmatch).notna().mean() > 0.5:
        return Piece.CLOCK
    if dates.share_of_dates(cells) > 0.5:
        return Piece.DATE
    half_of_day = r"(?i)[ap](\.?m\.?)?" if _is_named_am_pm(column) else r"(?i)[ap]\.?m\.?"
    if cells.str.fullmatch(half_of_day).mean() > 0.5:
        return Piece.AM_PM
    return Piece.ZONE if _is_zone(cells.iloc[0]) else Piece.OTHER


def is_dateless(table: Table, column: str) -> bool:
    """Whether a column's dates are all the stand-in for none, so that it holds times of day."""
    cells = table.sample.text(column).dropna()
    return bool(len(cells) and cells.str.contains(NO_DATE).all())
