"""Between the model's clock, on which futures are drawn, and the file's."""

import numpy as np
import torch

from python_models.data.sequences import Array, Sequences
from python_models.data.ticks import SLACK, Tick
from python_models.forecasting.futures import Futures


def _on_ticks(times: Array, tick: Tick, last: Array, now: Array) -> Array:
    """Rounds futures [B, S, N] down to their ticks. `last` and `now` are [B, 1, 1]."""
    first = tick.number(now)
    numbers = np.floor(tick.place(times))
    if not tick.at_most_one:
        return tick.start(np.maximum(numbers, first))
    # A second event in a tick moves to the next free one. Dropping it would lose events.
    steps = np.arange(times.shape[2])
    numbers = np.maximum(numbers, np.maximum(first, tick.number(last) + 1))
    return tick.start(np.maximum.accumulate(numbers - steps, axis=2) + steps)


def as_stamped(futures: Futures, histories: Sequences, windows: Array) -> Futures:
    """From the model's clock to the file's, where they count from the last event's stamp."""
    calendar, tick = histories.calendar, histories.tick
    if calendar.flat and tick is None:
        return futures
    last = histories.times[histories.stops - 1, None, None]
    stamps = histories.as_stamped[histories.stops - 1, None, None]
    now = histories.now()[:, None, None]
    times = calendar.to_real(last + futures.times.numpy())
    if tick is None:
        times = (times - stamps).clip(0, windows[:, None, None])
        real = futures.real()
    else:
        times = _on_ticks(times, tick, stamps, now) - stamps
        real = futures.real() & torch.tensor(times < windows[:, None, None] - SLACK * tick.size)
    return futures._replace(times=torch.tensor(times) * real, lengths=real.sum(2))


def on_model_clock(windows: Array, histories: Sequences) -> Array:
    """Durations from each history's last stamp, as the model counts them from its last event."""
    if histories.stamps is None:
        return windows
    last = histories.stops - 1
    return histories.calendar.to_model(histories.stamps[last] + windows) - histories.times[last]
