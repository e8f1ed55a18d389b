"""A data set as start-stop rows: the stretches in which a sequence was at risk, with its features."""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from python_models.data.arrays import differ, sort_keys
from python_models.data.events.dataset import EventData, FeatureUpdates
from python_models.data.sequences import Array


class Exposure(NamedTuple):
    """Each stretch is (start, stop], in time since its sequence's start. No feature changes in one."""

    owners: Array
    starts: Array
    stops: Array
    values: Array  # [stretches, features], as in `Sequences.features`; NaN until one is first given
    event_stretches: Array  # the stretch of each event
    event_times: Array

    @classmethod
    def of(cls, data: EventData, events: Array | None = None) -> Self:
        """With these `events` or all, but for those that no time at risk leads up to, as at a start."""
        whole = data.sequences
        present = whole[np.flatnonzero(whole.lengths)]
        owner_of_entry = np.repeat(whole.owners, whole.lengths)
        times = whole.times.copy()
        all_events = whole.events()
        times[all_events] = _known_at(data, times[all_events])
        origins = np.full(len(whole), np.nan)
        origins[present.owners] = times[present.starts]
        ends = np.full(len(whole), np.nan)
        ends[present.owners] = np.maximum(present.at_risk_until(), times[present.stops - 1])

        assert whole.features is not None
        entries = FeatureUpdates(owner_of_entry, times, whole.features[:, : len(data.features)])
        owners, starts, values = _stretch_starts(data, entries, origins, ends)
        is_last = np.diff(owners, append=-1) != 0
        stops = np.minimum(np.where(is_last, np.inf, np.roll(starts, -1)), ends[owners])
        is_at_risk = stops > starts
        if whole.pauses is not None:
            is_at_risk &= whole.pauses.resumed(owners, starts + (stops - starts) / 2) < stops

        events = whole.scored() if events is None else events
        event_owners = owner_of_entry[events]
        event_keys = sort_keys(event_owners, times[events])
        event_stretches = np.searchsorted(sort_keys(owners, starts), event_keys) - 1
        is_after_start = times[events] > origins[event_owners]
        return cls(
            owners=owners,
            starts=starts - origins[owners],
            stops=stops - origins[owners],
            values=values,
            event_stretches=event_stretches[is_after_start],
            event_times=(times[events] - origins[event_owners])[is_after_start],
        ).keeping(is_at_risk)

    @property
    def lengths(self) -> Array:
        return self.stops - self.starts

    def keeping(self, is_kept: Array) -> Self:
        """Some stretches, and their events."""
        is_kept_event = is_kept[self.event_stretches]
        return self._replace(
            owners=self.owners[is_kept],
            starts=self.starts[is_kept],
            stops=self.stops[is_kept],
            values=self.values[is_kept],
            event_stretches=(is_kept.cumsum() - 1)[self.event_stretches[is_kept_event]],
            event_times=self.event_times[is_kept_event],
        )


def _known_at(data: EventData, stamps: Array) -> Array:
    """On a coarse clock, all of a tick's events count at its end. None then tells of another."""
    return stamps if data.tick is None else data.tick.end(stamps)


def _stretch_starts(
    data: EventData, entries: FeatureUpdates, origins: Array, ends: Array
) -> FeatureUpdates:
    """In order: each sequence's start, the changes of its features, and the edges of its pauses."""
    parts = [entries]
    if (updates := data.feature_updates) is not None:
        parts.append(updates._replace(times=_known_at(data, updates.times)))
    given = sum(len(part.owners) for part in parts)
    if (pauses := data.sequences.pauses) is not None:
        begun = np.flatnonzero(np.isfinite(origins))
        rows, *edges = pauses.listed(begun, origins[begun], ends[begun])
        no_values = np.full((len(rows), len(data.features)), np.nan)
        parts += [FeatureUpdates(begun[rows], times, no_values) for times in edges]
    owners, times, values = FeatureUpdates.joined(parts)
    times = np.fmax(times, origins[owners])
    order = np.lexsort([times, owners])
    owners = owners[order]
    last_known = pd.DataFrame(values[order]).groupby(owners).ffill().to_numpy()

    has_changed = differ(last_known, np.roll(last_known, 1, axis=0)).any(1)
    is_first = np.diff(owners, prepend=-1) != 0
    is_pause_edge = order >= given
    is_start = is_first | has_changed | is_pause_edge
    return FeatureUpdates(owners[is_start], times[order][is_start], last_known[is_start])
