"""Real time to model time, and back.

A file has *stamps*. An event's *real* time is its stamp or, with a coarse `Tick`, a moment within
it. *Model* time runs with the pace: fast in busy hours, seasons and ages, and slowly in quiet ones.
All three are in the data's unit.

The pace is a product, so the clock is a chain. Each link runs on the time of the one before it:

    real time -> calendar -> timetable -> level -> own covariates -> ageing -> model time
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from python_models.clock.ageing import NO_AGEING, Ageing
from python_models.clock.calendar import NO_CALENDAR, AnyTimes, Calendar
from python_models.clock.crowding import QuietDays, one_per_tick
from python_models.clock.effect import Effect
from python_models.clock.steps import Steps
from python_models.clock.ticks import SLACK, Tick
from python_models.clock.warp import Warp
from python_models.clock.zones import Times

PerSequence = NDArray[np.generic] | Tensor


class Pace(NamedTuple):
    """How fast time runs for some data. Steps are in real time."""

    calendar: Calendar = NO_CALENDAR
    ageing: Ageing = NO_AGEING
    timetable: Steps | None = None  # what is known ahead: the season, holidays, shared covariates
    level: Steps | None = None  # as it was predicted for each time from the time before
    own_effects: tuple[Effect, ...] = ()  # of the covariates that differ between sequences


STEADY = Pace()


class _Link(NamedTuple):
    """A warp, and its arguments."""

    warp: Warp
    owners: Tensor | None = None
    held_from: Tensor | None = None


def _as_tensor(times: Times | Tensor) -> Tensor:
    return times if isinstance(times, Tensor) else torch.tensor(times, dtype=torch.float64)


def _like(values: Tensor, times: AnyTimes) -> AnyTimes:
    return values if isinstance(times, Tensor) else values.numpy()


def _by_row(values: PerSequence | None, times: Tensor) -> Tensor:
    """A value for each row of the times, in a shape that broadcasts against them."""
    assert values is not None
    return torch.as_tensor(values).to(times.device).reshape(-1, *[1] * (times.ndim - 1))


@dataclass(frozen=True)
class Clock:
    """A model sees times only through its clock, so whatever sets the pace here serves every model.

    If it `differs_by_sequence`, it is of some sequences, and the first dimension of all times runs
    over those.
    """

    tick: Tick | None = None  # None if stamps are exact
    calendar: Calendar = NO_CALENDAR
    ageing: Ageing = NO_AGEING
    timetable: Warp | None = None
    level: Warp | None = None
    own: Warp | None = None
    # With ageing: each sequence's start, in model time. Ages count from there.
    starts: PerSequence | None = field(default=None, compare=False, repr=False)
    # With `own`: the number of each sequence in its data set.
    owners: PerSequence | None = field(default=None, compare=False, repr=False)
    # With a level: from these model times on, it is held as it was then, since it follows later events.
    held_from: PerSequence | None = field(default=None, compare=False, repr=False)

    @property
    def is_steady(self) -> bool:
        """Whether model time is real time."""
        return self.calendar.flat and not self._has_more_than_calendar

    @property
    def _has_more_than_calendar(self) -> bool:
        return bool(self.timetable or self.level or self.differs_by_sequence)

    @property
    def differs_by_sequence(self) -> bool:
        return self.own is not None or not self.ageing.flat

    def since(self, starts: PerSequence | None) -> Self:
        """For sequences that start at these model times."""
        return self if self.ageing.flat else replace(self, starts=starts)

    def of_owners(self, owners: PerSequence | None) -> Self:
        """For these sequences of the data set."""
        return self if self.own is None else replace(self, owners=owners)

    def foreseen_at(self, model_times: PerSequence | None) -> Self:
        """For sequences that are known only until these times."""
        return self if self.level is None else replace(self, held_from=model_times)

    def of_rows(self, rows: NDArray[np.int64] | slice) -> Self:
        def chosen(values: PerSequence | None) -> PerSequence | None:
            return None if values is None else values[rows]

        if self.starts is None and self.owners is None and self.held_from is None:
            return self
        return replace(
            self,
            starts=chosen(self.starts),
            owners=chosen(self.owners),
            held_from=chosen(self.held_from),
        )

    def shared(self) -> Self:
        """Without the links that differ between sequences."""
        return replace(self.without_ageing(), own=None, owners=None)

    def without_ageing(self) -> Self:
        return replace(self, ageing=NO_AGEING, starts=None)

    def with_paces(self, timetable: Steps | None, level: Steps | None) -> Self:
        """A calendar's clock, with these two links after it."""
        clock = self
        if timetable is not None:
            clock = replace(clock, timetable=Warp(clock._on_this_clock(timetable)))
        if level is not None:
            clock = replace(clock, level=Warp(clock._on_this_clock(level)))
        return clock

    def with_own_paces(self, paces: Steps, group_of_owner: NDArray[np.int64]) -> Self:
        """A clock that all sequences share, with a link after it for each group of them."""
        return replace(self, own=Warp(self._on_this_clock(paces), group_of_owner))

    def _on_this_clock(self, steps: Steps) -> Steps:
        return replace(steps, starts=self.to_model(steps.starts))

    def _links(self, times: Tensor, foreseen_at: Times | Tensor | None = None) -> list[_Link]:
        """Those between the calendar and ageing, for converting these times."""
        links = []
        if self.timetable is not None:
            links.append(_Link(self.timetable))
        if self.level is not None:
            if foreseen_at is None and self.held_from is not None:
                foreseen_at = _by_row(self.held_from, times)
            held_from = None if foreseen_at is None else self._back_to_level(foreseen_at)
            links.append(_Link(self.level, held_from=held_from))
        if self.own is not None:
            links.append(_Link(self.own, owners=_by_row(self.owners, times)))
        return links

    def _back_to_level(self, model_times: Times | Tensor) -> Tensor:
        times = self._without_ages(_as_tensor(model_times))
        return times if self.own is None else self.own.backward(times, _by_row(self.owners, times))

    def _without_ages(self, model_times: Tensor) -> Tensor:
        if self.ageing.flat:
            return model_times
        starts = _by_row(self.starts, model_times)
        return starts + self.ageing.to_real(model_times - starts)

    def to_model(self, real_times: AnyTimes, foreseen_at: AnyTimes | None = None) -> AnyTimes:
        """The inverse of `to_real`."""
        on_calendar = self.calendar.to_model(real_times)
        if not self._has_more_than_calendar:
            return on_calendar
        times = _as_tensor(on_calendar)
        for warp, owners, held_from in self._links(times, foreseen_at):
            times = warp.forward(times, owners, held_from)
        if not self.ageing.flat:
            starts = _by_row(self.starts, times)
            times = starts + self.ageing.to_model(times - starts)
        return _like(times, real_times)

    def to_real(self, model_times: AnyTimes, foreseen_at: AnyTimes | None = None) -> AnyTimes:
        """As `foreseen_at` an earlier model time, the level stays as it was then."""
        if not self._has_more_than_calendar:
            return self.calendar.to_real(model_times)
        times = self._without_ages(_as_tensor(model_times))
        for warp, owners, held_from in reversed(self._links(times, foreseen_at)):
            times = warp.backward(times, owners, held_from)
        return self.calendar.to_real(_like(times, model_times))

    def log_pace(self, real_times: AnyTimes) -> AnyTimes:
        """A rate in real time is that in model time, times the pace."""
        of_calendar = self.calendar.log_pace(real_times)
        if not self._has_more_than_calendar:
            return of_calendar
        total = _as_tensor(of_calendar)
        times = _as_tensor(self.calendar.to_model(real_times))
        for warp, owners, _ in self._links(times):
            total = total + warp.log_pace(times, owners)
            times = warp.forward(times, owners)
        if not self.ageing.flat:
            total = total + self.ageing.log_pace(times - _by_row(self.starts, times))
        return _like(total, real_times)

    def real_gaps(self, model_times: Tensor, model_gaps: Tensor) -> Tensor:
        """How long in real time the gaps after these times are, as far as it is known then."""
        if self.is_steady:
            return model_gaps
        ends = self.to_real(model_times + model_gaps, foreseen_at=model_times)
        return ends - self.to_real(model_times)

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
            quiet = QuietDays(tick, self.calendar, self.timetable)
            numbers = one_per_tick(numbers, is_event, first, last, quiet)
        return tick.start(numbers)


REAL_TIME = Clock()
