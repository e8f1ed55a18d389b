"""How a file's times were written, so that forecasts can be written in the same way."""

import numpy as np
import pandas as pd

from python_models.clock import zones
from python_models.data.options import TimeFormat
from python_models.data.sequences import Array
from python_models.settings import Record

UNITS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86400}
YEAR = 365.25 * UNITS["days"]  # in seconds
PER_SECOND: dict[TimeFormat, float] = {
    "epoch-s": 1.0,
    "epoch-ms": 1e3,
    "epoch-us": 1e6,
    "epoch-ns": 1e9,
}
NANOSECONDS = 10**9  # in a second
LAST_NANOSECOND = 9 * 10**18  # that int64 holds, roughly: in the year 2255
EXCEL_1970 = 25569  # a spreadsheet's number for 1 January 1970


class TimeStyle(Record):
    """How times were written. Unless they are plain numbers, they count `unit`s since `origin`."""

    format: TimeFormat = "number"
    unit: str | None = None  # plain numbers have one only if the user named it
    origin: int = 0  # in seconds since 1970. Only stamps that are too fine for float64 have one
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
        name = "UTC" if self.is_local else name
        return zones.WallClock(zone=name, unit_seconds=UNITS[self.unit], origin=self.origin)

    def possible_walls(self, zone: str | None) -> list[zones.WallClock]:
        """The clocks whose midnights dates may stand for: the file's own, and that of `zone`."""
        walls = [self.wall(), self.wall(zone)]
        return [wall for wall in walls if wall is not None]

    def since_1970(self, times: Array) -> Array:
        """In seconds, of dates."""
        return times * UNITS[str(self.unit)] + self.origin

    def show(self, time: float) -> str:
        """One time, for a message."""
        if not self.is_dated:
            return f"{time:.15g}"
        [date] = self.model_copy(update={"format": "date"}).write(np.array([time]), on_ticks=True)
        last_year = 2250 if self.origin else 9800
        return f"a date past the year {last_year}" if pd.isna(date) else str(date)

    def as_dates(self, times: Array) -> Array:
        """What the wall clock showed, or plain numbers as they are."""
        if (wall := self.wall()) is None:
            return times
        return np.round(self.since_1970(wall.shown(times)) * 1e3).astype("datetime64[ms]")

    def write(self, times: Array, on_ticks: bool = False) -> Array | pd.Index:
        """Times as the user's file has them. NaN and inf give an empty cell.

        Times `on_ticks` are whole milliseconds, or with an origin nanoseconds, but for rounding.
        """
        times = np.where(np.isfinite(times), times, np.nan)
        if not self.is_dated or self.unit is None:
            return times
        if self.origin and self.format != "excel":
            return self._write_finely(times, on_ticks)
        seconds = self.since_1970(times)
        seconds = np.round(seconds, 3) if on_ticks else seconds
        if self.format == "excel":
            return seconds / 86400 + EXCEL_1970
        if self.format != "date":
            return seconds * PER_SECOND[self.format]
        seconds = np.where(np.abs(seconds) < 2.5e11, seconds, np.nan)  # past the year 9999
        # Up, so that a forecast never falls before the event that it follows.
        milliseconds = np.ceil(np.round(seconds * 1e3, 0 if on_ticks else 3))
        return self._in_zone(pd.DatetimeIndex(milliseconds.astype("datetime64[ms]")))

    def _write_finely(self, times: Array, on_ticks: bool) -> Array | pd.Index:
        """To the nanosecond. Forecasts are rounded up, by more than the error of their floats."""
        nanoseconds = times * UNITS[str(self.unit)] * NANOSECONDS
        whole = (
            np.round(nanoseconds) if on_ticks else np.ceil(nanoseconds + 1e-15 * abs(nanoseconds))
        )
        origin = self.origin * NANOSECONDS
        is_missing = ~(np.abs(whole) < LAST_NANOSECOND - abs(origin))
        stamps = np.where(is_missing, 0, whole).astype(np.int64) + origin
        if self.format == "date":
            return self._in_zone(
                pd.DatetimeIndex(stamps.astype("datetime64[ns]")).where(~is_missing)
            )
        if self.format == "epoch-ns":
            return pd.Index(pd.arrays.IntegerArray(stamps, is_missing))
        units, rest = np.divmod(stamps, round(NANOSECONDS / PER_SECOND[self.format]))
        epochs = np.where(is_missing, np.nan, units + rest / NANOSECONDS * PER_SECOND[self.format])
        return epochs if on_ticks else np.nextafter(epochs, np.inf)

    def _in_zone(self, dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
        if self.offset_minutes is None:
            return dates
        return dates.tz_localize("UTC").tz_convert(self.zone or self.offset_minutes * 60)
