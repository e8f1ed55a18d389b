"""A clock that runs fast in the week's busy hours, and almost stands still in its quiet ones."""

import functools
from collections.abc import Callable
from typing import Annotated, NamedTuple, TypeVar

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from python_models.clock.device_calendar import DeviceCalendar
from python_models.clock.zones import Times, WallClock
from python_models.settings import Record
from tppkernels.ops.runtime import deferred

AnyTimes = TypeVar("AnyTimes", Times, Tensor)
HOURS_OF_WEEK = 168
DAYS_OF_WEEK = 7
MONDAY_TO_1970 = 3  # days: 1 January 1970 was a Thursday


def weeks_and_slots(shown: Times, day: float, slots: int) -> tuple[Times, Times]:
    """Whole weeks, and the place in the week from 0 to `slots`, of times on a wall clock."""
    weeks, rest = np.divmod(shown + MONDAY_TO_1970 * day, DAYS_OF_WEEK * day)
    return weeks, rest * slots / (DAYS_OF_WEEK * day)


def slot_of(wall: WallClock, instants: Times, slots: int) -> Times:
    """Of the week cut into `slots`, such as 168 hours or 7 days, from 0 at the start of Monday."""
    _, place = weeks_and_slots(wall.shown(instants), wall.day, slots)
    return np.minimum(place + 1e-9, slots - 1).astype(np.int64)


def _apply(function: Callable[[Times], Times], times: AnyTimes) -> AnyTimes:
    """On an array or a CPU tensor, whose infinities and NaNs stay."""
    if isinstance(times, Tensor):
        return torch.as_tensor(_apply(function, times.numpy()), device=times.device)
    finite = np.isfinite(times)
    return np.where(finite, function(np.where(finite, times, 0)), times)


class _Seams(NamedTuple):
    """Where the zone's offset changes."""

    times: Times  # on the model's clock
    shifts: Times  # what keeps that clock continuous, before the first change and after each


class Calendar(Record):
    """The model's clock is u(t), the integral of `pace` at the local time of the week.

    A rate on u is a rate times `pace` in real time. With one slot, u is the real clock.
    """

    pace: list[Annotated[float, Field(gt=0)]] = Field(default=[1.0], min_length=1)  # mean 1
    wall: WallClock = WallClock()
    as_written: bool = False  # it was learned from local times, in a zone that is not known

    @property
    def flat(self) -> bool:
        return len(self.pace) == 1

    def to_model(self, times: AnyTimes) -> AnyTimes:
        if self.flat:
            return times
        if isinstance(times, Tensor) and not times.is_cpu:
            return self._on_device(times.device).to_model(times)
        return _apply(self._to_model, times)

    def to_real(self, times: AnyTimes) -> AnyTimes:
        if self.flat:
            return times
        if isinstance(times, Tensor) and not times.is_cpu:
            return self._on_device(times.device).to_real(times)
        return _apply(self._to_real, times)

    def log_pace(self, times: AnyTimes) -> AnyTimes:
        """At real times. An event's log-likelihood in real time is that on u plus this."""
        if self.flat:
            return times * 0
        if isinstance(times, Tensor) and not times.is_cpu:
            return self._on_device(times.device).log_pace(times)
        return _apply(self._log_pace, times)

    def _on_device(self, device: torch.device) -> DeviceCalendar:
        on_device = _device_calendar(tuple(self.pace), self.wall, device)
        deferred.keep_for_graphs(on_device, device)
        return on_device

    @functools.cached_property
    def _share_of_week(self) -> Times:
        """The share of a week on u that is over at each slot's edge."""
        return np.append(0, np.cumsum(self.pace)) / np.sum(self.pace)

    def _from_shown(self, shown: Times) -> Times:
        slots = len(self.pace)
        weeks, place = weeks_and_slots(shown, self.wall.day, slots)
        share = np.interp(place, np.arange(slots + 1), self._share_of_week)
        return (weeks + share) * DAYS_OF_WEEK * self.wall.day

    @functools.cached_property
    def _seams(self) -> _Seams:
        changes, ahead = self.wall.offsets
        before = self._from_shown(changes + ahead[:-1])
        after = self._from_shown(changes + ahead[1:])
        shifts = np.append(0, np.cumsum(before - after))
        return _Seams(after + shifts[1:], shifts)

    def _log_pace(self, times: Times) -> Times:
        return np.log(self.pace)[slot_of(self.wall, times, len(self.pace))]

    def _to_model(self, times: Times) -> Times:
        changes, ahead = self.wall.offsets
        stretch = np.searchsorted(changes, times, side="right")
        return self._from_shown(times + ahead[stretch]) + self._seams.shifts[stretch]

    def _to_real(self, times: Times) -> Times:
        week = DAYS_OF_WEEK * self.wall.day
        stretch = np.searchsorted(self._seams.times, times, side="right")
        weeks, rest = np.divmod(times - self._seams.shifts[stretch], week)
        real_shares = np.linspace(0, 1, len(self._share_of_week))
        share = np.interp(rest / week, self._share_of_week, real_shares)
        shown = (weeks + share) * week - MONDAY_TO_1970 * self.wall.day
        return shown - self.wall.offsets.ahead[stretch]


@functools.lru_cache(maxsize=64)
@torch.inference_mode(False)
def _device_calendar(
    pace: tuple[float, ...], wall: WallClock, device: torch.device
) -> DeviceCalendar:
    calendar = Calendar(pace=list(pace), wall=wall)
    on_device = functools.partial(torch.tensor, dtype=torch.float64, device=device)
    return DeviceCalendar(
        week=DAYS_OF_WEEK * wall.day,
        since_monday=MONDAY_TO_1970 * wall.day,
        log_paces=on_device(np.log(pace)),
        share_of_week=on_device(calendar._share_of_week),
        changes=on_device(wall.offsets.changes),
        seams=on_device(calendar._seams.times),
        ahead=on_device(wall.offsets.ahead),
        shifts=on_device(calendar._seams.shifts),
    )


NO_CALENDAR = Calendar()
