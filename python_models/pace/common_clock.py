"""Whether sequences share a clock, and until when on it they tell of their level."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from python_models.clock.ticks import all_over_at
from python_models.data.events.dataset import EventData
from python_models.data.events.observation import FILE
from python_models.data.sequences import Sequences, ranges

LAST_EVENTS = 6


def has_common_clock(data: EventData) -> bool:
    """Whether a time means the same moment in every sequence, and silence is known until one."""
    whole = data.sequences
    if np.count_nonzero(whole.lengths) == 1:
        return True
    if whole.ends is None:
        return False
    # Plain numbers in records, or since known starts, count from each sequence's own beginning.
    return data.time_style.is_dated or not (data.end_time == FILE or whole.opens)


class TimeSpan(NamedTuple):
    first: float
    last: float

    @property
    def length(self) -> float:
        return self.last - self.first


def watched_span(sequences: Sequences) -> TimeSpan:
    """From the first event or start until the latest end."""
    present = sequences[np.flatnonzero(sequences.lengths)]
    return TimeSpan(float(present.times[present.starts].min()), float(present.until().max()))


def evidence_end(sequences: Sequences, trusts_silence: bool = False) -> float:
    """Until when the sequences tell of the level: their latest end, or else their last event's tick.

    If all of them fall silent at once, the export is more likely stale than the level 0. So unless
    it `trusts_silence`, a last silence counts only for as long as the last few events took.
    """
    now = watched_span(sequences).last
    times = sequences.times[ranges(sequences.starts, sequences.stops)]
    latest = np.partition(times, max(len(times) - LAST_EVENTS, 0))[-LAST_EVENTS:]
    after_last = all_over_at(latest, sequences.tick)
    if sequences.ends is None:
        return after_last
    return now if trusts_silence else min(now, after_last + float(np.ptp(latest)))


def watched_until(data: EventData, end: float) -> EventData:
    """With no silence after a time that follows all events."""

    def cut(spans: Sequences) -> Sequences:
        return spans if spans.ends is None else replace(spans, ends=np.minimum(spans.ends, end))

    return replace(
        data,
        sequences=cut(data.sequences),
        splits={name: cut(x) for name, x in data.splits.items()},
    )
