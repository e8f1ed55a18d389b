"""An event data set: its sequences and splits, and the names that forecasts go back to."""

import hashlib
import json
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from python_models.clock.calendar import DAYS_OF_WEEK, HOURS_OF_WEEK, NO_CALENDAR, Calendar
from python_models.clock.clock import STEADY, Clock, Pace
from python_models.clock.effect import as_paces, log_paces
from python_models.clock.ticks import Tick
from python_models.clock.zones import WallClock
from python_models.data.events.features import Feature
from python_models.data.events.observation import LAST_EVENT
from python_models.data.events.vocabulary import Vocabulary
from python_models.data.reading import Reading
from python_models.data.sequences import Array, Sequences, ranges
from python_models.data.source_dtypes import SourceDtypes
from python_models.data.statistics import EventStatistics
from python_models.data.tables.conventions import Conventions
from python_models.data.time_style import TimeStyle
from python_models.notes import Notes


class FeatureUpdates(NamedTuple):
    """New values that features took between events, at times as the file has them."""

    owners: Array
    times: Array
    values: Array  # [updates, features], as in `Sequences.features`; NaN where one is not given

    @classmethod
    def joined(cls, parts: list["FeatureUpdates"]) -> "FeatureUpdates":
        return cls(
            owners=np.concatenate([part.owners for part in parts]),
            times=np.concatenate([part.times for part in parts]),
            values=np.concatenate([part.values for part in parts]),
        )


def _copied(whole: Sequences, rows: Array | slice, events: Array | slice) -> Sequences:
    """These sequences, which have these events, as a data set of their own."""
    chosen = whole[rows]
    covariates = whole.covariates
    return Sequences.from_lengths(
        whole.times[events],
        whole.types[events],
        chosen.lengths,
        ends=chosen.ends,
        features=None if whole.features is None else whole.features[events],
        covariates=covariates and replace(covariates, groups=covariates.groups[rows]),
        pauses=whole.pauses and whole.pauses.for_owners(rows),
        opens=whole.opens,
        terminal=whole.terminal,
        clock=whole.clock,
    )


