"""The end of observation. A log also tells that nothing else happened until then."""

import datetime
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from python_models.clock.ticks import Tick, all_over_at
from python_models.clock.zones import WallClock
from python_models.data.options import ReadOptions
from python_models.data.sequences import Array, Sequences
from python_models.data.tables.times import read_time
from python_models.data.time_style import TimeStyle
from python_models.errors import InputError

# The rules for the end of observation, beside a time.
LOG = "log"  # all sequences were watched until the log's last event
LAST_EVENT = "own"  # each was watched until its last event
FILE = "file"  # the file gives each sequence's end
STATED = "stated"  # a column or `observed` gives them

_CLOCK_TIME = r":|\dT\d"
_PACKED_TIME = r"\d{12,14}"


class BeforeAnEvent(InputError):
    """An end of observation that the data contradicts."""


def as_text(time: object) -> str:
    """A time from Python, as a flag would have it. pandas holds a bare date as its midnight."""
    if isinstance(time, datetime.datetime | np.datetime64):
        stamp = pd.Timestamp(time)
        if stamp.tz is None and stamp == stamp.normalize():
            return stamp.date().isoformat()
    return str(time)


@dataclass(frozen=True)
class Observation:
    """Reads an end of observation for data whose times are written in this style."""

    time_style: TimeStyle
    tick: Tick | None
    wall: WallClock | None
    options: ReadOptions

    def at(self, text: str, flag: str, stamps: Array) -> float:
        """The time that `text` names. With dates only, a bare date means that day's end."""
        end = read_time(self.time_style, text, flag, self.options, self.wall)
        if end < stamps.max():
            last = self.time_style.show(stamps.max())
            raise BeforeAnEvent(f"{flag} {text} is before the last event, at {last}")
        packed = self.time_style.format == "date" and re.fullmatch(_PACKED_TIME, text)
        is_bare_date = not (packed or re.search(_CLOCK_TIME, text))
        if self.tick is not None and self.tick.dates_only and is_bare_date:
            end = float(self.tick.end_of_dates(np.array([end]))[0])
        return max(end, all_over_at(stamps, self.tick))

    def ends(self, rule: str, flag: str, sequences: Sequences) -> Array | None:
        """Of each sequence, by the rule `log` or `own`, or a time."""
        if rule == LAST_EVENT:
            return None
        stamps = sequences.times
        end = all_over_at(stamps, self.tick) if rule == LOG else self.at(rule, flag, stamps)
        return np.full(len(sequences), end)


def looks_cut_short(sequences: Sequences) -> bool:
    """Whether many sequences fall silent long before the data ends, as on a shared clock."""
    sequences = sequences[np.flatnonzero(sequences.lengths)]
    gaps = sequences.gaps()
    if len(sequences) < 2 or not len(gaps):
        return False
    if (sequences.lengths == 1).mean() > 0.1:
        return True
    first = sequences.times[sequences.starts]
    last = sequences.times[sequences.stops - 1]
    cut_to_length = np.ptp(sequences.lengths) == 0
    start_together = np.ptp(first) == 0
    if cut_to_length or start_together:
        return False
    is_long_silent = last.max() - last > np.quantile(gaps, 0.99)
    return bool(is_long_silent.mean() > 0.2)


def share_silent(sequences: Sequences) -> float:
    """Of the time from each first event until the data ends: how much lies after the last events."""
    sequences = sequences[np.flatnonzero(sequences.lengths)]
    last = sequences.times[sequences.stops - 1]
    watched = last.max() - sequences.times[sequences.starts]
    return float((last.max() - last).sum() / max(watched.sum(), 1e-300))
