"""Coarse clocks. An event stamped with a date happened at some time that day."""

import math

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from python_models.clock.zones import DAY_SECONDS, Times, WallClock
from python_models.data import hashing
from python_models.settings import Record

COMMON_TIES = 0.05  # of all gaps
ON_GRID = 0.99  # of all stamps; a stray one counts as its tick
SLACK = 1e-3  # of a tick: how far rounding may move a stamp
MEAN_MONTH = 365.2425 * DAY_SECONDS / 12  # in seconds
FEWEST_TICKS = 6  # that hold events, to show a step
FEWEST_DUE_DATES = 4  # that fall on one day of the month, to show that it is no accident
LAST_OF_MONTH = -1  # days after the next month's first
BY_CHANCE = 1e-3  # at most this likely may it be that the stamps share a step by accident
_NAMES = {
    "1 days": "day",
    "7 days": "week",
    "1 months": "month",
    "3 months": "quarter",
    "12 months": "year",
}
_MONTHS = np.arange(-12_000, 24_000)  # since 1970
_MONTH_STARTS = _MONTHS.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)


class Tick(Record):
    """Stamps lie at origin + n size on the wall clock, and stand for the whole tick that follows."""

    size: float = Field(gt=0)  # in the data's unit; of months, their mean length
    origin: float = 0.0
    wall: WallClock = WallClock()
    dates_only: bool = False  # ticks are whole days
    monthly: bool = False  # ticks are whole months of the calendar
    at_most_one: bool = False  # no sequence has two events in one tick
    # The day on which a monthly tick begins. It may be LAST_OF_MONTH.
    days_after_first: int = 0

    @property
    def months(self) -> int:
        """Of a monthly tick. Runs of format 2 store a day as the size of a month."""
        return max(round(self.size * self.wall.unit_seconds / MEAN_MONTH), 1)

    @property
    def hides_weekdays(self) -> bool:
        return self.monthly or (self.dates_only and self.size > self.wall.day)

    def _months_since_1970(self, shown: Times | float) -> Times:
        days = np.divide(shown, self.wall.day) - self.days_after_first
        return np.interp(days, _MONTH_STARTS, _MONTHS)

    def place(self, times: Times) -> Times:
        """In ticks from the origin."""
        shown = self.wall.shown(times)
        if not self.monthly:
            return (shown - self.origin) / self.size
        return (self._months_since_1970(shown) - self._months_since_1970(self.origin)) / self.months

    def number(self, times: Times) -> Times:
        """Of the tick that holds each time, where a stamp counts as its tick's start."""
        return np.floor(self.place(times + SLACK * self.size))

    def start(self, numbers: Times) -> Times:
        if not self.monthly:
            return self.wall.instant(self.origin + numbers * self.size)
        months = self._months_since_1970(self.origin) + numbers * self.months
        days = np.interp(months, _MONTHS, _MONTH_STARTS) + self.days_after_first
        return self.wall.instant(days * self.wall.day)

    def floor(self, moments: Times) -> Times:
        """The start of the tick that holds each exact moment."""
        return self.start(np.floor(self.place(moments)))

    def end(self, stamps: Times) -> Times:
        return self.start(self.number(stamps) + 1)

    def end_of_dates(self, dates: Times) -> Times:
        """With dates only: a tick's stamp stands for all of it, and any other date for that day."""
        if self.size == self.wall.day:
            return self.end(dates)
        days = Tick(size=self.wall.day, wall=self.wall)
        is_stamp = days.number(dates) == days.number(self.start(self.number(dates)))
        return np.where(is_stamp, self.end(dates), days.end(dates))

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
        if not self.dates_only:
            return f"tick of {self.size:g} {unit or 'units'}"
        length = (
            f"{self.months} months" if self.monthly else f"{self.size / self.wall.day:.0f} days"
        )
        return _NAMES.get(length, f"tick of {length}")


