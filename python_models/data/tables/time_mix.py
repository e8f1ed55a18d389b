"""Times from several columns: a date or its parts, a time of day or its parts, and a zone."""

from dataclasses import dataclass, field
from typing import NoReturn

import numpy as np
import pandas as pd

from python_models import notes
from python_models.data import spellings
from python_models.data.sequences import Array
from python_models.data.spellings import DAY, SECOND
from python_models.data.tables import coded, dates, pieces, time_column
from python_models.data.tables.dates import Dates
from python_models.data.tables.pieces import Piece
from python_models.data.tables.table import Table
from python_models.data.time_style import TimeStyle
from python_models.errors import InputError

IN_ORDER = ("year", "month", "day", "hour", "minute", "second", "millisecond")
# Microseconds in each, and the most that there can be after a larger part.
_OF_DAY = {
    "hour": (3600 * SECOND, 24),
    "minute": (60 * SECOND, 60),
    "second": (SECOND, 61),
    "millisecond": (1000, 1000),
    "microsecond": (1, 10**6),
    "nanosecond": (1e-3, 10**9),
}


@dataclass
class _Layout:
    """Which piece of the time each of several columns holds."""

    date: str | None = None
    clock: str | None = None  # as text, or as one number
    suffixes: list[str] = field(default_factory=list)  # AM or PM, and the zone
    parts: dict[str, str] = field(default_factory=dict)


def _is_coded_date(table: Table, column: str) -> bool:
    with notes.discarded():
        values = table.sample.numbers(column)
    values = values[np.isfinite(values)]
    if table.options.time_format not in (None, "number"):
        return bool(len(values)) and np.median(values) > 9999
    return bool(len(values)) and coded.guess_format(table, column, values)[0] != "number"


def _cannot_combine(table: Table, columns: list[str], why: str) -> NoReturn:
    raise InputError(f"{table.name}: {columns} do not make one time, as {why} (`time_column`)")


def _assign_pieces(table: Table, columns: list[str]) -> _Layout:
    """By their cells and their names. Other numbers are parts, from the year down."""
    layout = _Layout()
    groups = pieces.named_parts(columns).values()
    named = {column: part for group in groups for part, column in group.items()}
    for column in columns:
        piece = pieces.piece_of(table, column)
        part = named.get(column)
        has_day = layout.date is not None or "day" in layout.parts
        is_last_after_day = has_day and column == columns[-1] and "hour" not in layout.parts
        if piece is Piece.DATE and has_day and pieces.is_dateless(table, column):
            piece = Piece.CLOCK
        if piece is Piece.DATE or (piece is Piece.NUMBER and _is_coded_date(table, column)):
            if layout.date is not None:
                _cannot_combine(table, columns, "two of them hold dates")
            layout.date = column
        elif piece in (Piece.AM_PM, Piece.ZONE):
            layout.suffixes.append(column)
        elif piece is Piece.CLOCK or (is_last_after_day and part is None):
            if layout.clock is not None:
                _cannot_combine(table, columns, "two of them hold times of day")
            layout.clock = column
        else:
            possible = IN_ORDER[IN_ORDER.index("hour") :] if has_day else IN_ORDER
            unassigned = (name for name in possible if name not in layout.parts)
            part = part or next(unassigned, None)
            if part is None or part in layout.parts:
                _cannot_combine(table, columns, f"{column!r} is no further part of it")
            layout.parts[part] = column
    return layout


def _read_part(table: Table, column: str, low: float, high: float, whole: bool = True) -> Array:
    if table.is_numeric(column):
        values = table.numbers(column)
    else:  # Mar, or Q1
        codes, names = pd.factorize(table.frame[column].astype("str"), use_na_sentinel=False)
        quarters = {f"q{number}": number for number in range(1, 5)}
        found = [spellings.month_number(str(x)) or quarters.get(str(x).lower()) for x in names]
        values = np.array(found, float)[codes]
    fits = (values >= low) & (values <= high)
    if whole:
        fits &= values % 1 == 0
    if not fits.all():
        table.refuse(column, ~fits, "is not part of a date")
    return values


def _days_from_parts(table: Table, parts: dict[str, str]) -> Array:
    year = _read_part(table, parts["year"], 0, 9999)
    year = spellings.with_century(year) if year.max() < 100 else year
    month = np.ones(len(table))
    day = np.ones(len(table))
    if "month" in parts:
        month = _read_part(table, parts["month"], 1, 12)
    elif "quarter" in parts:
        month = 3 * _read_part(table, parts["quarter"], 1, 4) - 2
    if "day" in parts and "month" in parts:
        day = _read_part(table, parts["day"], 1, 31)
    days = dates.days_since_1970(year, month, day)
    if np.isnan(days).any():
        table.refuse(parts.get("day", parts["year"]), np.isnan(days), "is not part of a date")
    if "month" not in parts and (yearday := parts.get("yearday", parts.get("day"))):
        days += _read_part(table, yearday, 1, 366) - 1
    return days


