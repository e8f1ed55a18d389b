"""Coarse clocks. An event stamped with a date happened at some time that day."""

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from python_models.clock.zones import Times, WallClock
from python_models.data import hashing
from python_models.settings import Record

COMMON_TIES = 0.05  # of all gaps
ON_GRID = 0.99  # of all stamps; a stray one counts as its tick
SLACK = 1e-3  # of a tick: how far rounding may move a stamp
_MONTHS = np.arange(-12_000, 24_000)  # since 1970
_MONTH_STARTS = _MONTHS.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)


class Tick(Record):
    """Stamps lie at origin + n size on the wall clock, and stand for the whole tick that follows."""

    size: float = Field(gt=0)  # in the data's unit
    origin: float = 0.0
    wall: WallClock = WallClock()
    dates_only: bool = False
    monthly: bool = False  # each stamp is the first of a month, and stands for all of it
    at_most_one: bool = False  # no sequence has two events in one tick

    def place(self, times: Times) -> Times:
        """In ticks from the origin."""
        places = (self.wall.shown(times) - self.origin) / self.size
        return np.interp(places, _MONTH_STARTS, _MONTHS) if self.monthly else places

    def number(self, times: Times) -> Times:
        """Of the tick that holds each time, where a stamp counts as its tick's start."""
        return np.floor(self.place(times + SLACK * self.size))

    def start(self, numbers: Times) -> Times:
        numbers = np.interp(numbers, _MONTHS, _MONTH_STARTS) if self.monthly else numbers
        return self.wall.instant(self.origin + numbers * self.size)

    def end(self, stamps: Times) -> Times:
        return self.start(self.number(stamps) + 1)

    def fits(self, stamps: Times) -> bool:
        places = self.place(stamps)
        noise = 4 * np.spacing(np.abs(stamps).max()) / self.size
        is_on_grid = np.abs(places - np.round(places)) <= min(noise + 1e-9, SLACK)
        return bool(is_on_grid.mean() >= ON_GRID)

    def spread(self, stamps: Times, owners: Times, ids: list[str]) -> Times:
        """A random time within its tick for each event, in the order that the events have.

        The draws are a hash of id and stamp, so they do not depend on the rest of the file.
        """
        numbers = self.number(stamps)
        ranks = hashing.ranks_among_equals(owners, numbers)
        shares = hashing.uniform(hashing.of_names(ids)[owners], numbers.astype(np.int64), ranks)
        shares = shares[np.lexsort([shares, numbers, owners])]
        return stamps + (self.end(stamps) - stamps) * shares

    def describe(self, unit: str | None) -> str:
        if self.dates_only:
            return "month" if self.monthly else "day"
        return f"tick of {self.size:g} {unit or 'units'}"


def _grid_step(stamps: Times, unit_seconds: float) -> float | None:
    """The largest step, of up to six decimals, that all stamps are a whole number of apart."""
    distinct = np.unique(stamps) * unit_seconds
    for decimals in range(7):
        scaled = distinct * 10**decimals
        noise = 4 * np.spacing(np.abs(scaled).max())
        if len(distinct) < 2 or noise > SLACK:
            break
        if (np.abs(scaled - np.round(scaled)) <= noise).all():
            steps = np.diff(np.round(scaled).astype(np.int64))
            if not steps.any():
                return None
            return float(np.gcd.reduce(steps)) / 10**decimals / unit_seconds
    return None


def find_tick(stamps: Times, gaps: Times, walls: list[WallClock]) -> Tick | None:
    """The tick of a table with dates only, or with many ties. Else None: its times are exact.

    `walls` are the clocks on which dates might fall at midnight; none for plain numbers.
    """
    ties = int((gaps == 0).sum())
    for wall in walls:
        days = Tick(size=wall.day, wall=wall, dates_only=True, at_most_one=ties == 0)
        if days.fits(stamps):
            months = days.model_copy(update={"monthly": True})
            is_monthly = months.fits(stamps) and np.ptp(months.number(stamps)) > 1
            return months if is_monthly else days
    if ties == 0 or ties < COMMON_TIES * len(gaps):
        return None
    size = _grid_step(stamps, walls[0].unit_seconds if walls else 1)
    return None if size is None else Tick(size=size, origin=stamps.min())


def has_happened(stamps: Times, now: Times, tick: Tick | None) -> NDArray[np.bool_]:
    """An exact time that equals `now` is past. A tick that starts at `now` is still to come."""
    if tick is None:
        return stamps <= now
    return tick.number(stamps) < tick.number(now)