def all_over_at(stamps: Times, tick: Tick | None) -> float:
    """The first moment at which all these events are known to be over."""
    last = stamps.max(keepdims=True)
    return float((last if tick is None else tick.end(last))[0])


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


def _shared_step(numbers: Times) -> int:
    """How many of some finer ticks all their `numbers` lie apart. 1 if that may be chance."""
    distinct = np.unique(numbers).astype(np.int64)
    if len(distinct) < FEWEST_TICKS:
        return 1
    step = int(np.gcd.reduce(np.diff(distinct)))
    log_chance = -(len(distinct) - 1) * math.log(step)
    return step if log_chance < math.log(BY_CHANCE) else 1


def _widened(tick: Tick, stamps: Times) -> Tick:
    """From days to weeks, say, or from months to quarters, if the stamps keep to those."""
    numbers = tick.number(stamps)
    step = _shared_step(numbers)
    [origin] = tick.wall.shown(tick.start(numbers[:1] % step))
    return tick.model_copy(update={"size": step * tick.size, "origin": float(origin)})


def _months_from_usual_day(days: Tick, stamps: Times) -> Tick:
    """Months that begin on the commonest day of the month, or on each month's last."""
    tomorrows = days.number(stamps).astype(np.int64) + 1
    firsts = _MONTH_STARTS[np.searchsorted(_MONTH_STARTS, tomorrows, side="right") - 1]
    days_after_first = int(np.bincount((tomorrows - firsts).clip(0, 31)).argmax()) - 1
    changes = {
        "monthly": True,
        "size": MEAN_MONTH / days.wall.unit_seconds,
        "origin": days_after_first * days.wall.day,
        "days_after_first": days_after_first,
    }
    return days.model_copy(update=changes)


def _tick_of_dates(stamps: Times, wall: WallClock, at_most_one: bool) -> Tick | None:
    days = Tick(size=wall.day, wall=wall, dates_only=True, at_most_one=at_most_one)
    if not days.fits(stamps):
        return None
    months = _months_from_usual_day(days, stamps)
    numbers = months.number(stamps)
    is_accident = months.days_after_first and len(np.unique(numbers)) < FEWEST_DUE_DATES
    is_monthly = months.fits(stamps) and np.ptp(numbers) > 1 and not is_accident
    return _widened(months if is_monthly else days, stamps)


def _tick_of_bars(stamps: Times, gaps: Times, wall: WallClock) -> Tick | None:
    """A step of several minutes, with few ties to show it, but many events in neighbouring ticks.

    If nearly all gaps are one step, the events keep to a schedule, and their times are exact.
    """
    minutes = Tick(size=60 / wall.unit_seconds)
    if not len(gaps) or not minutes.fits(stamps):
        return None
    bars = _widened(minutes, stamps)
    share_of_neighbours = (gaps < 1.5 * bars.size).mean()
    if bars.size == minutes.size or not COMMON_TIES <= share_of_neighbours <= 1 - COMMON_TIES:
        return None
    return bars.model_copy(update={"at_most_one": bool(gaps.all())})


def find_tick(stamps: Times, gaps: Times, walls: list[WallClock]) -> Tick | None:
    """The tick of a table with dates only, many ties, or bars. Else None: its times are exact.

    `walls` are the clocks on which dates might fall at midnight; none for plain numbers.
    """
    ties = int((gaps == 0).sum())
    for wall in walls:
        if tick := _tick_of_dates(stamps, wall, at_most_one=ties == 0):
            return tick
    if ties == 0 or ties < COMMON_TIES * len(gaps):
        return _tick_of_bars(stamps, gaps, walls[0]) if walls else None
    size = _grid_step(stamps, walls[0].unit_seconds if walls else 1)
    return None if size is None else Tick(size=size, origin=stamps.min())


def has_happened(stamps: Times, now: Times, tick: Tick | None) -> NDArray[np.bool_]:
    """An exact time that equals `now` is past. A tick that starts at `now` is still to come."""
    if tick is None:
        return stamps <= now
    return tick.number(stamps) < tick.number(now)
