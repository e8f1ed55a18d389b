"""Time zones: from instants to what a clock on the wall showed, and back."""

import datetime
import functools
import operator
import re
import zoneinfo
from typing import Annotated, Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pydantic import AfterValidator, Field

from python_models.settings import Record

Times = NDArray[Any]
DAY_SECONDS = 86400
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
SECOND = datetime.timedelta(seconds=1)
_REGIONS = {
    "ET": "America/New_York",
    "CT": "America/Chicago",
    "MT": "America/Denver",
    "PT": "America/Los_Angeles",
}
_NAMES_BY_HOURS = {
    -10: "HST",
    -9: "AKST",
    -8: "PST AKDT",
    -7: "MST PDT",
    -6: "MDT",
    -5: "EST CDT",
    -4: "EDT",
    -3.5: "NST",
    -3: "ADT BRT ART",
    -2.5: "NDT",
    0: "Z UT UTC GMT WET",
    1: "CET MEZ BST WEST WAT",
    2: "CEST MESZ EET SAST CAT",
    3: "EEST MSK EAT IDT",
    5: "PKT",
    7: "WIB ICT",
    8: "HKT SGT AWST PHT",
    9: "JST KST",
    9.5: "ACST",
    10: "AEST",
    10.5: "ACDT",
    11: "AEDT",
    12: "NZST",
    13: "NZDT",
}
_HOURS_AHEAD = {name: hours for hours, names in _NAMES_BY_HOURS.items() for name in names.split()}
_AMBIGUOUS_NAMES = {
    "CST": "America/Chicago or Asia/Shanghai",
    "IST": "Asia/Kolkata, Asia/Jerusalem or Europe/Dublin",
    "AST": "America/Halifax or America/Puerto_Rico",
}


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


def zone_with_offsets(seconds: Times, minutes: Times) -> str | None:
    """A zone whose summer time explains the UTC offsets at these instants, if they differ."""
    if not np.ptp(minutes) or np.abs(seconds - 1e11).max() > 1.5e11:
        return None
    epoch = datetime.datetime.fromtimestamp(0, datetime.UTC)
    dates = [epoch + SECOND * second for second in seconds.tolist()]
    offsets = [60 * SECOND * minute for minute in minutes.tolist()]
    for name in (*USUAL_ZONES, *sorted(_all_names())):
        zone = tzinfo(name)
        found = (date.astimezone(zone).utcoffset() for date in dates)
        if all(map(operator.eq, found, offsets)):
            return name
    return None


@functools.cache
def _all_names() -> set[str]:
    return zoneinfo.available_timezones()


def full_name(name: str) -> str | None:
    """Of a zone that a file names as a region, such as Europe/Berlin or ET."""
    if "/" in name and name in _all_names():
        return name
    return _REGIONS.get(name.upper())


def is_named(name: str) -> bool:
    return full_name(name) is not None or name.upper() in (*_HOURS_AHEAD, *_AMBIGUOUS_NAMES)


def _as_used_in(zone: str, name: str, second: float) -> float | None:
    """Minutes ahead of UTC, if the zone goes by this short name in the year from then."""
    start = datetime.datetime.fromtimestamp(np.clip(second, 0, 4e9), datetime.UTC)
    for quarter in range(4):
        date = (start + datetime.timedelta(days=91 * quarter)).astimezone(tzinfo(zone))
        offset = date.utcoffset()
        if date.tzname() == name and offset is not None:
            return offset / SECOND / 60
    return None


def minutes_ahead(name: str, shown: Times, beside: list[str], hint: str | None) -> Times | float:
    """The UTC offset at which clocks in the zone `name` showed these seconds.

    Some short names stand for several zones. The zone `hint` tells which, or the names `beside` it.
    """
    if zone := full_name(name):
        return np.round((shown - WallClock(zone=zone).instant(shown)) / 60)
    short = name.upper()
    if hint is not None and (minutes := _as_used_in(hint, short, shown[0])) is not None:
        return minutes
    if short in _HOURS_AHEAD:
        return 60 * _HOURS_AHEAD[short]
    if short not in _AMBIGUOUS_NAMES:
        raise ValueError(f"is not a date, or {name!r} is a zone that `timezone` must explain.")
    summer = f"{short[0]}DT"
    if summer in _HOURS_AHEAD and summer in map(str.upper, beside):
        return 60 * (_HOURS_AHEAD[summer] - 1)
    raise ValueError(
        f"has a name that several zones use. Pass `timezone`: {_AMBIGUOUS_NAMES[short]}."
    )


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
    days = np.arange(first, last, DAY_SECONDS)
    daily = _offsets_at(name, days)
    changing = np.flatnonzero(np.diff(daily))
    quarters = days[changing, None] + np.arange(0, DAY_SECONDS + 1, QUARTER_HOUR)
    changed = _offsets_at(name, quarters) != daily[changing, None]
    changes = quarters[np.arange(len(changing)), changed.argmax(1)]
    return Offsets(changes, np.append(daily[0], daily[changing + 1]))


class WallClock(Record):
    """A zone's clock, for times that count units of `unit_seconds` since `origin`."""

    zone: Annotated[str, AfterValidator(known_zone)] = "UTC"
    unit_seconds: float = Field(1.0, gt=0)
    origin: int = 0  # in seconds since 1970, and a whole number of weeks

    @property
    def day(self) -> float:
        return DAY_SECONDS / self.unit_seconds

    @property
    def offsets(self) -> Offsets:
        changes, ahead = _offsets_in_seconds(self.zone)
        return Offsets((changes - self.origin) / self.unit_seconds, ahead / self.unit_seconds)

    def shown(self, instants: Times) -> Times:
        """What the clock showed at these instants."""
        changes, ahead = self.offsets
        return instants + ahead[np.searchsorted(changes, instants, side="right")]

    def instant(self, shown: Times) -> Times:
        """When the clock first showed these times, or would have but for summer time."""
        changes, ahead = self.offsets
        edges = changes + np.maximum(ahead[:-1], ahead[1:])
        return shown - ahead[np.searchsorted(edges, shown, side="right")]
