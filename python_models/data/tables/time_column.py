"""Times from one column: dates, lengths of time, numbers that stand for dates, or plain ones."""

from typing import cast

import numpy as np
import pandas as pd

from python_models import notes
from python_models.data import limits
from python_models.data.options import TimeFormat
from python_models.data.sequences import Array
from python_models.data.spellings import SECOND
from python_models.data.tables import coded, dates, origins, pieces
from python_models.data.tables.dates import Dates
from python_models.data.tables.table import Table
from python_models.data.time_style import EXCEL_1970, PER_SECOND, UNITS, TimeStyle
from python_models.errors import InputError


def in_range(table: Table, column: str, values: Array) -> Array:
    """The values, unless one is missing or too large for a time."""
    if (bad := ~(np.abs(values) < limits.MAX_TIME)).any():
        table.refuse(column, bad, "is not a time")
    return values


def dated(found: Dates, table: Table, time_format: TimeFormat = "date") -> tuple[Array, TimeStyle]:
    """Dates as times in the table's unit, and how they were written."""
    return _in_unit(found.instants / SECOND, table, time_format, found)


def _in_unit(
    seconds: Array, table: Table, time_format: TimeFormat, found: Dates | None = None
) -> tuple[Array, TimeStyle]:
    """From `seconds` since 1970, and the exact dates that they were rounded from, if known."""
    seconds, origin = origins.measured(table, seconds, found)
    unit = table.options.time_unit or "seconds"
    time_style = TimeStyle(
        format=time_format,
        unit=unit,
        origin=origin,
        offset_minutes=None if found is None else found.latest_offset(),
        zone=None if found is None else found.zone,
        date_order=table.date_order,
        pattern=table.options.time_pattern,
    )
    return seconds / UNITS[unit], time_style


def elapsed(seconds: Array, table: Table, column: str) -> tuple[Array, TimeStyle]:
    """Seconds that count from no date, and how they were written."""
    if table.options.time_unit not in (None, "seconds"):
        raise InputError(f"{table.name}: {column!r} has no dates, so its `time_unit` is seconds")
    return seconds, TimeStyle(unit=table.options.time_unit)


def _format_of_numbers(table: Table, column: str, values: Array) -> TimeFormat:
    if table.options.time_format is not None:
        return cast(TimeFormat, table.options.time_format)  # `read_times` takes patterns aside
    time_format, fits = coded.guess_format(table, column, values)
    if not fits.all():
        table.refuse(
            column,
            ~fits,
            f"is no date, though the other rows are ({time_format}). If they are plain numbers, pass "
            "`time_format='number'`.",
        )
    if time_format != "number":
        notes.guess(f"time format: {time_format} (`time_format`)")
    return time_format


def _seconds_since_1970(values: Array, time_format: TimeFormat) -> Array:
    if time_format == "excel":
        return np.round((values - EXCEL_1970) * 86400, 3)
    return values / PER_SECOND[time_format]


def _dates_in(table: Table, column: str) -> Dates:
    if table.frame[column].dtype.kind == "M":
        return dates.of_dtype(table, column)
    return dates.parse(table, column, dates.text_of(table, column))


def holds_spans(table: Table, column: str) -> bool:
    """Whether a column holds lengths of time, such as 01:30:00."""
    if table.frame[column].dtype != "str":
        return table.frame[column].dtype.kind == "m"
    return bool(table.sample.text(column).dropna().str.fullmatch(pieces.SPAN).mean() > 0.5)


def read(table: Table, column: str) -> tuple[Array, TimeStyle]:
    time_format = table.options.time_format
    if holds_spans(table, column):
        spans = pd.to_timedelta(table.frame[column], errors="coerce")
        seconds = in_range(table, column, spans.dt.total_seconds().to_numpy())
        return elapsed(seconds, table, column)
    if time_format == "date" or (time_format is None and not table.is_numeric(column)):
        return dated(_dates_in(table, column), table)
    values = in_range(table, column, table.numbers(column))
    time_format = _format_of_numbers(table, column, values)
    if time_format == "number":
        return values, TimeStyle(unit=table.options.time_unit)
    if time_format == "date":
        return dated(_dates_in(table, column), table)
    exact = origins.exact_epochs(table.frame[column], time_format)
    return _in_unit(_seconds_since_1970(values, time_format), table, time_format, exact)


def any_dates(table: Table, column: str) -> Dates:
    """From text, or from numbers that stand for dates."""
    if not table.is_numeric(column):
        return _dates_in(table, column)
    values = in_range(table, column, table.numbers(column))
    time_format = _format_of_numbers(table, column, values)
    if time_format == "date":
        return _dates_in(table, column)
    seconds = _seconds_since_1970(values, time_format)
    if (bad := np.abs(seconds) > 2.5e11).any():
        table.refuse(column, bad, "is not a date")
    return Dates(np.round(seconds * SECOND).astype(np.int64))
