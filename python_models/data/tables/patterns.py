"""Dates that are read by the user's pattern of strftime, such as %d.%m.%Y %H:%M."""

import functools
import re

import pandas as pd

from python_models import notes
from python_models.data.tables import dates
from python_models.data.tables.dates import Dates
from python_models.data.tables.table import Table
from python_models.errors import InputError

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_WORDS_FOR_THE_PRESENT = ["now", "today"]  # which pandas takes, whatever the pattern
_FIELDS = "The usual fields are %Y-%m-%d %H:%M:%S"


def _parse(cells: pd.Series, pattern: str) -> pd.DatetimeIndex:
    """NaT where a cell does not fit. With a zone in the pattern, the dates are in UTC."""
    has_zone = "%z" in pattern.lower()
    try:
        example = pd.Timestamp(0, tz="UTC").strftime(pattern)
        if example.isdigit():  # spreadsheets drop the 0 of 01112024, which would be 11 January
            cells = cells.str.zfill(len(example))
        cells = cells.mask(cells.isin(_WORDS_FOR_THE_PRESENT))
        return pd.DatetimeIndex(
            pd.to_datetime(cells, format=pattern, errors="coerce", utc=has_zone)
        )
    except re.error:
        raise InputError(f"`time_format={pattern!r}` has one field twice. {_FIELDS}") from None
    except ValueError as error:
        raise InputError(f"`time_format={pattern!r}` cannot be used: {error}. {_FIELDS}") from None


def _check_fields(pattern: str) -> None:
    """A field that is left out is read as that of 1900-01-01 00:00."""
    fields = set(re.findall("%(.)", pattern))
    if "M" in fields and not fields & set("HI"):
        raise InputError(f"`time_format={pattern!r}` has minutes, but no hour. {_FIELDS}")
    if not fields & set("YyGcx"):
        notes.warn(
            f"`time_format={pattern!r}` has no year, so all times are put in 1900. Weekdays are "
            "then wrong, and so is the order of a log that runs past its first day or year"
        )


def _date_order(pattern: str) -> str | None:
    order = "".join(re.findall("%([dmyY])", pattern)).lower()
    return order if order in ("dmy", "mdy", "ymd") else None


def fits(table: Table, column: str) -> bool:
    """Whether the table has a pattern, and most of the column's cells fit it."""
    pattern = table.options.time_pattern
    if pattern is None:
        return False
    return bool(_parse(dates.text_of(table.sample, column), pattern).notna().mean() > 0.5)


def read(table: Table, columns: list[str], pattern: str) -> Dates:
    """Of the columns joined by spaces. A column whose dtype is one of dates needs no pattern."""
    first = columns[0]
    table.date_order = _date_order(pattern) or table.date_order  # for flags with a date alone
    if len(columns) == 1 and table.frame[first].dtype.kind == "M":
        return dates.of_dtype(table, first)
    _check_fields(pattern)
    texts = [dates.text_of(table, column) for column in columns]
    cells = functools.reduce(lambda left, right: left + " " + right, texts)
    found = _parse(cells, pattern)
    if found.hasnans:
        problem = f"does not fit `time_format={pattern!r}`"
        if len(columns) > 1:
            problem = f"makes {cells[found.isna()].iloc[0]!r} with {columns[1:]}, which {problem}"
        table.refuse(first, found.isna(), problem)
    return dates.of_index(table, first, found)


def as_iso(text: str, pattern: str) -> str:
    """A flag's time in ISO's spelling, if it fits the pattern, and else as it is.

    What is spelt so already stays, since a date from Python must not be read as %Y-%d-%m.
    """
    [date] = _parse(pd.Series([text.strip()]), pattern)
    return text if pd.isna(date) or _ISO_DATE.match(text) else date.isoformat()
