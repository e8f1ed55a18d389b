"""Between the model's clock, on which futures are drawn, and the file's."""

import numpy as np
import torch

from python_models.data.calendar import DAYS_OF_WEEK, MONDAY_TO_1970, Calendar
from python_models.data.sequences import Array, Sequences
from python_models.data.ticks import SLACK
from python_models.forecasting.futures import Futures

QUIET_PACE = 0.1  # no event is moved to a day that is this much slower than the mean


def _skip_quiet_days(numbers: Array, direction: int, calendar: Calendar) -> Array:
    """Each of these days, or the nearest in `direction` that is not a quiet one."""
    if len(calendar.pace) != DAYS_OF_WEEK:
        return numbers
    days = np.arange(DAYS_OF_WEEK)
    in_turn = (days[:, None] + direction * days) % DAYS_OF_WEEK
    is_open = np.array(calendar.pace)[in_turn] >= QUIET_PACE
    days_to_open = is_open.argmax(1)  # by weekday
    weekday = ((numbers + MONDAY_TO_1970) % DAYS_OF_WEEK).astype(np.int64)
    return numbers + direction * days_to_open[weekday]


def _one_per_tick(
    numbers: Array, real: Array, first: Array, last: Array, calendar: Calendar
) -> Array:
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


def on_ticks(futures: Futures, histories: Sequences, windows: Array) -> Futures:
    """Rounds events, timed from each history's last stamp, down to the histories' tick."""
    tick = histories.tick
    if tick is None:
        return futures
    stamps = histories.as_stamped[histories.stops - 1, None]
    first = tick.number(histories.now()[:, None])
    last = tick.number(stamps + windows[:, None] - 2 * SLACK * tick.size).clip(min=first)
    numbers = tick.number(stamps[..., None] + futures.times.numpy())
    numbers = numbers.clip(first[..., None], last[..., None])
    real = futures.real()
    if tick.at_most_one:
        first = np.maximum(first, tick.number(stamps) + 1)
        numbers = _one_per_tick(numbers, real.numpy(), first, last, histories.calendar)
    times = torch.tensor(tick.start(numbers) - stamps[..., None])
    return futures._replace(times=times).only(real & times.isfinite())


def as_stamped(futures: Futures, histories: Sequences, windows: Array) -> Futures:
    """From the model's clock to the file's, where they count from the last event's stamp."""
    if histories.calendar.flat and histories.tick is None:
        return futures
    last = histories.times[histories.stops - 1, None, None]
    stamps = histories.as_stamped[histories.stops - 1, None, None]
    real_times = histories.calendar.to_real(last + futures.times.numpy()) - stamps
    times = torch.tensor(real_times.clip(0, windows[:, None, None])) * futures.real()
    return on_ticks(futures._replace(times=times), histories, windows)


def on_model_clock(windows: Array, histories: Sequences) -> Array:
    """Durations from each history's last stamp, as the model counts them from its last event."""
    if histories.stamps is None:
        return windows
    last = histories.stops - 1
    return histories.calendar.to_model(histories.stamps[last] + windows) - histories.times[last]
