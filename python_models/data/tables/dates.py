"""From a column of dates as text to instants: the order of day and month, and the zone."""

import re
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

from python_models import notes
from python_models.clock import zones
from python_models.data import spellings
from python_models.data.sequences import Array
from python_models.data.spellings import DAY, SECOND, DateFields, Form
from python_models.data.tables.table import Table

MINUTE = 60 * SECOND
ZONE_SAMPLE = 400  # rows whose offsets are matched with a zone
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_MONTH_AND_YEAR = r"[A-Za-z]{3}-\d\d"
_WITH_A_DAY = re.compile(
    rf"(?:\d\w*[ .\-/]+{_MONTH}|{_MONTH}\.? +\d+\w*)[ ,.\-/]+\d\d|^\d{{4}}-\d\d-\d\d", re.I
)


class Dates(NamedTuple):
    instants: Array  # microseconds since 1970; of dates without a zone, as if that were UTC
    offsets: Array | None = None  # minutes ahead of UTC
    zone: str | None = None
    nanoseconds: Array | int = 0  # to add to the instants

    def shown(self) -> Array:
        """As a clock in the dates' zone showed them."""
        return self.instants if self.offsets is None else self.instants + self.offsets * MINUTE

    def after(self, microseconds: Array) -> "Dates":
        whole = np.round(microseconds).astype(np.int64)
        rest = np.round((microseconds - whole) * 1000).astype(np.int64)
        return self._replace(instants=self.instants + whole, nanoseconds=self.nanoseconds + rest)

    def latest_offset(self) -> int | None:
        return None if self.offsets is None else int(self.offsets[self.instants.argmax()])


def days_since_1970(year: Array, month: Array, day: Array) -> Array:
    """NaN where there is no such day."""
    valid = (year >= 1) & (year <= 9999) & (month >= 1) & (month <= 12) & (day >= 1)
    months = np.where(valid, (year - 1970) * 12 + month - 1, 0).astype(np.int64)
    first = months.min(initial=0)
    starts = np.arange(first, months.max(initial=0) + 2).astype("datetime64[M]")
    starts = starts.astype("datetime64[D]").astype(np.int64)
    days = starts[months - first] + day - 1
    return np.where(valid & (days < starts[months - first + 1]), days, np.nan)


def _in_order(numbers: Array, order: str) -> Array:
    """Days, from [cells, 3] numbers as they were written."""
    year, month, day = (numbers[:, order.index(letter)] for letter in "ymd")
    return days_since_1970(np.where(year < 100, spellings.with_century(year), year), month, day)


def _guess_order(numbers: Array, dotted: bool, is_short: bool, dashed: bool) -> str | None:
    """The one that makes dates of the most cells. With dots, the day comes before the month.

    13/03/24 may also have its year first. Read the wrong way, a log's days would become years,
    so the year is taken to be last if that makes the log the shorter.
    """
    orders = ["dmy", "mdy", "ymd"] if is_short else ["dmy", "mdy"]
    days = {order: _in_order(numbers, order) for order in orders}
    counts = {order: np.isfinite(days[order]).sum() for order in orders}
    fitting = [order for order in orders if counts[order] == max(counts.values())]
    if not counts[fitting[0]]:
        return fitting[0]  # which then refuses the first cell
    if dotted and "dmy" in fitting:
        fitting = [order for order in fitting if order != "mdy"]
    if len(fitting) == 2 and fitting[1] == "ymd" and not dashed:
        spans = {order: np.nanmax(days[order]) - np.nanmin(days[order]) for order in fitting}
        year_last = spans[fitting[0]]
        year_first = spans["ymd"]
        if year_last < year_first or (dotted and year_last == year_first):
            return fitting[0]
    return fitting[0] if len(fitting) == 1 else None


def _loose_days(table: Table, column: str, fields: DateFields, loose: Array) -> Array:
    """Of 03/04/2020 and its like, once the whole column has settled the order."""
    numbers = fields.numbers[loose]
    if table.date_order is None:
        marks = fields.marks[loose]
        order = _guess_order(
            numbers,
            dotted=(marks == ord(".")).any(),
            is_short=(fields.forms[loose] == Form.SHORT).all(),
            dashed=(marks == ord("-")).any(),
        )
        if order is None:
            problem = "can be read as several dates. Pass `date_order` as dmy, mdy or ymd."
            table.refuse(column, loose, problem)
        table.date_order = order
        notes.guess(f"date order: {order} (`date_order`)")
    days = _in_order(numbers, table.date_order)
    if np.isnan(days).any():
        wrong = loose.copy()
        wrong[loose] = np.isnan(days)
        table.refuse(column, wrong, f"is not a date in {table.date_order} order (`date_order`)")
    return days


def _as_iso(cell: str) -> str | None:
    """A rare spelling as ISO's, by pandas' slow parser. A date without a year gets the year 1."""
    if len(cell) > spellings.LONGEST or not _WITH_A_DAY.search(cell):
        return None
    cell = re.sub(r"(?i)\s*(?:utc|gmt)([+-])", r"\1", cell)  # else it is read reversed
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        try:
            return pd.Timestamp(cell).isoformat()
        except (ValueError, OverflowError, Warning):
            return None


