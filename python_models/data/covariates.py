"""Outside series on their own clock, shared by all sequences or one for each."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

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

    def digest(self) -> bytes:
        return b"".join(x.tobytes() for x in (*self.times, *self.values, self.groups))
