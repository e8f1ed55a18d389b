"""How a file's times were written, so that forecasts can be written in the same way."""

import numpy as np
import pandas as pd

from python_models.clock import zones
from python_models.data.options import TimeFormat
from python_models.data.sequences import Array
from python_models.settings import Record

UNITS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86400}
PER_SECOND: dict[TimeFormat, float] = {
    "epoch-s": 1.0,
    "epoch-ms": 1e3,
    "epoch-us": 1e6,
    "epoch-ns": 1e9,
}
EXCEL_1970 = 25569  # a spreadsheet's number for 1 January 1970


class TimeStyle(Record):
    """How times were written. Unless they are plain numbers, they count `unit`s since 1970."""

    format: TimeFormat = "number"
    unit: str | None = None  # plain numbers have one only if the user named it
    offset_minutes: int | None = None  # of the latest date, if dates carry UTC offsets
    zone: str | None = None  # if dates name one, or if their offsets follow its summer time
    date_order: str | None = None  # of dates such as 03/04/2020
    pattern: str | None = None  # of strftime, if the user gave one

    @property
    def is_dated(self) -> bool:
        return self.format != "number"

    @property
    def is_local(self) -> bool:
        """Whether dates are what a clock on the wall showed, in a zone that they do not tell."""
        return self.format in ("date", "excel") and self.offset_minutes is None

    def wall(self, zone: str | None = None) -> zones.WallClock | None:
        """The wall clock of `zone`, or else the dates' own. None for plain numbers."""
        if not self.is_dated or self.unit is None:
            return None
        name = zone or self.zone or zones.fixed_zone(self.offset_minutes or 0)
        return zones.WallClock(zone="UTC" if self.is_local else name, unit_seconds=UNITS[self.unit])

    def show(self, time: float) -> str:
        """One time, for a message."""
        if not self.is_dated:
            return f"{time:.15g}"
        [date] = self.model_copy(update={"format": "date"}).write(np.array([time]), on_ticks=True)
        return "a date past the year 9800" if pd.isna(date) else str(date)

    def as_dates(self, times: Array) -> Array:
        """What the wall clock showed, or plain numbers as they are."""
        if (wall := self.wall()) is None:
            return times
        return np.round(wall.shown(times) * wall.unit_seconds * 1e3).astype("datetime64[ms]")

    def write(self, times: Array, on_ticks: bool = False) -> Array | pd.DatetimeIndex:
        """Times as the user's file has them. NaN and inf give an empty cell.

        Times `on_ticks` are whole milliseconds but for rounding.
        """
        times = np.where(np.isfinite(times), times, np.nan)
        if not self.is_dated or self.unit is None:
            return times
        seconds = times * UNITS[self.unit]
        seconds = np.round(seconds, 3) if on_ticks else seconds
        if self.format == "excel":
            return seconds / 86400 + EXCEL_1970
        if self.format != "date":
            return seconds * PER_SECOND[self.format]
        seconds = np.where(np.abs(seconds) < 2.5e11, seconds, np.nan)  # past the year 9999
        # Up, so that a forecast never falls before the event that it follows.
        milliseconds = np.ceil(np.round(seconds * 1e3, 0 if on_ticks else 3))
        dates = pd.DatetimeIndex(milliseconds.astype("datetime64[ms]"))
        if self.offset_minutes is None:
            return dates
        return dates.tz_localize("UTC").tz_convert(self.zone or self.offset_minutes * 60)
