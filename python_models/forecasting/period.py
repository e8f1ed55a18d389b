"""The period that a question is about: from now, for a window or until a time."""

from dataclasses import dataclass, replace

import numpy as np

from python_models.clock.clock import Pace
from python_models.clock.ticks import SLACK
from python_models.data.durations import Duration
from python_models.data.events.dataset import EventData
from python_models.data.sequences import Array, Sequences
from python_models.forecasting.cohort import Cohort


def after_last_ticks(histories: Sequences) -> Sequences:
    """Where nothing else is known, the tick of each last event is taken to be over."""
    if histories.tick is None or histories.ends is not None:
        return histories
    ends = histories.tick.end(histories.last_stamps)
    return replace(histories, ends=histories.clock.to_model(ends))


@dataclass(frozen=True)
class Period:
    """With neither a `window` nor `until`, it has no end."""

    window: Duration | None = None
    until: float | None = None
    only_open: bool = False  # leaves out the sequences that have had a terminal event

    def _stops(self, data: EventData, now: Array) -> Array:
        stops = np.full(len(now), np.inf if self.until is None else self.until)
        if self.window is not None:
            stops = self.window.moved(now, 1, data.tick, data.wall)
        tick = data.tick
        if tick is not None and tick.days_after_first and np.isfinite(stops).all():
            # Such stamps are due dates, and no sums over a month, so one that is reached counts in full.
            return tick.start(np.ceil(tick.place(stops) - SLACK))
        return stops

    def stops(self, data: EventData) -> Array:
        """When it ends for each sequence, in real time. NaN for one that has no event or start."""
        present = np.flatnonzero(data.sequences.lengths)
        stops = np.full(len(data.sequences), np.nan)
        stops[present] = self._stops(data, after_last_ticks(data.sequences[present]).now())
        return stops

    def cohort(self, data: EventData, pace: Pace) -> Cohort:
        """The sequences that have an event or a start, and for which the period is not over."""
        present = np.flatnonzero(data.sequences.lengths)
        if self.only_open:
            present = present[~data.sequences[present].have_ended()]
        histories = after_last_ticks(data.on_model_clock(pace).sequences[present])
        stamped = after_last_ticks(data.sequences[present])
        now = stamped.now()
        stops = self._stops(data, now)
        durations = stops - stamped.last_stamps
        return Cohort(histories, durations).of(np.flatnonzero(stops > now))
