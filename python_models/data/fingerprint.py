"""What a run has learned from, so that it is never scored on the same events again."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from python_models.data import hashing
from python_models.data.events.dataset import EventData
from python_models.data.sequences import Array, Sequences, ranges
from python_models.data.series.dataset import SeriesData

SAME_LOG = 0.75  # the least share of matching events, where some could match by chance


def _event_keys(data: EventData) -> Array:
    """A number in (0, 1) that tells each event from all others, or NaN if nothing does.

    In a table that is a hash of its id and time. Records are often just numbered, so there it is a
    hash of the times so far. Many unrelated sequences begin at time 0.
    """
    whole = data.sequences
    owners = np.repeat(whole.owners, whole.lengths)
    if data.is_table:
        keys = hashing.uniform(hashing.of_names(data.ids)[owners], whole.times)
    else:
        sums = np.append(np.uint64(0), pd.util.hash_array(whole.times).cumsum())
        keys = hashing.uniform(sums[1:] - sums[whole.starts[owners]])
    is_anonymous = whole.times == 0
    if whole.opens and data.is_table:  # it is all that tells of a sequence without events
        is_anonymous[whole.starts] = False
    return np.where(is_anonymous, np.nan, keys)


def _row_keys(data: SeriesData) -> Array:
    whole = data.splits["train"]
    return hashing.uniform(whole.times, np.nan_to_num(whole.values[:, 0]))


@dataclass(frozen=True)
class Fingerprint:
    keys: Array  # of events or a series' rows, sorted
    until: Array  # for each, the time up to which its sequence's silence was seen too, or -inf

    @classmethod
    def _sorted(cls, keys: Array, until: Array) -> "Fingerprint":
        order = np.lexsort([-until, keys])
        order = order[np.isfinite(keys[order])]
        distinct, first = np.unique(keys[order], return_index=True)
        return cls(distinct, until[order][first])

    @classmethod
    def of(cls, data: EventData | SeriesData) -> "Fingerprint":
        """The training and validation parts."""
        if isinstance(data, SeriesData):
            keys = _row_keys(data)[: data.edges[1]]
            return cls._sorted(keys, np.full(len(keys), -np.inf))
        spans = data.learned_from()
        ends = np.full(len(spans), np.nan) if spans.ends is None else spans.ends
        until = np.repeat(np.fmax(ends, -np.inf), spans.lengths)
        return cls._sorted(_event_keys(data)[ranges(spans.starts, spans.stops)], until)

    def __or__(self, other: "Fingerprint") -> "Fingerprint":
        return self._sorted(np.append(self.keys, other.keys), np.append(self.until, other.until))

    def has_same_events(self, other: "Fingerprint") -> bool:
        return np.array_equal(self.keys, other.keys)

    def tensors(self, prefix: str) -> dict[str, Tensor]:
        return {
            f"{prefix}/keys": torch.from_numpy(self.keys),
            f"{prefix}/until": torch.from_numpy(self.until),
        }

    @classmethod
    def take_from(cls, tensors: dict[str, Tensor], prefix: str) -> "Fingerprint | None":
        """Removes what `tensors` wrote, if it is there."""
        if f"{prefix}/keys" not in tensors:
            return None
        return cls(tensors.pop(f"{prefix}/keys").numpy(), tensors.pop(f"{prefix}/until").numpy())

    def _places(self, keys: Array) -> Array:
        """Of each of `keys` among the seen ones, or -1."""
        places = np.searchsorted(self.keys, keys)
        return np.where(np.append(self.keys, -1)[places] == keys, places, -1)

    def matches_by_chance(self, data: EventData) -> bool:
        """Whether `data` is another log, though some of its ids, starts or coarse times were seen.

        If a log has gained events, most seen events are in it. If it has lost some, most of its
        events were seen.
        """
        whole = data.sequences
        counts_steps = not data.time_style.is_dated and not (whole.times % 1).any()
        if data.tick is None and not (counts_steps or whole.opens):
            return False
        keys = _event_keys(data)
        seen_events = len(self.keys)
        if whole.opens:  # any two studies may share their ids and starts
            seen_events -= int((self._places(keys[whole.starts]) >= 0).sum())
            keys[whole.starts] = np.nan
        matched = np.flatnonzero(self._places(keys) >= 0)
        owners = np.repeat(whole.owners, whole.lengths)
        last_matched = np.full(len(whole), -1)
        np.maximum.at(last_matched, owners[matched], matched)
        in_seen_time = np.isfinite(keys) & (np.arange(len(keys)) <= last_matched[owners])
        share_of_seen = len(np.unique(keys[matched])) / max(seen_events, 1)
        share_of_data = len(matched) / max(in_seen_time.sum(), 1)
        return max(share_of_seen, share_of_data) < SAME_LOG

    def for_data(self, data: EventData | SeriesData) -> "Fingerprint":
        """What was seen, or nothing if `data` is another log."""
        if isinstance(data, EventData) and self.matches_by_chance(data):
            return Fingerprint(self.keys[:0], self.until[:0])
        return self

    def new_events(self, data: EventData, part: Sequences) -> Sequences:
        """`part` of `data`, scored only after all that was seen of each sequence."""
        whole = data.sequences
        owners = np.repeat(whole.owners, whole.lengths)
        places = self._places(_event_keys(data))
        until = np.full(len(whole), -np.inf)
        np.maximum.at(until, owners, np.append(self.until, -np.inf)[places])
        old = np.flatnonzero((places >= 0) | (whole.times < until[owners]))
        firsts = whole.firsts.copy()
        np.maximum.at(firsts, owners[old], old + 1)

        firsts = np.clip(firsts[part.owners], part.firsts, part.stops)
        if part.ends is None:
            return replace(part, firsts=firsts)[np.flatnonzero(firsts < part.stops)]
        begins = np.where(part.open_ended(), until[part.owners], -np.inf)
        begins = begins if part.begins is None else np.maximum(begins, part.begins)
        something_new = (firsts < part.stops) | (part.ends > begins)
        return replace(part, firsts=firsts, begins=begins)[np.flatnonzero(something_new)]

    def seen_events(self, data: EventData) -> Sequences:
        """The sequences of `data`, as far as they were seen."""
        whole = data.sequences
        new = self.new_events(data, whole)
        stops = whole.stops.copy()
        stops[new.owners] = new.firsts
        ends = None if whole.ends is None else whole.ends.copy()
        if ends is not None and new.begins is not None:
            ends[new.owners] = np.where(np.isfinite(new.begins), new.begins, np.nan)
        spans = replace(whole, stops=stops, ends=ends)
        return spans[np.flatnonzero((spans.lengths > 1) | spans.open_ended())]

    def new_windows(self, data: SeriesData, origins: Array) -> Array:
        """Whether the window at each of `origins` forecasts no row that was seen."""
        seen_before = np.append(0, np.cumsum(self._places(_row_keys(data)) >= 0))
        horizon = data.splits["train"].horizon
        return seen_before[origins + horizon] == seen_before[origins]
