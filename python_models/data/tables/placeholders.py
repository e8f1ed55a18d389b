"""Dates that lie so far from a table's others that they are likely placeholders or mistakes."""

from collections.abc import Iterator

import numpy as np

from python_models.data.sequences import Array
from python_models.data.tables import coded
from python_models.data.tables.table import Table
from python_models.data.time_style import YEAR, TimeStyle

PLACEHOLDER_DAYS = ("0001-01-01", "1753-01-01", "1899-12-30", "1900-01-01", "1970-01-01")
PLACEHOLDER_ENDS = ("2099-12-31", "2999-12-31", "9999-12-31")


def _far_from_the_rest(seconds: Array) -> Array:
    """A few dates that lie ten times further from the others than those span, and over 5 years."""
    few = int(np.ceil(coded.STRAY_SHARE * len(seconds)))
    if len(seconds) < 3:
        return np.zeros(len(seconds), bool)
    ordered = np.partition(seconds, [few, -1 - few])
    low = ordered[few]
    high = ordered[-1 - few]
    margin = max(10 * (high - low), 5 * YEAR)
    return (seconds < low - margin) | (seconds > high + margin)


def _on_placeholders(seconds: Array) -> Array:
    """Days that stand for 'unknown', if no other date is within a year of them."""
    found = np.zeros(len(seconds), bool)
    first = seconds.min()
    last = seconds.max()
    for day in np.array([*PLACEHOLDER_DAYS, *PLACEHOLDER_ENDS], "datetime64[s]").astype(np.int64):
        if first - 2 * 86400 < day < last + 2 * 86400:
            distances = np.abs(seconds - day)
            near = distances < 2 * 86400
            if not near.all() and distances[~near].min() > YEAR:
                found |= near
    return found


def are_placeholders(times: Array, time_style: TimeStyle) -> Array:
    """True for each such date, unless all are."""
    none = np.zeros(len(times), bool)
    if not time_style.is_dated:
        return none
    seconds = time_style.since_1970(times)
    odd = _far_from_the_rest(seconds) | _on_placeholders(seconds)
    return none if odd.all() else odd


def placeholder_dates(table: Table, times: Array, time_style: TimeStyle) -> Iterator[str]:
    """A warning, if there are any."""
    if not time_style.is_dated:
        return
    seconds = time_style.since_1970(times)
    if seconds.max() < np.datetime64("0002-01-01", "s").astype(np.int64):
        yield "the dates have no year, so their weekdays are wrong and January comes before December"
    if (odd := are_placeholders(times, time_style)).any():
        at = int(odd.argmax())
        others = f", as {odd.sum():,} rows do" if odd.sum() > 1 else ""
        yield (
            f"{table.where(at)}: {time_style.show(times[at])} lies far from the other dates{others}. "
            "If it is a placeholder or a typing error, remove it"
        )
