"""Time columns: from dates or numbers to float64, and back again for forecasts."""

import re
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from python_models.data import limits, zones
from python_models.data.habits import Habits
from python_models.data.options import ReadOptions, TimeFormat
from python_models.data.sequences import Array
from python_models.data.table import Table, key
from python_models.errors import InputError
from python_models.settings import Record

UNITS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86400}
_PER_SECOND = {"epoch-s": 1.0, "epoch-ms": 1e3, "epoch-us": 1e6, "epoch-ns": 1e9}
_EXCEL_1970 = 25569
_TRIPLE = r"^(\d{1,4})([./-])\s?(\d{1,2})[./-]\s?(\d{1,4})\b\.?,?"
_OFFSET = r"(?i)\d:\d\d[\d:.]*\s*(?:[ap]m)?\s*(?:z|utc|gmt|(?:utc|gmt)?[+-]\d\d?(?::?\d\d)?)$"
ZONE_SAMPLE = 400  # rows whose offsets are matched with a zone
PARTS = ("year", "month", "day", "hour", "minute", "second")


class Clock(Record):
    """How times were written. Unless they are plain numbers, they count `unit`s since 1970."""

    format: TimeFormat = "number"
    unit: str | None = None
    offset_minutes: int | None = None  # of the latest date, if dates carry UTC offsets
    zone: str | None = None  # if dates name one, or if their offsets follow its summer time
    date_order: str | None = None  # of dates such as 03/04/2020

    @property
    def is_local(self) -> bool:
        """Whether dates are what a clock on the wall showed, in a zone that they do not tell."""
        return self.format in ("date", "excel") and self.offset_minutes is None

    def wall(self, zone: str | None = None) -> zones.WallClock | None:
        """The wall clock of `zone`, or else the dates' own. None for plain numbers."""
        if self.unit is None:
            return None
        name = zone or self.zone or zones.fixed_zone(self.offset_minutes or 0)
        return zones.WallClock(zone="UTC" if self.is_local else name, unit_seconds=UNITS[self.unit])

    def show(self, time: float) -> str:
        """One time, for a message."""
        if self.unit is None:
            return f"{time:.15g}"
        [date] = self.model_copy(update={"format": "date"}).write(np.array([time]), on_ticks=True)
        return "a date past the year 9800" if pd.isna(date) else str(date)

    def as_dates(self, times: Array) -> Array:
        """For the axis of a plot: what the wall clock showed, or plain numbers as they are."""
        if (wall := self.wall()) is None:
            return times
        return (wall.shown(times) * wall.unit_seconds * 1e3).astype("datetime64[ms]")

    def write(self, times: Array, on_ticks: bool = False) -> Any:
        """Times as the user's file has them. NaN and inf give an empty cell.

        Times `on_ticks` are whole milliseconds but for rounding.
        """
        times = np.where(np.isfinite(times), times, np.nan)
        if self.unit is None:
            return times
        seconds = times * UNITS[self.unit]
        seconds = np.round(seconds, 3) if on_ticks else seconds
        if self.format == "excel":
            return seconds / 86400 + _EXCEL_1970
        if self.format != "date":
            return seconds * _PER_SECOND[self.format]
        seconds = np.where(np.abs(seconds) < 2.5e11, seconds, np.nan)  # past the year 9999
        # Up, so that a forecast never falls before the event that it follows.
        dates = pd.DatetimeIndex(
            np.ceil(np.round(seconds * 1e3, 0 if on_ticks else 3)).astype("datetime64[ms]")
        )
        if self.offset_minutes is None:
            return dates
        return dates.tz_localize("UTC").tz_convert(self.zone or self.offset_minutes * 60)

    def read(
        self, value: Any, flag: str, options: ReadOptions, wall: zones.WallClock | None = None
    ) -> float:
        """One time, written like the file's; or as a date, if the file's stand for dates.

        A date without a UTC offset is on the clock `wall`, or else on the file's.
        """
        frame = pd.DataFrame({"time": [str(value)]})
        table = Table(flag, frame, options, [], Habits(date_order=self.date_order))
        kind = "date" if self.unit and not table.is_numeric("time") else self.format
        table.options = options.model_copy(update={"time_format": kind, "time_unit": self.unit})
        times, own = read_times(table, ["time"])
        wall = wall or self.wall()
        if own.is_local and wall is not None:
            times = wall.instant(times)
        return float(times[0])


