"""Events as one file gave them, and when they were watched."""

import functools
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from python_models.clock.ticks import Tick, has_happened
from python_models.data.events.features import Column
from python_models.data.events.watch_rows import Stated
from python_models.data.pauses import Pauses
from python_models.data.reading import Reading
from python_models.data.sequences import Array
from python_models.data.source_dtypes import SourceDtypes
from python_models.data.tables.citations import Citations
from python_models.data.tables.conventions import Conventions
from python_models.data.time_style import TimeStyle


class FeatureChanges(NamedTuple):
    """The times at which features took new values without an event."""

    owners: Array
    times: Array
    features: dict[int, Column]


@dataclass(frozen=True)
class Watched:
    """What was stated of a log's observation, beside its `ends`."""

    starts: Array | None  # of each sequence. None if each is watched from its first event
    features_at_starts: list[Array]
    pauses: Pauses | None
    tick: Tick | None = None  # that the log's counts are of
    ends_are_rows: bool = False  # as in `Stated`
    changes: FeatureChanges | None = None
    last_session_end: float | None = None  # of sessions that all sequences share

    def cut_short(self, sequences: Array) -> Self:
        """For these sequences alone, which get other ends."""
        return replace(
            self,
            starts=None if self.starts is None else self.starts[sequences],
            features_at_starts=[values[sequences] for values in self.features_at_starts],
            pauses=self.pauses and self.pauses.for_owners(sequences),
            ends_are_rows=False,
            changes=None,
        )


@dataclass(frozen=True)
class Log:
    """Sequence after sequence, each in order of time."""

    name: str  # as messages call its file
    times: Array
    types: Array  # into type_names
    lengths: Array
    ids: list[str]
    type_names: list[str]
    time_style: TimeStyle = field(default_factory=TimeStyle)
    ends: Array | None = None  # NaN where none is known
    features: list[Column] = field(default_factory=list)
    amounts: Array | None = None
    columns: dict[str, str] = field(default_factory=dict)  # the user's names, by role
    conventions: Conventions = field(default_factory=Conventions)
    source_dtypes: SourceDtypes | None = None
    is_table: bool = False  # with one row per event, and not one record per sequence
    reading: Reading = field(default_factory=Reading)
    failed_checks: list[str] = field(default_factory=list)  # warnings, to be told after all guesses
    # Warnings that its columns seem to tell when it was watched, and which keyword would read them.
    keyword_warnings: list[str] = field(default_factory=list)
    cited: Citations | None = None  # each event's time, in a table
    absent_features: list[int] = field(default_factory=list)  # which `observed` must give
    stated: Stated | None = None  # by its own rows. `watching.py` turns that into `watched`
    watched: Watched | None = None

    @functools.cached_property
    def owners(self) -> Array:
        """The sequence of each event."""
        return np.repeat(np.arange(len(self.lengths)), self.lengths)

    @property
    def starts(self) -> Array | None:
        return None if self.watched is None else self.watched.starts

    def where(self, event: int) -> str:
        """For a message."""
        if self.cited is None:
            return f"{self.name}, sequence {self.ids[self.owners[event]]!r}"
        return self.cited.cell(event)

    def where_sequence(self, sequence: int) -> str:
        return (
            self.where(int(self.lengths[:sequence].sum())) if self.lengths[sequence] else self.name
        )

    def keeping(self, events: Array) -> Self:
        """With the events that a mask or an index picks, and with all sequences."""
        return replace(
            self,
            times=self.times[events],
            types=self.types[events],
            lengths=np.bincount(self.owners[events], minlength=len(self.lengths)),
            features=[column.take(events) for column in self.features],
            amounts=None if self.amounts is None else self.amounts[events],
            source_dtypes=self.source_dtypes and self.source_dtypes.of_events(events),
            cited=self.cited and self.cited.take(events),
        )

    def before(self, cuts: Array, tick: Tick | None) -> Self:
        """As it was when each sequence reached its cut. Those that had not begun are left out."""
        untyped = replace(self, source_dtypes=None)
        past = untyped.keeping(has_happened(self.times, cuts[self.owners], tick))
        has_begun = past.lengths if self.starts is None else has_happened(self.starts, cuts, tick)
        begun = np.flatnonzero(has_begun)
        used, types = np.unique(past.types, return_inverse=True)
        return replace(
            past,
            types=types,
            lengths=past.lengths[begun],
            ids=[self.ids[n] for n in begun],
            type_names=[self.type_names[n] for n in used],
            ends=cuts[begun],
            watched=self.watched and self.watched.cut_short(begun),
        )
