"""For logs in which no sequence has two events in one tick. A drawn future must not either."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from python_models.clock.calendar import DAYS_OF_WEEK, MONDAY_TO_1970, Calendar
from python_models.clock.ticks import Tick
from python_models.clock.warp import Warp
from python_models.clock.zones import Times

QUIET_PACE = 0.1  # no event is moved to a day that is this much slower than the mean
LONGEST_SKIP = 14  # quiet days in a row


class QuietDays(NamedTuple):
    """Shut weekdays and holidays, by the numbers of their ticks."""

    weekdays: NDArray[np.bool_]  # from Monday
    dates: Times

    @classmethod
    def of(cls, tick: Tick, calendar: Calendar, timetable: Warp | None) -> "QuietDays":
        weekdays = np.zeros(DAYS_OF_WEEK, bool)
        if len(calendar.pace) == DAYS_OF_WEEK:
            weekdays = np.array(calendar.pace) < QUIET_PACE
        if timetable is None or not tick.dates_only:
            return cls(weekdays, np.zeros(0))
        paces = timetable.paces
        starts = paces.starts[1:][paces.values[1:] < QUIET_PACE]
        return cls(weekdays, tick.number(calendar.to_real(starts)))

    def skipped(self, numbers: Times, direction: int) -> Times:
        """Each of these days, or the nearest in `direction` that is not a quiet one."""
        if not (self.weekdays.any() or len(self.dates)):
            return numbers
        for _ in range(LONGEST_SKIP):
            weekday = ((numbers + MONDAY_TO_1970) % DAYS_OF_WEEK).astype(np.int64)
            is_quiet = self.weekdays[weekday] | np.isin(numbers, self.dates)
            if not is_quiet.any():
                break
            numbers = numbers + direction * is_quiet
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
