"""Outside series on their own clock, shared by all sequences or one for each."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from python_models.clock.steps import Steps

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Covariates:
    names: list[str]
    times: list[Floats]  # one sorted array per group
    values: list[Floats]  # [rows, C]; a gap holds the value before it, or NaN at the start
    groups: NDArray[np.int64]  # of each sequence
    known_until: Floats  # per group; later values are not known

    def at(self, owner: int, times: Floats) -> Floats:
        """[T, C]: the last values recorded at or before each time, and NaN before the first."""
        group = self.groups[owner]
        row = np.searchsorted(self.times[group], times, side="right") - 1
        return np.where(row[:, None] >= 0, self.values[group][row], np.nan)

    def _from_the_beginning(self, group: int) -> tuple[Floats, Floats]:
        """A group's times and values. Before its first row, all are unknown."""
        times = self.times[group]
        values = self.values[group]
        if times[0] == -np.inf:
            return times, values
        return np.append(-np.inf, times), np.vstack([np.full(len(self.names), np.nan), values])

    def steps(self, names: Sequence[str]) -> tuple[Steps, NDArray[np.int64]]:
        """These columns for the groups that have a sequence, and each sequence's group among them."""
        used, group_of_owner = np.unique(self.groups, return_inverse=True)
        times, values = zip(*map(self._from_the_beginning, used), strict=True)
        columns = [self.names.index(name) for name in names]
        groups = np.repeat(np.arange(len(used)), [len(x) for x in times])
        steps = Steps(groups, np.concatenate(times), np.concatenate(values)[:, columns])
        return steps.without_repeats(), group_of_owner

    def differs_by_sequence(self, name: str) -> bool:
        steps, _ = self.steps([name])
        sizes = np.bincount(steps.groups)
        if np.ptp(sizes):
            return True
        rows = np.nan_to_num([steps.starts, steps.values[:, 0]], nan=np.inf)
        by_group = rows.reshape(2, len(sizes), -1)
        return bool((by_group != by_group[:, :1]).any())

    def digest(self) -> bytes:
        return b"".join(x.tobytes() for x in (*self.times, *self.values, self.groups))
