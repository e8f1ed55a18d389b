"""Time zones: from instants to what a clock on the wall showed, and back."""

import datetime
import functools
import re
import zoneinfo
from typing import Annotated, Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pydantic import AfterValidator, Field

from python_models.settings import Record

Times = NDArray[Any]
DAY = 86400
QUARTER_HOUR = 900
YEARS = (1900, 2100)  # outside these, a zone's offset is held
# Where several zones fit a file's offsets, these are tried first.
USUAL_ZONES = (
    "Europe/Berlin",
    "Europe/London",
    "Europe/Athens",
    "America/New_York",
    "America/Chicago",
    "America/Denver",
    "America/Los_Angeles",
    "Australia/Sydney",
)


def tzinfo(name: str) -> datetime.tzinfo:
    """The zone of a name such as Europe/Berlin or +02:00."""
    if fixed := re.fullmatch(r"([+-])([01]\d|2[0-3]):([0-5]\d)", name):
        offset = datetime.timedelta(hours=int(fixed[2]), minutes=int(fixed[3]))
        return datetime.timezone(-offset if fixed[1] == "-" else offset)
    if name == "UTC":
        return datetime.UTC
    try:
        return zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(
            "unknown time zone. Give a name such as Europe/Berlin, or +02:00"
        ) from None


def known_zone(name: str) -> str:
    tzinfo(name)
    return name


def fixed_zone(minutes: int) -> str:
    """The name of a constant UTC offset."""
    hours, rest = divmod(abs(minutes), 60)
    sign = "-" if minutes < 0 else "+"
    return f"{sign}{hours:02}:{rest:02}" if minutes else "UTC"


def zone_with_offsets(dates: list[datetime.datetime]) -> str | None:
    """A zone whose summer time explains the UTC offsets of `dates`, if they differ."""
    if len({date.utcoffset() for date in dates}) < 2:
        return None
    for name in (*USUAL_ZONES, *sorted(zoneinfo.available_timezones())):
        zone = tzinfo(name)
        if all(date.astimezone(zone).utcoffset() == date.utcoffset() for date in dates):
            return name
    return None


class Offsets(NamedTuple):
    """A zone is `ahead[n]` ahead of UTC from `changes[n - 1]` until `changes[n]`."""

    changes: Times
    ahead: Times


def _offsets_at(name: str, seconds: Times) -> Times:
    instants = pd.DatetimeIndex(seconds.ravel().astype("datetime64[s]"), tz="UTC")
    shown = instants.tz_convert(tzinfo(name)).tz_localize(None)
    return shown.to_numpy().astype(np.int64).reshape(seconds.shape) - seconds


@functools.cache
def _offsets_in_seconds(name: str) -> Offsets:
    first, last = (np.datetime64(str(year), "s").astype(np.int64) for year in YEARS)
    days = np.arange(first, last, DAY)
    daily = _offsets_at(name, days)
    changing = np.flatnonzero(np.diff(daily))
    quarters = days[changing, None] + np.arange(0, DAY + 1, QUARTER_HOUR)
    changed = _offsets_at(name, quarters) != daily[changing, None]
    changes = quarters[np.arange(len(changing)), changed.argmax(1)]
    return Offsets(changes, np.append(daily[0], daily[changing + 1]))


class WallClock(Record):
    """A zone's clock, for times that count units of `unit_seconds` since 1970."""

    zone: Annotated[str, AfterValidator(known_zone)] = "UTC"
    unit_seconds: float = Field(1.0, gt=0)

    @property
    def day(self) -> float:
        return DAY / self.unit_seconds

    @property
    def offsets(self) -> Offsets:
        return Offsets(*(x / self.unit_seconds for x in _offsets_in_seconds(self.zone)))

    def shown(self, instants: Times) -> Times:
        """What the clock showed at these instants."""
        changes, ahead = self.offsets
        return instants + ahead[np.searchsorted(changes, instants, side="right")]

    def instant(self, shown: Times) -> Times:
        """When the clock first showed these times, or would have but for summer time."""
        changes, ahead = self.offsets
        edges = changes + np.maximum(ahead[:-1], ahead[1:])
        return shown - ahead[np.searchsorted(edges, shown, side="right")]
