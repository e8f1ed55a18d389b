"""A row for each gap of a data set, censored or not."""

from dataclasses import dataclass, fields, replace

import numpy as np

from python_models.censoring import kinds_of_ending
from python_models.data.sequences import Array, Sequences

MOST_ROWS = 30_000  # of each kind in a sample: gaps, and silences


@dataclass(frozen=True)
class GapTable:
    """Every scored gap, and every silence until an end of observation. Only watched time counts."""

    after: Array  # the index of the event that the wait follows
    types: Array  # of that event
    repeats: Array  # how many events its sequence had before it
    ages: Array  # and how long before it the sequence began
    waited: Array  # how much of the wait lies before the scored time
    lengths: Array
    came: Array  # whether an event ended the wait
    weights: Array  # how many waits this one stands for

    @classmethod
    def of(cls, spans: Sequences, unit: float = 1.0) -> "GapTable":
        """With times counted in `unit`s."""
        silent = np.flatnonzero(spans.open_ended() & (spans.lengths > 0))
        scored = spans.scored()
        span = np.append(np.repeat(np.arange(len(spans)), spans.stops - spans.firsts), silent)
        after = np.append(scored, spans.stops[silent]) - 1
        times = spans.times[after]
        until = np.append(spans.times[scored], [] if spans.ends is None else spans.ends[silent])
        begins = times if spans.begins is None else spans.begins[span]
        return cls(
            after=after,
            types=spans.types[after],
            repeats=after - spans.origins[span],
            ages=spans.time_watched(spans.times[spans.origins[span]], times, span) / unit,
            waited=spans.time_watched(times, np.maximum(begins, times), span) / unit,
            lengths=spans.time_watched(times, np.maximum(until, times), span) / unit,
            came=np.arange(len(after)) < len(scored),
            weights=np.ones(len(after)),
        )

    def __getitem__(self, rows: Array) -> "GapTable":
        return GapTable(*(getattr(self, field.name)[rows] for field in fields(self)))

    def sample(self) -> "GapTable":
        """A bounded number of them, weighted to stand for all. It is the same on any clock."""
        rng = np.random.default_rng(0)
        chosen = []
        weights = []
        for came in (True, False):
            rows = np.flatnonzero(self.came == came)
            drawn = rng.permutation(rows)[:MOST_ROWS]
            chosen.append(drawn)
            weights.append(np.full(len(drawn), len(rows) / max(len(drawn), 1)))
        return replace(self[np.concatenate(chosen)], weights=np.concatenate(weights))

    def kinds(self) -> Array:
        """Of the event before each gap, for its odds of ending."""
        return kinds_of_ending(self.types.astype(np.int64), self.repeats)
