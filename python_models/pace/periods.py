"""The periods in which events are counted, to follow the level. The first has the number 0."""

import math
from typing import NamedTuple

import numpy as np
import scipy

from python_models.clock.calendar import DAYS_OF_WEEK, MONDAY_TO_1970, Calendar
from python_models.clock.ticks import MEAN_MONTH, Tick
from python_models.clock.zones import WallClock
from python_models.data.events.dataset import EventData
from python_models.data.sequences import Array, Sequences
from python_models.pace.common_clock import watched_span

FEWEST_PERIODS = 8
USUAL_PERIODS = 192  # of a log with enough events
EVENTS_IN_A_PERIOD = 5
FEWEST_TO_COMPARE = 4  # periods
MUCH_JUMPIER = 5
BY_CHANCE = 1e-3  # at most this likely may it be that a log without batches seems to have them


def _whole_days(days: float) -> int:
    """Whole weeks from four days on, so that all periods have the same weekdays."""
    return math.ceil(days) if days <= 3 else DAYS_OF_WEEK * math.ceil(days / DAYS_OF_WEEK)


def _from_first(periods: Tick, first: float) -> Tick:
    """The same periods, numbered so that the one with the number 0 holds the time `first`."""
    start = periods.floor(np.array([first]))
    return periods.model_copy(update={"origin": float(periods.wall.shown(start)[0])})


def periods_of_days(count: float, wall: WallClock) -> Tick:
    """From a Monday's midnight."""
    return Tick(size=count * wall.day, origin=-MONDAY_TO_1970 * wall.day, wall=wall)


def periods_of_months(count: int, wall: WallClock) -> Tick:
    size = count * MEAN_MONTH / wall.unit_seconds
    return Tick(size=size, origin=-wall.origin / wall.unit_seconds, wall=wall, monthly=True)


def usual_periods(data: EventData, learned: Sequences) -> Tick:
    """Whole days, weeks or ticks if they can be."""
    first, last = watched_span(learned)
    count = np.clip(learned.count / EVENTS_IN_A_PERIOD, FEWEST_PERIODS, USUAL_PERIODS)
    size = (last - first) / count or 1.0
    tick = data.tick
    wall = data.wall
    shows_days = tick is None or not tick.hides_weekdays
    has_dates_only = tick is not None and tick.dates_only
    if wall is not None and shows_days and (has_dates_only or size > wall.day / 2):
        return _from_first(periods_of_days(_whole_days(size / wall.day), wall), first)
    if tick is None:
        return Tick(size=size, origin=first)
    return _from_first(
        Tick(**tick.model_dump() | {"size": tick.size * math.ceil(size / tick.size)}), first
    )


class _Jumpiness(NamedTuple):
    """How much the counts of neighbouring whole periods differ, where Poisson counts have 1."""

    estimate: float = math.inf
    at_most: float = math.inf  # a few periods may look calm by chance

    @classmethod
    def of(cls, periods: Tick, learned: Sequences, calendar: Calendar) -> "_Jumpiness":
        edges = edges_of(periods, periods_over(periods, watched_span(learned).last))[1:]
        if len(edges) <= FEWEST_TO_COMPARE:
            return cls()
        counts, _ = np.histogram(learned.times[learned.scored()], edges)
        if counts.sum() < learned.count / 2:  # most events are in the first or the last period
            return cls()
        pairs = counts[1:] + counts[:-1]
        lengths = np.diff(calendar.to_model(edges))
        shares = lengths[1:] / (lengths[1:] + lengths[:-1])
        squares = np.square(counts[1:] - pairs * shares)
        estimate = float(squares.sum() / max((pairs * shares * (1 - shares)).sum(), 1))
        freedom = 1 + 2 / 3 * (len(pairs) - 1)  # neighbouring pairs share a period
        return cls(estimate, estimate * freedom / scipy.special.chdtri(freedom, 1 - BY_CHANCE))


def periods_of_batches(
    usual: Tick, learned: Sequences, calendar: Calendar, wall: WallClock
) -> Tick | None:
    """Longer periods, if events come in batches that recur with them, as at the end of each month.

    In shorter ones, each batch would look like a leap of the level.
    """
    first = watched_span(learned).first
    best = None
    least = _Jumpiness.of(usual, learned, calendar).estimate
    for longer in (
        periods_of_days(1, wall),
        periods_of_days(DAYS_OF_WEEK, wall),
        periods_of_months(1, wall),
        periods_of_months(3, wall),
    ):
        longer = _from_first(longer, first)
        if longer.size > usual.size and MUCH_JUMPIER < least < math.inf:
            jumpiness = _Jumpiness.of(longer, learned, calendar)
            if max(MUCH_JUMPIER * jumpiness.estimate, jumpiness.at_most) < least:
                best = longer
                least = jumpiness.estimate
    return best


def periods_begun(periods: Tick, now: float) -> int:
    """How many have begun before `now`, from the one with the number 0."""
    return max(math.ceil(periods.place(np.array([now]))[0] - 1e-9), 1)


def periods_over(periods: Tick, now: float) -> int:
    """How many have ended by `now`."""
    return max(math.floor(periods.place(np.array([now]))[0] + 1e-9), 0)


def edges_of(periods: Tick, count: int) -> Array:
    """[count + 1]: of the first periods."""
    return periods.start(np.arange(count + 1.0))
