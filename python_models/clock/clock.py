"""Real time to model time, and back.

A file has *stamps*. An event's *real* time is its stamp or, with a coarse `Tick`, a moment within
it. *Model* time runs with the pace: fast in busy hours and at busy ages, and slowly in quiet ones.
All three are in the data's unit.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from python_models.clock.ageing import NO_AGEING, Ageing
from python_models.clock.calendar import NO_CALENDAR, AnyTimes, Calendar
from python_models.clock.crowding import one_per_tick
from python_models.clock.ticks import SLACK, Tick
from python_models.clock.zones import Times


class Pace(NamedTuple):
    """What a run has learned of how fast time runs."""

    calendar: Calendar = NO_CALENDAR
    ageing: Ageing = NO_AGEING

    @property
    def flat(self) -> bool:
        return self.calendar.flat and self.ageing.flat


STEADY = Pace()


@dataclass(frozen=True)
class Clock:
    """A model sees times only through its clock, so whatever sets the pace here serves every model.

    With ageing, a clock is of some sequences, and the first dimension of all times runs over those.
    """

    tick: Tick | None = None  # None if stamps are exact
    calendar: Calendar = NO_CALENDAR
    ageing: Ageing = NO_AGEING
    # With ageing: each sequence's start, in model time. Ages count from there, on the calendar.
    starts: Times | Tensor | None = field(default=None, compare=False, repr=False)

    @property
    def is_steady(self) -> bool:
        """Whether model time is real time."""
        return self.calendar.flat and self.ageing.flat

    def since(self, starts: Times | Tensor | None) -> Self:
        """For sequences that start at these model times."""
        return self if self.ageing.flat else replace(self, starts=starts)

    def of_rows(self, rows: NDArray[np.int64] | slice) -> Self:
        return self if self.starts is None else replace(self, starts=self.starts[rows])

    def _by_age(self, function: Callable[[Tensor, Tensor], Tensor], times: AnyTimes) -> AnyTimes:
        """A function of each time's age and of its sequence's start."""
        assert self.starts is not None
        values = times if isinstance(times, Tensor) else torch.tensor(times)
        starts = torch.as_tensor(self.starts).to(values.device)
        starts = starts.reshape(-1, *[1] * (values.ndim - 1))
        result = function(values - starts, starts)
        return result if isinstance(times, Tensor) else result.numpy()

    def to_model(self, real_times: AnyTimes) -> AnyTimes:
        times = self.calendar.to_model(real_times)
        if self.ageing.flat:
            return times
        return self._by_age(lambda ages, starts: starts + self.ageing.to_model(ages), times)

    def to_real(self, model_times: AnyTimes) -> AnyTimes:
        times = model_times
        if not self.ageing.flat:
            times = self._by_age(lambda ages, starts: starts + self.ageing.to_real(ages), times)
        return self.calendar.to_real(times)

    def log_pace(self, real_times: AnyTimes) -> AnyTimes:
        """A rate in real time is that in model time, times the pace."""
        of_calendar = self.calendar.log_pace(real_times)
        if self.ageing.flat:
            return of_calendar
        times = self.calendar.to_model(real_times)
        return of_calendar + self._by_age(lambda ages, _: self.ageing.log_pace(ages), times)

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
