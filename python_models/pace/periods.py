"""The periods in which events are counted, to follow the level."""

import math

import numpy as np

from python_models.clock.calendar import DAYS_OF_WEEK, MONDAY_TO_1970
from python_models.clock.ticks import Tick
from python_models.data.events.dataset import EventData
from python_models.data.sequences import Array, Sequences
from python_models.pace.common_clock import watched_span

FEWEST_PERIODS = 8
USUAL_PERIODS = 192  # of a log with enough events
EVENTS_IN_A_PERIOD = 5


def _whole_days(days: float) -> int:
    """Whole weeks from four days on, so that all periods have the same weekdays."""
    return math.ceil(days) if days <= 3 else DAYS_OF_WEEK * math.ceil(days / DAYS_OF_WEEK)


def choose_periods(data: EventData, learned: Sequences) -> Tick:
    """Whole days, weeks or ticks if they can be. The period with the number 0 holds the first time."""
    first, last = watched_span(learned)
    count = np.clip(learned.count / EVENTS_IN_A_PERIOD, FEWEST_PERIODS, USUAL_PERIODS)
    size = (last - first) / count or 1.0
    tick = data.tick
    wall = data.wall
    shows_days = tick is None or not tick.hides_weekdays
    has_dates_only = tick is not None and tick.dates_only
    if wall is not None and shows_days and (has_dates_only or size > wall.day / 2):
        days = _whole_days(size / wall.day)
        periods = Tick(size=days * wall.day, origin=-MONDAY_TO_1970 * wall.day, wall=wall)
    elif tick is not None:
        periods = Tick(**tick.model_dump() | {"size": tick.size * math.ceil(size / tick.size)})
    else:
        return Tick(size=size, origin=first)
    start = periods.start(np.floor(periods.place(np.array([first]))))
    return periods.model_copy(update={"origin": float(periods.wall.shown(start)[0])})


def periods_begun(periods: Tick, now: float) -> int:
    """How many have begun before `now`, from the one with the number 0."""
    return max(math.ceil(periods.place(np.array([now]))[0] - 1e-9), 1)


def periods_over(periods: Tick, now: float) -> int:
    """How many have ended by `now`."""
    return max(math.floor(periods.place(np.array([now]))[0] + 1e-9), 0)


def edges_of(periods: Tick, count: int) -> Array:
    """[count + 1]: of the first periods."""
    return periods.start(np.arange(count + 1.0))
