"""Dates and times of day that are written as one number: epochs, spreadsheet days, 20240313."""

import numpy as np
import pandas as pd

from python_models import notes
from python_models.data import spellings
from python_models.data.options import TimeFormat
from python_models.data.sequences import Array
from python_models.data.tables import dates
from python_models.data.tables.names import key, mentions
from python_models.data.tables.table import Table
from python_models.data.time_style import PER_SECOND

EPOCH_SECONDS = (3e8, 4.2e9)  # 1979 to 2103
SPREADSHEET_DAYS = (20_000, 75_000)  # 1954 to 2105
STRAY_SHARE = 0.1


def nearly_all(fits: Array | pd.Series) -> bool:
    """Whether all but a few cells fit. Those few are then errors, and no reason to guess otherwise."""
    strays = len(fits) - fits.sum()
    return bool(strays <= max(STRAY_SHARE * len(fits), 1) and 2 * strays < len(fits))


def _lie_within(values: Array, low: float, high: float) -> Array | None:
    """Which values lie in the range. None unless all do, but for a few far from the rest."""
    inside = (values > low) & (values < high)
    if not nearly_all(inside):
        return None
    first = values[inside].min()
    last = values[inside].max()
    distances = np.maximum(first - values[~inside], values[~inside] - last)
    return inside if (distances > 2 * (last - first)).all() else None


def _are_packed(values: Array, digits: int) -> Array:
    """As 202403, 20240313 or 20240313091500."""
    padded = values * 10.0 ** (14 - digits)
    if digits == 6:
        padded += 10**6  # the first of the month
    year = padded // 1e10
    month = padded // 1e8 % 100
    day = padded // 1e6 % 100
    hour = padded // 1e4 % 100
    minute = padded // 1e2 % 100
    second = padded // 1 % 100
    in_range = (year >= 1900) & (year < 2100) & (hour <= 24) & (minute < 60) & (second <= 60)
    return in_range & (values % 1 == 0) & np.isfinite(dates.days_since_1970(year, month, day))


def _packed_digits(table: Table, column: str) -> list[int]:
    if table.run_conventions.dated is False:  # the rarer lengths were plain numbers to the run
        return [8, 14]
    is_monthly = mentions(column, ("month", "date", "period", "yyyymm", "ym"))
    return [8, 10, 12, 14, 6] if is_monthly else [8, 10, 12, 14]


def _mixed_epochs(values: Array) -> tuple[TimeFormat, Array] | None:
    """If all are epochs, but in several units: the first one's unit, and which are in that."""
    low, high = EPOCH_SECONDS
    if values.min() <= low:
        return None
    fits = {
        name: (values > low * per_second) & (values < high * per_second)
        for name, per_second in PER_SECOND.items()
    }
    if not np.logical_or.reduce(list(fits.values())).all():
        return None
    return next((name, rows) for name, rows in fits.items() if rows[0])


def guess_format(table: Table, column: str, values: Array) -> tuple[TimeFormat, Array]:
    """What the numbers of a time column stand for, and which of them fit that."""
    middle = values[len(values) // 2]
    digits = {len(f"{value:.0f}") for value in (middle, values[0])}
    for size in digits & set(_packed_digits(table, column)):
        packed = _are_packed(values, size)
        if packed.all() or (size != 10 and nearly_all(packed)):  # an epoch has ten digits too
            return "date", packed
    ranges: dict[TimeFormat, tuple[float, float]] = {
        name: (EPOCH_SECONDS[0] * size, EPOCH_SECONDS[1] * size)
        for name, size in PER_SECOND.items()
    }
    is_named = "date" in key(column) or "stamp" in key(column)
    if table.run_conventions.dated or (is_named and not table.options.time_unit):
        ranges["excel"] = SPREADSHEET_DAYS
    for name, (low, high) in ranges.items():
        inside = _lie_within(values, low, high)
        if inside is not None and (inside.all() or table.run_conventions.dated is not False):
            return name, inside
    mixed = None if table.run_conventions.dated is False else _mixed_epochs(values)
    return mixed or ("number", np.ones(len(values), bool))


def packed_clocks(values: Array, digits: int) -> Array:
    """Microseconds into the day, from 235000 or 2350. NaN where a number is no time of day."""
    padded = values * 10 ** (6 - digits)
    hour = padded // 10**4
    minute = padded // 100 % 100
    second = padded % 100
    valid = (padded >= 0) & (padded <= 240000) & (minute < 60) & (second < 60)
    valid &= (digits == 6) | (values % 1 == 0)
    seconds = hour * 3600 + minute * 60 + second
    return np.where(valid, np.round(seconds * spellings.SECOND), np.nan)


def are_dotted_clocks(table: Table, column: str) -> bool:
    """Whether the cells are times of day such as 09.15. Numbers would soon have decimals above 59."""
    cells = table.text(column).dropna()
    has_evidence = cells.nunique() >= 20 or cells.str.match(r"0\d").any()
    return bool(has_evidence) and nearly_all(cells.str.fullmatch(r"[012]?\d\.[0-5]\d"))


def clock_digits(table: Table, column: str) -> int | None:
    """4 or 6, if the column's numbers could be hours and minutes, or also seconds, run together."""
    with notes.discarded():
        values = table.numbers(column)
    values = values[np.isfinite(values)]
    widths = table.text(column).dropna().str.extract(r"^(\d*)")[0].str.len()
    if not len(values) or widths.max() < 3:
        return None
    digits = 6 if widths.quantile(0.9) > 4 else 4
    return digits if nearly_all(np.isfinite(packed_clocks(values, digits))) else None
