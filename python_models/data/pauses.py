"""The stretches between a sequence's start and its end in which it was not watched."""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from python_models.data.arrays import Places, Times, ranges, sort_keys

LATEST = 1e300


class Listed(NamedTuple):
    """Some stretches of time, each with the row that it was looked up for."""

    rows: Places
    starts: Times
    stops: Times


@dataclass(frozen=True)
class Pauses:
    """Each is (start, stop]. Sequences of one group share theirs, as stocks share a market's nights.

    They are in order of group and time, and each group's are followed by one at infinity.
    In the methods, `owners` are sequences, and are broadcast against the times.
    """

    group_of_owner: Places
    groups: Places
    starts: Times
    stops: Times

    @classmethod
    def of(cls, group_of_owner: Places, groups: Places, starts: Times, stops: Times) -> Self:
        """From pauses in any order, which do not overlap. Empty ones are left out."""
        real = stops > starts
        every_group = np.arange(group_of_owner.max() + 1)
        never = np.full(len(every_group), np.inf)
        groups = np.append(groups[real], every_group)
        starts = np.append(starts[real], never)
        stops = np.append(stops[real], never)
        order = np.lexsort([starts, groups])
        return cls(group_of_owner, groups[order], starts[order], stops[order])

    @classmethod
    def none(cls, sequences: int) -> Self:
        return cls.of(
            np.zeros(sequences, np.int64), np.zeros(0, np.int64), np.zeros(0), np.zeros(0)
        )

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        """For the sequences of all parts, one part after another."""
        offsets = np.cumsum([0, *(part.groups[-1] + 1 for part in parts[:-1])])
        return cls(
            np.concatenate([x.group_of_owner + n for x, n in zip(parts, offsets, strict=True)]),
            np.concatenate([x.groups + n for x, n in zip(parts, offsets, strict=True)]),
            np.concatenate([x.starts for x in parts]),
            np.concatenate([x.stops for x in parts]),
        )

    def if_any(self) -> Self | None:
        return self if np.isfinite(self.starts).any() else None

    def for_owners(self, owners: Places | slice) -> Self:
        """For a data set of these sequences alone."""
        return replace(self, group_of_owner=self.group_of_owner[owners])

    @functools.cached_property
    def _keys(self) -> NDArray[np.complex128]:
        return sort_keys(self.groups, self.stops)

    @functools.cached_property
    def _time_before(self) -> Times:
        """The summed length of all the pauses that stand before each."""
        real = np.isfinite(self.starts)
        lengths = np.where(real, self.stops, 0) - np.where(real, self.starts, 0)
        return lengths.cumsum() - lengths

    def _next(self, owners: Places, times: Times) -> Places:
        """The first pause that stops after each time."""
        keys = sort_keys(self.group_of_owner[owners], np.minimum(times, LATEST))
        return np.searchsorted(self._keys, keys, side="right")

    def _first_after(self, owners: Places, times: Times) -> Places:
        """The first pause that has not begun before each time."""
        places = self._next(owners, times)
        return places + (self.starts[places] < np.minimum(times, LATEST))

    def time_between(self, owners: Places, begins: Times, ends: Times) -> Times:
        """How much of the time from each begin to its end was not watched."""
        first = self._next(owners, begins)
        last = self._next(owners, ends)
        of_first = (begins - self.starts[first]).clip(min=0)
        of_last = (np.minimum(ends, LATEST) - self.starts[last]).clip(min=0)
        return (self._time_before[last] - self._time_before[first]) + (of_last - of_first)

    def any_after(self, owners: Places, times: Times) -> bool:
        return bool(np.isfinite(self.starts[self._next(owners, times)]).any())

    def resumed(self, owners: Places, times: Times) -> Times:
        """Each time, or the stop of the pause that it lies in."""
        places = self._next(owners, times)
        is_paused = self.starts[places] < np.minimum(times, LATEST)
        return np.where(is_paused, self.stops[places], times)

    def edges(self, owners: Places, begins: Times, ends: Times, most: int) -> Times:
        """[..., 2 n]: the start and stop of the first pauses between each begin and its end.

        n is `most` at most. Edges lie within the two times, and padding is at the end.
        """
        first = self._next(owners, begins)
        beyond = np.maximum(self._first_after(owners, ends), first)
        count = min(int((beyond - first).max(initial=0)), most)
        places = np.minimum(first[..., None] + np.arange(count), beyond[..., None])
        edges = np.stack([self.starts[places], self.stops[places]], -1)
        return edges.reshape(*first.shape, 2 * count).clip(begins[..., None], ends[..., None])

    def listed(self, owners: Places, begins: Times, ends: Times) -> Listed:
        """All pauses between each begin and its end, cut to those times. The arguments are flat."""
        first = self._next(owners, begins)
        beyond = np.maximum(self._first_after(owners, ends), first)
        rows = np.repeat(np.arange(len(owners)), beyond - first)
        places = ranges(first, beyond)
        return Listed(
            rows=rows,
            starts=np.maximum(self.starts[places], begins[rows]),
            stops=np.minimum(self.stops[places], ends[rows]),
        )

    def watched(self, owners: Places, begins: Times, ends: Times) -> Listed:
        """What is left between each begin and its end without the pauses. The arguments are flat."""
        paused = self.listed(owners, begins, ends)
        rows = np.append(np.arange(len(owners)), paused.rows)
        starts = np.append(begins, paused.stops)
        stops = np.append(ends, paused.starts)
        by_start = np.lexsort([starts, rows])
        by_stop = np.lexsort([stops, rows])
        return Listed(rows[by_start], starts[by_start], stops[by_stop])

    def and_one_more(self, ends: Times, nows: Times) -> Self:
        """With a last pause for each sequence, from its end until its now."""
        owners = np.arange(len(ends))
        own = self.listed(owners, np.full(len(ends), -np.inf), ends)
        starts = np.append(own.starts, ends)
        return self.of(owners, np.append(own.rows, owners), starts, np.append(own.stops, nows))

    def digest(self) -> bytes:
        return b"".join(x.tobytes() for x in (self.group_of_owner, self.starts, self.stops))
