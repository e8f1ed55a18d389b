"""Step functions of time: one for all sequences, or one for each group of them."""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from python_models.data.arrays import Places, Times, ranges, sort_keys


class Pieces(NamedTuple):
    """Stretches of time, cut wherever a step function changes."""

    rows: Places  # the stretch that each is of
    starts: Times
    stops: Times
    places: Places  # the step that holds in it


@dataclass(frozen=True)
class Steps:
    """Each value holds from its start on. A group's steps are in order, and its first starts at -inf."""

    groups: Places  # rising from 0
    starts: Times
    values: NDArray[np.float64]  # [steps], or [steps, columns]

    @classmethod
    def shared(cls, edges: Times, values: NDArray[np.float64]) -> Self:
        """With a value for the time before the first edge, and one from each edge on."""
        starts = np.append(-np.inf, edges)
        return cls(np.zeros(len(starts), np.int64), starts, values)

    @classmethod
    def between(cls, edges: Times) -> Self:
        """For cutting stretches at these edges. The value of a step is its number."""
        return cls.shared(edges, np.arange(len(edges) + 1.0))

    def with_values(self, values: NDArray[np.float64]) -> Self:
        return replace(self, values=values)

    def without_repeats(self) -> Self:
        """Without the steps at which nothing changes."""
        values = np.nan_to_num(self.values, nan=np.inf).reshape(len(self.starts), -1)
        changes = np.append(True, (values[1:] != values[:-1]).any(1))
        kept = changes | np.isneginf(self.starts)
        return type(self)(self.groups[kept], self.starts[kept], self.values[kept])

    @functools.cached_property
    def _keys(self) -> NDArray[np.complex128]:
        return sort_keys(self.groups, self.starts)

    def places(self, times: Times, groups: Places | int = 0) -> Places:
        """The step that holds at each time."""
        return np.searchsorted(self._keys, sort_keys(np.asarray(groups), times), side="right") - 1

    def at(self, times: Times, groups: Places | int = 0) -> NDArray[np.float64]:
        return self.values[self.places(times, groups)]

    def cut(self, begins: Times, ends: Times, groups: Places | int = 0) -> Pieces:
        """The stretches from each begin to its end. An empty one stays, as one piece."""
        first = self.places(begins, groups)
        beyond = np.searchsorted(self._keys, sort_keys(np.asarray(groups), ends), side="left")
        beyond = np.maximum(beyond, first + 1)
        rows = np.repeat(np.arange(len(first)), beyond - first)
        places = ranges(first, beyond)
        next_starts = np.append(self.starts[1:], np.inf)[places]
        return Pieces(
            rows=rows,
            starts=np.maximum(self.starts[places], begins[rows]),
            stops=np.where(places == beyond[rows] - 1, ends[rows], next_starts),
            places=places,
        )
