"""The intervals in which sequences were watched. Every way of stating them is read into these."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from python_models.clock.zones import WallClock
from python_models.data.arrays import sort_keys
from python_models.data.events.features import Column
from python_models.data.pauses import Pauses
from python_models.data.sequences import Array
from python_models.data.tables.citations import Citations
from python_models.data.time_style import TimeStyle
from python_models.errors import InputError


def are_dates(times: Array, wall: WallClock) -> bool:
    """Whether all lie at midnight."""
    days = wall.shown(times) / wall.day
    return np.allclose(days, days.round(), rtol=0, atol=1e-9)


class Outline(NamedTuple):
    """Of each sequence: when watching began and ended, or NaN where that is not stated."""

    starts: Array
    ends: Array
    pauses: Pauses | None = None

    @classmethod
    def unknown(cls, sequences: int) -> "Outline":
        return cls(np.full(sequences, np.nan), np.full(sequences, np.nan))

    def within(self, other: "Outline") -> "Outline":
        """The time that both have watched. Only one may have pauses."""
        if self.pauses is not None and other.pauses is not None:
            raise InputError(
                "the rows of the data leave gaps in the observation, and so does `observed`. "
                "State all gaps in one of them."
            )
        starts = np.fmax(self.starts, other.starts)
        return Outline(starts, np.fmin(self.ends, other.ends), self.pauses or other.pauses)


@dataclass(frozen=True)
class Intervals:
    """Each is (start, end], and each owner has one at least. NaN is a time that is not stated."""

    ids: list[str] | None  # of the owners. None if there is one, which stands for all sequences
    owners: Array
    starts: Array
    ends: Array
    cited: Citations
    features: dict[int, Column]  # of each interval, by their places among the `features`
    id_values: pd.Series | None = None  # the ids as they were given, if they had a dtype

    def _take(self, places: Array) -> Self:
        return replace(
            self,
            owners=self.owners[places],
            starts=self.starts[places],
            ends=self.ends[places],
            cited=self.cited.take(places),
            features={place: column.take(places) for place, column in self.features.items()},
        )

    def in_order(self, time_style: TimeStyle) -> Self:
        """By owner and time. Refuses those that run backwards or overlap."""
        if (backwards := self.ends < self.starts).any():
            at = int(backwards.argmax())
            problem = f"the interval {self._show(at, time_style)} runs backwards"
            raise InputError(f"{self.cited.cell(at)}: {problem}")
        ordered = self._take(np.lexsort([self.ends, self.starts, self.owners]))
        is_in_turn = ordered.starts[1:] >= ordered.ends[:-1]
        if (overlaps := ~is_in_turn & ~ordered._is_first()[1:]).any():
            at = int(overlaps.argmax())
            hint = ". If they are of different sequences, see `id_column`"
            raise InputError(
                f"{ordered.cited.cell(at + 1)}: the interval {ordered._show(at + 1, time_style)} "
                f"overlaps that of row {ordered.cited.rows[at]}, {ordered._show(at, time_style)}"
                f"{hint if ordered.owners[-1] == 0 else ''}"
            )
        return ordered

    def _show(self, at: int, time_style: TimeStyle) -> str:
        start, end = self.starts[at], self.ends[at]
        since = "" if np.isnan(start) else f"from {time_style.show(start)} "
        return since + ("on" if np.isnan(end) else f"to {time_style.show(end)}")

    # The methods below need them `in_order`.

    def _is_first(self) -> Array:
        return np.diff(self.owners, prepend=-1) != 0

    def firsts(self) -> Array:
        """The place of each owner's first interval."""
        return np.flatnonzero(self._is_first())

    def _lasts(self) -> Array:
        return np.append(self.firsts()[1:], len(self.owners)) - 1

    def after(self, owners: Array, times: Array) -> Array:
        """The place of the interval that goes on after each time, or else of the owner's last."""
        keys = sort_keys(self.owners, np.nan_to_num(self.ends, nan=np.inf))
        places = np.searchsorted(keys, sort_keys(owners, times), side="right")
        return np.minimum(places, self._lasts()[owners])

    def through_last_days(self, wall: WallClock) -> Self:
        """If all ends are dates without a time of day, each moves to that day's end."""
        is_stated = np.isfinite(self.ends)
        if not are_dates(self.ends[is_stated], wall):
            return self
        ends = self.ends.copy()
        ends[is_stated] = wall.instant(wall.shown(ends[is_stated]) + wall.day)
        return replace(self, ends=ends)

    def outline(self, owners: Array) -> Outline:
        """For sequences that have these owners' intervals."""
        later = np.flatnonzero(~self._is_first() & np.isin(self.owners, owners))
        pauses = Pauses.of(owners, self.owners[later], self.ends[later - 1], self.starts[later])
        return Outline(
            starts=self.starts[self.firsts()][owners],
            ends=self.ends[self._lasts()][owners],
            pauses=pauses.if_any(),
        )