def _numeric_clock(table: Table, column: str) -> Array:
    """Microseconds into the day, from 235000, 2350, an hour, or a spreadsheet's share of a day."""
    values = time_column.in_range(table, column, table.numbers(column))
    if coded.are_dotted_clocks(table.sample, column):
        microseconds = coded.packed_clocks(np.round(100 * values), 4)
        written = "HH.MM"
    elif digits := coded.clock_digits(table.sample, column):
        microseconds = coded.packed_clocks(values, digits)
        written = "HHMMSS"[:digits]
    elif values.max() < 1 and values.any():
        microseconds = np.where(values >= 0, np.round(values * 86400, 3) * SECOND, np.nan)
        written = "a share of the day"
    else:
        microseconds = np.where((values >= 0) & (values <= 24), values * 3600 * SECOND, np.nan)
        written = "hours"
    if np.isnan(microseconds).any():
        table.refuse(column, np.isnan(microseconds), "is no time of day")
    notes.guess(f"time of day: {column!r} is read as {written}")
    return microseconds


def _with_text(table: Table, start: Dates, columns: list[str]) -> Dates:
    """`start` as its zone shows it, joined with the columns' time of day, AM or PM, and zone."""
    first_is_clock = pieces.piece_of(table, columns[0]) not in (Piece.AM_PM, Piece.ZONE)
    codes, shown = pd.factorize(start.shown())
    moments = shown.astype("datetime64[us]")
    if first_is_clock:
        moments = moments.astype("datetime64[D]")
    written = moments.astype(str)
    cells = pd.Series(written, dtype="str").take(codes).reset_index(drop=True)
    zone_last = sorted(columns, key=lambda column: pieces.piece_of(table, column) is Piece.ZONE)
    for column in zone_last:
        if (empty := table.text(column).isna()).any():
            table.refuse(column, empty, "is no part of a time")
        cells = cells + " " + pieces.clock_text(table, column)
    return dates.parse(table, columns[0], cells)


def _start_of(table: Table, layout: _Layout, columns: list[str]) -> Dates | None:
    """The day of each row, or its whole time if one column has that. None without a year."""
    if layout.date is not None:
        start = time_column.any_dates(table, layout.date)
        if (layout.clock or "hour" in layout.parts) and (timed := start.shown() % DAY != 0).any():
            table.refuse(layout.date, timed, "has a time of day of its own (`time_column`)")
        if "day" not in layout.parts:
            return start
        days = _read_part(table, layout.parts["day"], 1, 31).astype(np.int64) - 1
        return start.after(days * DAY)
    if "year" in layout.parts:
        return Dates(_days_from_parts(table, layout.parts).astype(np.int64) * DAY)
    if "month" in layout.parts:
        _cannot_combine(table, columns, "they have no year")
    return None


def _from_parts_of_day(table: Table, layout: _Layout, is_midnight: bool) -> Array:
    """Microseconds. From midnight, the largest part may hold the others, as 5400 seconds do."""
    microseconds = np.zeros(len(table))
    for part, (size, most) in _OF_DAY.items():
        if part in layout.parts:
            highest = DAY // size if is_midnight else most
            microseconds += size * _read_part(table, layout.parts[part], 0, highest, whole=False)
            is_midnight = False
    return microseconds


def _with_time_of_day(table: Table, layout: _Layout, start: Dates) -> Dates:
    is_midnight = layout.clock is None and not (start.shown() % DAY).any()
    microseconds = _from_parts_of_day(table, layout, is_midnight)
    if layout.clock is not None and not table.is_numeric(layout.clock):
        return _with_text(table, start, [layout.clock, *layout.suffixes]).after(microseconds)
    if layout.clock is not None:
        microseconds += _numeric_clock(table, layout.clock)
    found = start.after(microseconds)
    return _with_text(table, found, layout.suffixes) if layout.suffixes else found


def read(table: Table, columns: list[str]) -> tuple[Array, TimeStyle]:
    """Without a year, the times are plain seconds."""
    layout = _assign_pieces(table, columns)
    start = _start_of(table, layout, columns)
    found = _with_time_of_day(table, layout, start or Dates(np.zeros(len(table), np.int64)))
    if start is not None:
        return time_column.dated(found, table)
    day = layout.parts.get("day", layout.parts.get("yearday"))
    days = 0 if day is None else _read_part(table, day, -1e9, 1e9)
    return time_column.elapsed(days * 86400 + found.instants / SECOND, table, columns[0])
