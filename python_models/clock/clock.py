"""Real time to model time, and back.

A file has *stamps*. An event's *real* time is its stamp or, with a coarse `Tick`, a moment within
it. *Model* time runs with the pace: fast in busy hours, and slowly in quiet ones. All three are in
the data's unit.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from python_models.clock.calendar import NO_CALENDAR, AnyTimes, Calendar
from python_models.clock.crowding import one_per_tick
from python_models.clock.ticks import SLACK, Tick
from python_models.clock.zones import Times


@dataclass(frozen=True)
class Clock:
    """A model sees times only through its clock, so whatever sets the pace here serves every model."""

    tick: Tick | None = None  # None if stamps are exact
    calendar: Calendar = NO_CALENDAR

    @property
    def is_steady(self) -> bool:
        """Whether model time is real time."""
        return self.calendar.flat

    def to_model(self, real_times: AnyTimes) -> AnyTimes:
        return self.calendar.to_model(real_times)

    def to_real(self, model_times: AnyTimes) -> AnyTimes:
        return self.calendar.to_real(model_times)

    def log_pace(self, real_times: AnyTimes) -> AnyTimes:
        """A rate in real time is that in model time, times the pace."""
        return self.calendar.log_pace(real_times)

    def real_gaps(self, model_times: Tensor, model_gaps: Tensor) -> Tensor:
        """How long in real time the gaps after these times are."""
        if self.is_steady:
            return model_gaps
        return self.to_real(model_times + model_gaps) - self.to_real(model_times)

    def to_stamps(
        self, real_times: Times, is_event: NDArray[np.bool_], after: Times, now: Times, stop: Times
    ) -> Times:
        """Rounds the events [..., N] of futures down to the ticks from `now` to `stop` [...].

        `after` [...] is the last stamp so far. An event for which no tick is left gets NaN.
        """
        tick = self.tick
        if tick is None:
            return real_times
        first = tick.number(now)
        last = tick.number(stop - 2 * SLACK * tick.size).clip(min=first)
        numbers = tick.number(real_times).clip(first[..., None], last[..., None])
        if tick.at_most_one:
            first = np.maximum(first, tick.number(after) + 1)
            numbers = one_per_tick(numbers, is_event, first, last, self.calendar)
        return tick.start(numbers)


REAL_TIME = Clock()
