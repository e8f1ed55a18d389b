"""For logs in which no sequence has two events in one tick. A drawn future must not either."""

import numpy as np
from numpy.typing import NDArray

from python_models.clock.calendar import DAYS_OF_WEEK, MONDAY_TO_1970, Calendar
from python_models.clock.zones import Times

QUIET_PACE = 0.1  # no event is moved to a day that is this much slower than the mean


def _skip_quiet_days(numbers: Times, direction: int, calendar: Calendar) -> Times:
    """Each of these days, or the nearest in `direction` that is not a quiet one."""
    if len(calendar.pace) != DAYS_OF_WEEK:
        return numbers
    days = np.arange(DAYS_OF_WEEK)
    in_turn = (days[:, None] + direction * days) % DAYS_OF_WEEK
    is_open = np.array(calendar.pace)[in_turn] >= QUIET_PACE
    days_to_open = is_open.argmax(1)  # by weekday
    weekday = ((numbers + MONDAY_TO_1970) % DAYS_OF_WEEK).astype(np.int64)
    return numbers + direction * days_to_open[weekday]


def one_per_tick(
    numbers: Times, real: NDArray[np.bool_], first: Times, last: Times, calendar: Calendar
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
        numbers[..., step] = np.where(wanted < free, _skip_quiet_days(free, 1, calendar), wanted)
        free = numbers[..., step] + 1
    # Backwards, those that this pushed past `last` move back in.
    free = np.broadcast_to(np.minimum(last, numbers.max(initial=0)), numbers.shape[:-1])
    for step in reversed(range(numbers.shape[-1])):
        wanted = numbers[..., step]
        numbers[..., step] = np.where(wanted > free, _skip_quiet_days(free, -1, calendar), wanted)
        free = np.where(real[..., step], numbers[..., step] - 1, free)
    return np.where(numbers >= first[..., None], numbers, np.nan)