class Dates(NamedTuple):
    instants: pd.Series
    offset_minutes: int | None = None
    zone: str | None = None


def looks_like_dates(table: Table, column: str) -> bool:
    cells = table.frame[column]
    if cells.dtype != "str":
        return cells.dtype.kind == "M"
    dated = _has_date(cells[cells != ""].iloc[:200]).mean() > 0.5
    return bool(dated) and not table.is_numeric(column)


def _has_date(cells: pd.Series) -> pd.Series:
    """The parser would fill in a missing year or day by itself."""
    month = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
    named = rf"(?i)(?:\d\w*[ .\-/]+{month}|{month}\.? +\d+\w*)[ ,.\-/]+\d\d|{month}[ \-]\d{{4}}"
    numeric = r"^(?:\d{1,4}[./-]\s?\d\d?[./-]\s?\d|\d{4}-\d\d$|\d{8}(?:T?\d{4,6}Z?)?$)"
    return cells.str.contains(numeric) | cells.str.contains(named)


def _year_first(table: Table, column: str, cells: pd.Series) -> pd.Series:
    """Rewrites 03/04/2020 and its like, once the whole column has settled the order."""
    loose = cells.str.match(r"\d\d?[./-]\s?\d\d?[./-]")
    if not loose.any():
        return cells
    parts = cells[loose].str.extract(_TRIPLE)
    first, second = (pd.to_numeric(parts[n]) for n in (0, 2))
    order = table.date_order
    if order is None:
        short = (parts[3].str.len() < 4) & (parts[1] == "-")
        if short.any() or not ((first > 12) | (second > 12) | (parts[1] == ".")).any():
            table.refuse(
                column, loose, "can be read as several dates. Pass `date_order` as dmy, mdy or ymd."
            )
        order = table.date_order = "mdy" if (second > 12).any() else "dmy"
        table.guesses.append(f"date order: {order} (`date_order`)")
    year, month, day = (parts[(0, 2, 3)[order.index(letter)]] for letter in "ymd")
    century = np.where(pd.to_numeric(year) < 69, "20", "19")
    year = year.where(year.str.len() > 2, century + year)
    wrong = ~pd.to_numeric(month).between(1, 12)
    if wrong.any():
        table.refuse(
            column,
            wrong.reindex(cells.index, fill_value=False),
            f"is not a date in {order} order (`date_order`)",
        )
    rest = cells[loose].str.replace(_TRIPLE, "", regex=True)
    return cells.mask(loose, year + "-" + month.str.zfill(2) + "-" + day.str.zfill(2) + rest)


