"""The periods of a table of totals, which the keyword `every` names."""

import math
from dataclasses import dataclass

import numpy as np

from python_models.clock.ticks import SLACK
from python_models.data.durations import Duration, Length, in_words, read_duration
from python_models.data.events.dataset import EventData
from python_models.data.sequences import Array
from python_models.errors import InputError
from python_models.pace.periods import periods_of_days, periods_of_months

CALENDAR_UNITS = {
    "hour": "1h",
    "day": "1d",
    "week": "1w",
    "month": "1mo",
    "quarter": "3mo",
    "year": "1y",
}
MOST_PERIODS = 10_000
MONTH_SLACK = 0.9  # February is a month, though it is shorter than their mean


@dataclass(frozen=True)
class Schedule:
    """Periods of one length, which count from `now` or are those of the calendar."""

    data: EventData
    now: float
    length: Duration
    follows_calendar: bool = False

    @classmethod
    def of(cls, data: EventData, every: Length | None, now: float, stop: float) -> "Schedule":
        """Without `every`, the time until `stop` is one period."""
        if every is None:
            return cls(data, now, Duration(stop - now))
        unit = CALENDAR_UNITS.get(every.strip().lower()) if isinstance(every, str) else None
        if unit is None and isinstance(every, str) and every.isalpha():
            names = ", ".join(CALENDAR_UNITS)
            raise InputError(f"`every={every}` is none of {names}, and no duration such as 14d")
        length = read_duration(unit or every, data.time_style, "every")
        periods = (stop - now) / length.size
        if periods < (MONTH_SLACK if length.months else 0.95):
            window = in_words(stop - now, data.time_style)
            raise InputError(f"`every={every}` is longer than the window, which is {window}")
        tick = data.tick
        slack = MONTH_SLACK if tick is not None and tick.monthly else 1 - SLACK
        if tick is not None and length.size < slack * tick.size:
            known = tick.describe(data.time_style.unit)
            raise InputError(
                f"`every={every}` is too short: the log knows its times only by the {known}"
            )
        if periods > MOST_PERIODS:
            hint = "Give it a unit, as in 7d" if data.time_style.unit else "Pass a longer one"
            raise InputError(
                f"`every={every}` gives {periods:,.0f} periods, and the limit is {MOST_PERIODS:,}. {hint}."
            )
        return cls(data, now, length, follows_calendar=unit is not None and data.wall is not None)

    def _edges(self, numbers: Array) -> Array:
        """The edge with the number 0 is now, or on the calendar the last one until now."""
        data = self.data
        length = self.length
        now = np.array([self.now])
        if self.follows_calendar and data.wall is not None:
            units = periods_of_days(length.size / data.wall.day, data.wall)
            if length.months:
                units = periods_of_months(length.months, data.wall)
            return units.start(np.floor(units.place(now) + 1e-9) + numbers)
        return np.concatenate([length.moved(now, int(n), data.tick, data.wall) for n in numbers])

    def until(self, stop: float) -> Array:
        """The edges from now on. The first and the last period may be shorter."""
        edges = self._edges(np.arange(1, math.ceil((stop - self.now) / self.length.size) + 2))
        return np.unique([self.now, *edges[edges < stop - 1e-6 * self.length.size], stop])

    def before(self, periods: int) -> Array:
        """The edges of the last whole periods until now, and of what has passed of the current one."""
        edges = self._edges(np.arange(-periods, 1))
        return np.unique([*edges[edges < self.now - 1e-6 * self.length.size], self.now])
