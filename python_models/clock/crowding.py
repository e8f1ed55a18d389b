"""For logs in which no sequence has two events in one tick. A drawn future must not either."""

import numpy as np
from numpy.typing import NDArray

from python_models.clock.calendar import DAYS_OF_WEEK, MONDAY_TO_1970, Calendar
from python_models.clock.ticks import Tick
from python_models.clock.warp import Warp
from python_models.clock.zones import Times

QUIET_PACE = 0.1  # no event is moved to a day that is this much slower than the mean
LONGEST_SKIP = 62  # quiet days in a row


class QuietDays:
    """Shut weekdays and holidays, by the numbers of their ticks."""

    def __init__(self, tick: Tick, calendar: Calendar, timetable: Warp | None) -> None:
        self.tick = tick
        self.calendar = calendar
        self.weekdays = np.zeros(DAYS_OF_WEEK, bool)
        if len(calendar.pace) == DAYS_OF_WEEK:
            self.weekdays = np.array(calendar.pace) < QUIET_PACE
        self.paces = None  # of the timetable, if it has quiet days
        if timetable is not None and tick.dates_only and timetable.paces.values.min() < QUIET_PACE:
            self.paces = timetable.paces

    def _are_quiet(self, numbers: Times) -> NDArray[np.bool_]:
        by_weekday = self.weekdays[((numbers + MONDAY_TO_1970) % DAYS_OF_WEEK).astype(np.int64)]
        if self.paces is None:
            return by_weekday
        noons = self.calendar.to_model(self.tick.start(numbers + 0.5))
        return by_weekday | (self.paces.at(noons) < QUIET_PACE)

    def skipped(self, numbers: Times, direction: int) -> Times:
        """Each of these days, or the nearest in `direction` that is not a quiet one."""
        if self.paces is None and not self.weekdays.any():
            return numbers
        numbers = np.array(numbers)
        moving = self._are_quiet(numbers)
        for _ in range(LONGEST_SKIP):
            if not moving.any():
                break
            numbers[moving] += direction
            moving[moving] = self._are_quiet(numbers[moving])
        return numbers


def one_per_tick(
    numbers: Times, real: NDArray[np.bool_], first: Times, last: Times, quiet: QuietDays
) -> Times:
    """Moves events [..., N] to ticks of their own from `first` to `last` [...]; NaN if none is left.

    A second event in a tick moves on to the next free one, or back from the end of the window.
    Dropping it would lose events.
    """
    numbers = numbers.copy()
    # Forwards, each event takes a tick after that of the one before it.
    free = np.broadcast_to(first, numbers.shape[:-1])
    for step in range(numbers.shape[-1]):
        wanted = numbers[..., step]
        numbers[..., step] = np.where(wanted < free, quiet.skipped(free, 1), wanted)
        free = numbers[..., step] + 1
    # Backwards, those that this pushed past `last` move back in.
    free = np.broadcast_to(np.minimum(last, numbers.max(initial=0)), numbers.shape[:-1])
    for step in reversed(range(numbers.shape[-1])):
        wanted = numbers[..., step]
        numbers[..., step] = np.where(wanted > free, quiet.skipped(free, -1), wanted)
        free = np.where(real[..., step], numbers[..., step] - 1, free)
    return np.where(numbers >= first[..., None], numbers, np.nan)