def _parse_dates(table: Table, column: str, cells: pd.Series) -> Dates:
    cells = cells.str.replace("[\xa0\u202f]", " ", regex=True)
    cells = _year_first(table, column, cells.str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True))
    cells = cells.str.replace(r"(?i)\s*(?:utc|gmt)([+-])", r"\1", regex=True)  # else read reversed
    dates = pd.to_datetime(cells, format="ISO8601", utc=True, errors="coerce")
    if dates.isna().any():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            others = pd.to_datetime(cells[dates.isna()], format="mixed", utc=True, errors="coerce")
        dates = dates.dt.as_unit("us").fillna(others.dt.as_unit("us"))
    bad = dates.isna() | ~_has_date(cells)
    if bad.any():
        table.refuse(column, bad, "is not a date")
    zoned = cells.str.contains(_OFFSET)
    if zoned.any() and not zoned.all():
        odd = zoned != (zoned.mean() > 0.5)
        table.refuse(column, odd, "differs from the other rows in having a UTC offset or not")
    if not zoned.any():
        return Dates(dates)
    some = cells.iloc[:: len(cells) // ZONE_SAMPLE + 1]
    zone = zones.zone_with_offsets([pd.Timestamp(cell).floor("s").to_pydatetime() for cell in some])
    return Dates(dates, _offset_minutes(pd.Timestamp(cells[dates.idxmax()])), zone)


def _offset_minutes(date: pd.Timestamp) -> int | None:
    offset = date.utcoffset()
    return None if offset is None else int(offset.total_seconds() // 60)


def _dates(table: Table, columns: list[str]) -> Dates:
    first = table.frame[columns[0]]
    if len(columns) > 1 and table.is_numeric(columns[0]):
        parts = {part: table.numbers(name) for part, name in zip(PARTS, columns, strict=False)}
        dates = pd.to_datetime(pd.DataFrame({"day": 1, **parts}), errors="coerce", utc=True)
    elif len(columns) == 1 and first.dtype.kind == "M":
        dates = pd.to_datetime(first, utc=True)
        if not dates.isna().any():
            return Dates(dates, _offset_minutes(first.max()), getattr(first.dt.tz, "key", None))
    else:
        cells = first.astype("str").fillna("")
        for name in columns[1:]:
            cells = cells.str.removesuffix(" 00:00:00") + " " + table.frame[name].astype("str")
        return _parse_dates(table, columns[0], cells)
    if dates.isna().any():
        table.refuse(columns[0], dates.isna(), "is not part of a date")
    return Dates(dates)


def _guess_format(table: Table, column: str, values: Array) -> TimeFormat:
    low, high = values.min(), values.max()
    name: Any
    for name, per_second in _PER_SECOND.items():
        if low / per_second > 3e8 and high / per_second < 4.2e9:  # 1979 to 2103
            return name
    if re.fullmatch(r"(19|20)\d{6}(\d{6})?", f"{low:.0f}") and (values % 1 == 0).all():
        text = pd.Series(values[:1000].astype(np.int64)).astype("str").str[:8]
        if pd.to_datetime(text, format="%Y%m%d", errors="coerce").notna().all():
            return "date"
    dated = "date" in key(column) or "stamp" in key(column) or table.options.time_unit
    return "excel" if dated and low > 20_000 and high < 75_000 else "number"


def read_times(table: Table, columns: list[str]) -> tuple[Array, Clock]:
    """The time of every row, from one column or from its parts."""
    options, column = table.options, columns[0]
    kind, cells = options.time_format, table.frame[column]
    spans = (
        cells.dtype == "str"
        and cells.iloc[:50].str.fullmatch(r"(\d+ days? )?\d+:\d\d:[\d.]+").all()
    )
    if len(columns) == 1 and (cells.dtype.kind == "m" or spans):
        values = pd.to_timedelta(cells, errors="coerce").dt.total_seconds().to_numpy()
        kind = "number"
    elif kind == "date" or len(columns) > 1 or (kind is None and not table.is_numeric(column)):
        kind, values = "date", np.zeros(1)
    else:
        values = table.numbers(column)
    if not (np.abs(values) < limits.MAX_TIME).all():
        table.refuse(column, ~(np.abs(values) < limits.MAX_TIME), "is not a time")
    if kind is None:
        kind = _guess_format(table, column, values)
        if kind != "number":
            table.guesses.append(f"time format: {kind} (`time_format`)")
    if kind == "number":
        if options.time_unit:
            raise InputError(
                f"{table.name}: `time_unit` needs dates, but {column!r} holds plain numbers"
            )
        return values, Clock()
    offset, zone = None, None
    if kind == "date":
        dates, offset, zone = _dates(table, columns)
        values = dates.dt.as_unit("us").astype("int64").to_numpy() / 1e6
    elif kind == "excel":
        values = np.round((values - _EXCEL_1970) * 86400, 3)
    else:
        values = values / _PER_SECOND[kind]
    unit = options.time_unit or "seconds"
    clock = Clock(
        format=kind, unit=unit, offset_minutes=offset, zone=zone, date_order=table.date_order
    )
    return values / UNITS[unit], clock
