"""A `Calendar` for times on a GPU, which stay there. The NumPy code in calendar.py specifies it."""

from typing import NamedTuple

import torch
from torch import Tensor


class DeviceCalendar(NamedTuple):
    """Each method leaves infinities and NaNs as they are."""

    week: float
    since_monday: float  # of the time 0
    log_paces: Tensor  # [slots]
    share_of_week: Tensor  # [slots + 1]: how much of it is over at each edge, on the model's clock
    changes: Tensor  # [n]: the real times at which the zone's offset changes
    seams: Tensor  # [n]: the same on the model's clock
    ahead: Tensor  # [n + 1]: the zone's offset before the first change, and after each
    shifts: Tensor  # [n + 1]: what keeps the model's clock continuous

    def to_model(self, times: Tensor) -> Tensor:
        stretch = _stretch(self.changes, times)
        monday, place = self._monday_and_place(times + self.ahead[stretch])
        slot = self._slot(place)
        start = self.share_of_week[slot]
        stop = self.share_of_week[1:][slot]
        share = torch.lerp(start, stop, place - slot)
        return _where_finite(times, monday + share * self.week + self.shifts[stretch])

    def to_real(self, times: Tensor) -> Tensor:
        stretch = _stretch(self.seams, times)
        unshifted = times - self.shifts[stretch]
        rest = unshifted % self.week
        share = rest / self.week
        slot = _stretch(self.share_of_week[1:-1], share)
        start = self.share_of_week[slot]
        stop = self.share_of_week[1:][slot]
        place = slot + (share - start) / (stop - start)
        shown = unshifted - rest + place * self._slot_length - self.since_monday
        return _where_finite(times, shown - self.ahead[stretch])

    def log_pace(self, times: Tensor) -> Tensor:
        _, place = self._monday_and_place(times + self.ahead[_stretch(self.changes, times)])
        return _where_finite(times, self.log_paces[self._slot(place + 1e-9)])

    @property
    def _slot_length(self) -> float:
        return self.week / len(self.log_paces)

    def _monday_and_place(self, shown: Tensor) -> tuple[Tensor, Tensor]:
        """Of times on the wall clock: when their week began, and the slots since then."""
        since_first_monday = shown + self.since_monday
        rest = since_first_monday % self.week
        return since_first_monday - rest, rest / self._slot_length

    def _slot(self, place: Tensor) -> Tensor:
        """A valid index for NaN too."""
        return place.long().clamp(0, len(self.log_paces) - 1)


def _stretch(edges: Tensor, times: Tensor) -> Tensor:
    """How many of the edges are not after each time."""
    return torch.bucketize(times.double().contiguous(), edges, right=True)


def _where_finite(times: Tensor, converted: Tensor) -> Tensor:
    return torch.where(times.abs() < torch.inf, converted, times)