@dataclass(frozen=True)
class EventData:
    sequences: Sequences  # all of them, whole; types from len(type_names) on are unknown
    splits: dict[str, Sequences]
    ids: list[str]
    type_names: list[str]
    time_style: TimeStyle = field(default_factory=TimeStyle)
    columns: dict[str, str] = field(default_factory=dict)
    # The rule behind `sequences.ends`: log, own, file, stated, or a time.
    end_time: str = LAST_EVENT
    wall: WallClock | None = None  # the clock that tells nights and weekends; None without dates
    features: list[Feature] = field(default_factory=list)  # an amount follows their columns
    conventions: Conventions = field(default_factory=Conventions)
    source_dtypes: SourceDtypes | None = None
    is_table: bool = False  # with one row per event, and not one record per sequence
    feature_updates: FeatureUpdates | None = None
    stated_ends: Array | None = None  # of each sequence, before any rule; NaN where there is none
    last_session_end: float | None = None  # of those that `observed` lists for all sequences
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

    def calendar_with(self, calendar: Calendar) -> Calendar:
        """A calendar that may have been learned from other data, on this data's wall clock."""
        if calendar.flat or self.wall is None:
            return NO_CALENDAR
        keeps_own_zone = self.time_style.is_local or self.week_slots == DAYS_OF_WEEK
        if calendar.as_written or keeps_own_zone:
            return Calendar(pace=calendar.pace, wall=self.wall)
        return calendar

    def clock_with(self, pace: Pace) -> Clock:
        """This data's ticks and covariates, at a pace."""
        clock = Clock(self.tick, self.calendar_with(pace.calendar))
        clock = clock.with_paces(pace.timetable, pace.level)
        covariates = self.sequences.covariates
        if pace.own_effects and covariates is not None:
            steps, groups = covariates.steps([effect.name for effect in pace.own_effects])
            paces = as_paces(log_paces(pace.own_effects, steps.values))
            clock = clock.with_own_paces(steps.with_values(paces), groups)
        return replace(clock, ageing=pace.ageing)

    def _real_times(self) -> Array:
        """Each event at a moment within its tick. An opening stays where it is."""
        whole = self.sequences
        if self.tick is None:
            return whole.times
        events = whole.events() if whole.opens else slice(None)
        owners = np.repeat(whole.owners, whole.lengths)
        times = whole.times.copy()
        times[events] = self.tick.spread(whole.times[events], owners[events], self.ids)
        return times

    def on_model_clock(self, pace: Pace = STEADY) -> "EventData":
        """As a model sees it."""
        clock = self.clock_with(pace)
        whole = self.sequences
        if not pace.ageing.flat:
            ageless = clock.without_ageing().of_owners(whole.owners)
            starts = ageless.to_model(whole.times[whole.origins])
            clock = clock.since(np.repeat(starts, whole.lengths))
        if clock.own is not None:
            clock = clock.of_owners(np.repeat(whole.owners, whole.lengths))
        times = clock.to_model(self._real_times())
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
        events = slice(whole.starts[first], whole.stops[stop - 1])
        sequences = _copied(whole, slice(first, stop), events)
        without_openings = events
        if whole.opens:
            without_openings = slice(events.start - first, events.stop - stop)
        source_dtypes = self.source_dtypes and self.source_dtypes.of_events(without_openings)
        return replace(
            self,
            sequences=sequences,
            splits={},
            ids=self.ids[first:stop],
            feature_updates=None,
            stated_ends=None,
            source_dtypes=source_dtypes,
        )

    def part(self, rows: Array, most_events: int | None = None) -> "EventData":
        """These sequences, or the first events of each, without splits or their source's dtypes."""
        whole = self.sequences
        if most_events is not None:
            whole = replace(whole, stops=np.minimum(whole.stops, whole.starts + most_events))
        return replace(
            self,
            sequences=_copied(whole, rows, ranges(whole.starts[rows], whole.stops[rows])),
            splits={},
            ids=[self.ids[row] for row in rows],
            feature_updates=None,
            stated_ends=None,
            source_dtypes=None,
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

    def now_attrs(self) -> dict[str, str | None]:
        """What a question's table says of when its forecasts begin."""
        attrs = {"now": self.observed_until()}
        ends = self.sequences.ends
        if ends is not None and np.nanmin(ends) < np.nanmax(ends):
            attrs["earliest_now"] = self.time_style.show(np.nanmin(ends))
        return attrs

    def span(self) -> list[str]:
        """The time of the first event or start, and of the last event."""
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
        if whole.pauses is not None:
            digest.update(whole.pauses.digest())
        if whole.terminal:
            digest.update(json.dumps(whole.terminal).encode())
        if self.tick is not None:
            digest.update(self.tick.model_dump_json(exclude={"wall": {"origin"}}).encode())
        return digest.hexdigest()

    def vocabulary(self) -> Vocabulary:
        covariates = self.sequences.covariates
        return Vocabulary(
            types=self.type_names,
            time_unit=self.time_style.unit,
            time_origin=self.time_style.origin,
            roles=self.columns,
            covariates=None if covariates is None else covariates.names,
            features=self.features,
            conventions=self.conventions,
        )

    def sizes(self) -> dict[str, int]:
        whole = self.sequences
        openings = len(whole) if whole.opens else 0
        events = len(whole.times) - openings
        return {"sequences": len(whole), "events": events, "types": len(self.type_names)}

    def time_watched(self) -> float:
        """Summed over the sequences, in the data's unit."""
        whole = self.sequences
        present = whole[np.flatnonzero(whole.lengths)]
        return float(
            present.time_watched(whole.times[present.starts], present.at_risk_until()).sum()
        )

    def statistics(self) -> EventStatistics:
        train = self.splits["train"]
        amounts = self.learned_from().amounts() if self.has_amounts else None
        return EventStatistics.of(train, len(self.type_names), self.features, amounts)

    def summary(self) -> dict[str, Any]:
        """What `inspect` shows."""
        whole = self.sequences
        between_events = np.minimum(whole.firsts + whole.opens, whole.stops)
        gaps = replace(whole, times=whole.as_stamped, firsts=between_events).gaps()
        lengths = whole.lengths - whole.opens
        counts = np.bincount(whole.types, minlength=len(self.type_names)).tolist()
        return {
            **self.sizes(),
            "ties": int((gaps == 0).sum()),
            "mean_gap": float(gaps.mean()) if len(gaps) else None,
            "time_unit": self.time_style.unit,
            "end_time": self.end_time,
            "observed_until": self.observed_until(),
            "time_watched": self.time_watched(),
            "tick": None if self.tick is None else self.tick.size,
            "longest": int(lengths.max()),
            "empty_sequences": int((lengths == 0).sum()),
            "one_event_sequences": int((lengths == 1).sum()),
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
