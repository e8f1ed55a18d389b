"""An event data set: its sequences and splits, and the names that forecasts go back to."""

import hashlib
import json
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from python_models.clock.calendar import DAYS_OF_WEEK, HOURS_OF_WEEK, NO_CALENDAR, Calendar
from python_models.clock.clock import Clock
from python_models.clock.ticks import Tick
from python_models.clock.zones import WallClock
from python_models.data.events.features import Feature
from python_models.data.events.observation import LAST_EVENT
from python_models.data.events.vocabulary import Vocabulary
from python_models.data.reading import Reading
from python_models.data.sequences import Sequences
from python_models.data.source_dtypes import SourceDtypes
from python_models.data.statistics import EventStatistics
from python_models.data.tables.conventions import Conventions
from python_models.data.time_style import TimeStyle
from python_models.notes import Notes


@dataclass(frozen=True)
class EventData:
    sequences: Sequences  # all of them, whole; types from len(type_names) on are unknown
    splits: dict[str, Sequences]
    ids: list[str]
    type_names: list[str]
    time_style: TimeStyle = field(default_factory=TimeStyle)
    columns: dict[str, str] = field(default_factory=dict)
    end_time: str = LAST_EVENT  # the rule behind `sequences.ends`: log, own, file, or a time
    wall: WallClock | None = None  # the clock that tells nights and weekends; None without dates
    features: list[Feature] = field(default_factory=list)  # an amount follows their columns
    conventions: Conventions = field(default_factory=Conventions)
    source_dtypes: SourceDtypes | None = None
    is_table: bool = False  # with one row per event, and not one record per sequence
    came_split: bool = False  # whether the files gave the splits
    reading: Reading = field(default_factory=Reading)
    notes: Notes = field(default_factory=Notes)  # of its reading

    @property
    def has_amounts(self) -> bool:
        return "amount" in self.columns

    @property
    def tick(self) -> Tick | None:
        return self.sequences.tick

    @property
    def week_slots(self) -> int:
        """How finely the week can be told: by day with dates only, and else by hour."""
        return DAYS_OF_WEEK if self.tick is not None and self.tick.dates_only else HOURS_OF_WEEK

    def clock_with(self, calendar: Calendar) -> Clock:
        """This data's ticks, and a calendar that may have been learned from other data."""
        if calendar.flat or self.wall is None:
            return Clock(self.tick)
        keeps_own_zone = self.time_style.is_local or self.week_slots == DAYS_OF_WEEK
        if calendar.as_written or keeps_own_zone:
            calendar = Calendar(pace=calendar.pace, wall=self.wall)
        return Clock(self.tick, calendar)

    def on_model_clock(self, calendar: Calendar = NO_CALENDAR) -> "EventData":
        """As a model sees it."""
        clock = self.clock_with(calendar)
        whole = self.sequences
        times = clock.from_stamps(whole.times, np.repeat(whole.owners, whole.lengths), self.ids)
        splits = {name: part.on(clock, times) for name, part in self.splits.items()}
        return replace(self, sequences=whole.on(clock, times), splits=splits)

    def learned_from(self) -> Sequences:
        """The training and validation parts as one, with a span for each of their sequences."""
        whole = self.sequences
        stops = whole.starts.copy()
        ends = np.full(len(whole), np.nan)
        for name in ("train", "valid"):
            if (part := self.splits.get(name)) is not None:
                stops[part.owners] = part.stops
                ends[part.owners] = np.nan if part.ends is None else part.ends
        spans = replace(whole, stops=stops, ends=None if np.isnan(ends).all() else ends)
        return spans[np.flatnonzero(spans.lengths)]

    def block(self, first: int, stop: int) -> "EventData":
        """The sequences from `first` to `stop`, without splits. Their arrays hold no other events."""
        whole = self.sequences
        chosen = whole[first:stop]
        events = slice(chosen.starts[0], chosen.stops[-1])
        covariates = whole.covariates
        sequences = Sequences.from_lengths(
            whole.times[events],
            whole.types[events],
            chosen.lengths,
            ends=chosen.ends,
            features=None if whole.features is None else whole.features[events],
            covariates=covariates and replace(covariates, groups=covariates.groups[first:stop]),
            clock=whole.clock,
        )
        source_dtypes = self.source_dtypes and self.source_dtypes.of_events(events)
        return replace(
            self,
            sequences=sequences,
            splits={},
            ids=self.ids[first:stop],
            source_dtypes=source_dtypes,
        )

    @property
    def latest_end(self) -> float | None:
        """Of observation, in real time."""
        ends = self.sequences.ends
        return None if ends is None else float(np.nanmax(self.sequences.clock.to_real(ends)))

    def observed_until(self) -> str | None:
        """`latest_end`, in the data's own terms."""
        end = self.latest_end
        return None if end is None else self.time_style.show(end)

    def span(self) -> list[str]:
        """The time of the first event and of the last."""
        stamps = self.sequences.as_stamped
        return [self.time_style.show(stamps.min()), self.time_style.show(stamps.max())]

    def hash(self) -> str:
        """Of what was read and how it was split, not of how the file was saved."""
        whole = self.sequences
        digest = hashlib.sha256(json.dumps(self.type_names).encode())
        spans = [x for part in self.splits.values() for x in (part.starts, part.firsts, part.stops)]
        for array in (whole.times, whole.types, whole.ends, whole.features, *spans):
            if array is not None:
                digest.update(np.ascontiguousarray(array).tobytes())
        if whole.covariates is not None:
            digest.update(whole.covariates.digest())
        if self.tick is not None:
            digest.update(self.tick.model_dump_json().encode())
        return digest.hexdigest()

    def vocabulary(self) -> Vocabulary:
        covariates = self.sequences.covariates
        return Vocabulary(
            types=self.type_names,
            time_unit=self.time_style.unit,
            roles=self.columns,
            covariates=None if covariates is None else covariates.names,
            features=self.features,
            conventions=self.conventions,
        )

    def sizes(self) -> dict[str, int]:
        whole = self.sequences
        return {"sequences": len(whole), "events": len(whole.times), "types": len(self.type_names)}

    def statistics(self) -> EventStatistics:
        train = self.splits["train"]
        amounts = self.learned_from().amounts() if self.has_amounts else None
        return EventStatistics.of(train, len(self.type_names), self.features, amounts)

    def summary(self) -> dict[str, Any]:
        """What `inspect` shows."""
        whole = self.sequences
        gaps = replace(whole, times=whole.as_stamped).gaps()
        counts = np.bincount(whole.types, minlength=len(self.type_names)).tolist()
        return {
            **self.sizes(),
            "ties": int((gaps == 0).sum()),
            "mean_gap": float(gaps.mean()) if len(gaps) else None,
            "time_unit": self.time_style.unit,
            "end_time": self.end_time,
            "observed_until": self.observed_until(),
            "tick": None if self.tick is None else self.tick.size,
            "longest": int(whole.lengths.max()),
            "empty_sequences": int((whole.lengths == 0).sum()),
            "one_event_sequences": int((whole.lengths == 1).sum()),
            "splits": {
                name: {"sequences": len(part), "scored_events": part.count}
                for name, part in self.splits.items()
            },
            "type_counts": dict(zip(self.type_names, counts, strict=False)),
            "span": self.span(),
            **asdict(self.reading),
            "warnings": self.notes.warnings,
            "guesses": self.notes.texts,
        }
