"""Lengths of time: a number in the data's unit, or text such as 30d."""

import datetime
import math
import numbers
import re
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from python_models.clock.ticks import MEAN_MONTH, Tick
from python_models.clock.zones import WallClock
from python_models.data.sequences import Array
from python_models.data.time_style import UNITS, TimeStyle
from python_models.errors import InputError

Length: TypeAlias = float | str | datetime.timedelta | np.timedelta64
_SECONDS = {
    "ms|milliseconds?": 1e-3,
    "s|secs?|seconds?": 1,
    "mins?|minutes?": 60,
    "h|hrs?|hours?": 3600,
    "d|days?": 86400,
    "w|weeks?": 7 * 86400,
}
_MONTHS = {"mo|months?": 1, "y|years?": 12}
LONGEST = 1e300
_TEXT = re.compile(r"\s*(\d+\.?\d*(?:e[-+]?\d+)?|\.\d+)\s*([a-z]*)\s*")


class Duration(NamedTuple):
    size: float  # in the data's unit; of months, their mean length
    months: int = 0

    def moved(
        self, times: Array, direction: int, tick: Tick | None, wall: WallClock | None
    ) -> Array:
        """The times, moved this much later (`direction` 1) or earlier (-1).

        Months follow the calendar. With a tick so do days, though summer time makes one 23 hours.
        """
        if self.months and wall is not None:
            seconds = wall.shown(times) * wall.unit_seconds
            dates = pd.DatetimeIndex(
                np.round((seconds + wall.origin) * 1e6).astype("datetime64[us]")
            )
            shift = (dates + pd.DateOffset(months=direction * self.months)) - dates
            return wall.instant((seconds + shift.total_seconds().to_numpy()) / wall.unit_seconds)
        if tick is not None:
            return tick.wall.instant(tick.wall.shown(times) + direction * self.size)
        return times + direction * self.size


def _count_and_unit(length: Length) -> tuple[float, str]:
    """NaN if it is no duration."""
    if isinstance(length, datetime.timedelta | np.timedelta64):
        return pd.Timedelta(length).total_seconds(), "s"
    if isinstance(length, numbers.Real) and not isinstance(length, bool):
        return float(length), ""
    parts = _TEXT.fullmatch(length.lower()) if isinstance(length, str) else None
    if parts is None:
        return math.nan, ""
    return float(parts[1]), parts[2]


def _size_of(unit: str, table: dict[str, float] | dict[str, int]) -> float:
    """0 if the table lacks the unit."""
    return next((size for spellings, size in table.items() if re.fullmatch(spellings, unit)), 0)


def has_unit(length: Length) -> bool:
    return bool(_count_and_unit(length)[1])


def is_duration(value: object) -> bool:
    """Whether it is a length of time with a unit, such as 30d."""
    if not isinstance(value, str | datetime.timedelta | np.timedelta64):
        return False
    unit = _count_and_unit(value)[1]
    return bool(_size_of(unit, _SECONDS) or _size_of(unit, _MONTHS))


def read_duration(length: Length, time_style: TimeStyle, keyword: str = "window") -> Duration:
    count, unit = _count_and_unit(length)
    given = f"`{keyword}={length}`"
    months = count * _size_of(unit, _MONTHS)
    seconds = count * _size_of(unit, _SECONDS) + months * MEAN_MONTH
    if not 0 < count < LONGEST or (unit and not seconds):
        raise InputError(
            f"{given} is not a duration above 0. Write a number in the data's unit, or one with "
            "ms, s, min, h, d, w, mo or y, such as 30d."
        )
    if months % 1:
        raise InputError(f"{given} is not a whole number of months. Write it in days.")
    if time_style.unit is None:
        if unit:
            raise InputError(
                f"{given} has a unit, but the data's times are plain numbers. To name their unit, "
                "fit with `time_unit`."
            )
        return Duration(count)
    size = seconds / UNITS[time_style.unit] if unit else count
    if unit and seconds > 12_000 * MEAN_MONTH:
        raise InputError(f"{given} is past the limit of 1,000 years")
    return Duration(size, int(months))


def in_words(size: float, time_style: TimeStyle) -> str:
    """A length of time for a message, in the largest unit of which it has two or more."""
    if time_style.unit is None:
        return f"{size:,.6g}"
    seconds = size * UNITS[time_style.unit]
    unit = next((unit for unit in reversed(UNITS) if seconds >= 2 * UNITS[unit]), None)
    return f"{seconds:.3g} seconds" if unit is None else f"{seconds / UNITS[unit]:,.0f} {unit}"
