"""The end of observation. A log also tells that nothing else happened until then."""

import re
from dataclasses import dataclass

import numpy as np

from python_models.data.clock import Clock
from python_models.data.options import ReadOptions
from python_models.data.sequences import Array, Sequences
from python_models.data.ticks import Tick
from python_models.errors import InputError

LOG, OWN, FILE = "log", "own", "file"
_CLOCK_TIME = r":|\dT\d|^\d{12,14}$"


class BeforeAnEvent(InputError):
    """An end of observation that the data contradicts."""


@dataclass(frozen=True)
class Observation:
    """Reads an end of observation for data with this clock."""

    clock: Clock
    tick: Tick | None
    options: ReadOptions

    def after(self, stamps: Array) -> float:
        """The first moment at which all these events are known to be over."""
        last = stamps.max(keepdims=True)
        return float((last if self.tick is None else self.tick.end(last))[0])

    def at(self, text: str, flag: str, stamps: Array) -> float:
        """The time that `text` names. With dates only, a bare date means that day's end."""
        end = self.clock.read(text, flag, self.options)
        if end < stamps.max():
            last = self.clock.show(stamps.max())
            raise BeforeAnEvent(f"{flag} {text} is before the last event, at {last}")
        bare = not re.search(_CLOCK_TIME, text)
        if self.tick is not None and self.tick.dates_only and bare:
            end = self.after(np.array([end]))
        return max(end, self.after(stamps))

    def ends(self, rule: str, flag: str, sequences: Sequences) -> Array | None:
        """Of each sequence, by the rule `log` or `own`, or a time."""
        if rule == OWN:
            return None
        end = self.after(sequences.times) if rule == LOG else self.at(rule, flag, sequences.times)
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
    if (
        np.ptp(sequences.lengths) == 0 or np.ptp(first) == 0
    ):  # cut to length, or clocks of their own
        return False
    return bool((last.max() - last > np.quantile(gaps, 0.99)).mean() > 0.2)