def _with_whole_years(cells: pd.Series) -> pd.Series:
    """Jan-01 as Jan 2001, if the months go by within each number, as they do in a spreadsheet."""
    if not cells.head(20).str.fullmatch(_MONTH_AND_YEAR).all():
        return cells
    numbers = cells.drop_duplicates().str[-2:]
    if (numbers == numbers.shift()).mean() < 0.5:  # so they may be days
        return cells
    in_1900s = cells.str.replace(r"-(69|[7-9]\d)$", r" 19\1", regex=True)
    return in_1900s.str.replace(r"-(\d\d)$", r" 20\1", regex=True)


def share_of_dates(cells: pd.Series) -> float:
    if cells.empty:
        return 0
    cells = _with_whole_years(cells)
    known = spellings.read(cells).forms != Form.UNKNOWN
    others = cells[~known].iloc[:20]
    share_of_others = np.mean([_as_iso(cell) is not None for cell in others]) if len(others) else 0
    return float(known.mean() + (1 - known.mean()) * share_of_others)


def _read_fields(table: Table, column: str, cells: pd.Series) -> DateFields:
    cells = _with_whole_years(cells)
    fields = spellings.read(cells)
    unknown = fields.forms == Form.UNKNOWN
    if not unknown.any():
        return fields
    in_iso = {}
    for cell in cells[unknown].unique():
        in_iso[cell] = _as_iso(cell)
        if in_iso[cell] is None:
            readable = list(in_iso)[:-1]
            table.refuse(column, unknown & ~cells.isin(readable), "is not a date")
    return spellings.read(cells.mask(unknown, cells[unknown].map(in_iso)))


def _warn_if_half_converted(table: Table, column: str, fields: DateFields, loose: Array) -> None:
    """A spreadsheet of another country converts the dates that it can, with day and month swapped."""
    converted = fields.numbers[~loose]
    if len(converted) < 5 or (converted[:, 2] > 12).any():
        return
    if (fields.numbers[loose, :2].max(1) > 12).all():
        notes.warn(
            f"{column!r} spells days up to the 12th otherwise than later ones. A spreadsheet may "
            "have swapped their day and month"
        )


def _offsets(table: Table, column: str, fields: DateFields, shown: Array) -> Array:
    """Minutes ahead of UTC, or NaN. A zone's name counts where no offset stands beside it."""
    offsets = fields.offsets.copy()
    for place, name in enumerate(fields.zone_names):
        rows = (fields.zones == place) & np.isnan(offsets)
        if rows.any():
            try:
                seconds = shown[rows] / SECOND
                offsets[rows] = zones.minutes_ahead(
                    name, seconds, fields.zone_names, table.options.timezone
                )
            except ValueError as error:
                table.refuse(column, rows, str(error))
    if (too_large := np.abs(offsets) >= 24 * 60).any():
        table.refuse(column, too_large, "is not a date")
    return offsets


def _zone(dates: Dates, names: list[str]) -> str | None:
    assert dates.offsets is not None
    if len(names) == 1 and (zone := zones.full_name(names[0])):
        return zone
    sample = slice(None, None, len(dates.instants) // ZONE_SAMPLE + 1)
    return zones.zone_with_offsets(dates.instants[sample] // SECOND, dates.offsets[sample])


def text_of(table: Table, column: str) -> pd.Series:
    """The cells as they are parsed. A date such as 20240313 may have gone through a float."""
    cells = table.frame[column].astype("str").fillna("")
    return cells.str.removesuffix(".0") if table.is_numeric(column) else cells


def parse(table: Table, column: str, cells: pd.Series) -> Dates:
    """Dates from `cells`: the column's text, perhaps joined with that of other columns."""
    fields = _read_fields(table, column, cells)
    days = days_since_1970(*fields.numbers.T)
    if (loose := fields.forms > Form.PLAIN).any():
        days[loose] = _loose_days(table, column, fields, loose)
        _warn_if_half_converted(table, column, fields, loose)
    if (bad := np.isnan(days + fields.microseconds)).any():
        table.refuse(column, bad, "is not a date")
    shown = days.astype(np.int64) * DAY + fields.microseconds.astype(np.int64)
    offsets = _offsets(table, column, fields, shown)
    zoned = ~np.isnan(offsets)
    if not zoned.any():
        return Dates(shown, nanoseconds=fields.nanoseconds)
    if not zoned.all():
        odd = zoned != (zoned.mean() > 0.5)
        table.refuse(column, odd, "differs from the other rows in having a UTC offset or not")
    offsets = offsets.astype(np.int64)
    dates = Dates(shown - offsets * MINUTE, offsets, nanoseconds=fields.nanoseconds)
    return dates._replace(zone=_zone(dates, fields.zone_names))


def of_dtype(table: Table, column: str) -> Dates:
    """Of a column whose dtype is one of dates."""
    return of_index(table, column, pd.DatetimeIndex(pd.to_datetime(table.frame[column])))


def of_index(table: Table, column: str, dates: pd.DatetimeIndex) -> Dates:
    """`dates` are what pandas made of the column."""
    if (bad := ~((dates.year >= 1) & (dates.year <= 9999))).any():
        table.refuse(column, bad, "is not a date")
    nanoseconds = dates.nanosecond.to_numpy() if dates.unit == "ns" else 0
    dates = dates.as_unit("us")
    instants = dates.astype("int64").to_numpy()
    if dates.tz is None:
        return Dates(instants, nanoseconds=nanoseconds)
    shown = dates.tz_localize(None).astype("int64").to_numpy()
    return Dates(
        instants, (shown - instants) // MINUTE, getattr(dates.tz, "key", None), nanoseconds
    )
