"""The period that a question is about: from now, for a window or until a time."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from python_models import notes
from python_models.data.calendar import Calendar
from python_models.data.durations import Duration
from python_models.data.events.dataset import EventData
from python_models.data.sequences import Array, Sequences

SUSPECT_GROWTH = 3  # a forecast of this many times the data's own rate gets a note


def after_last_ticks(histories: Sequences) -> Sequences:
    """Where nothing else is known, the tick of each last event is taken to be over."""
    if histories.tick is None or histories.ends is not None:
        return histories
    ends = histories.tick.end(histories.as_stamped[histories.stops - 1])
    return replace(histories, ends=histories.calendar.to_model(ends))


class Cohort(NamedTuple):
    """The sequences that have something to forecast."""

    histories: Sequences  # on the model's clock
    durations: Array | None  # from each one's last stamp to where its forecast stops

    def of(self, rows: Array) -> "Cohort":
        durations = None if self.durations is None else self.durations[rows]
        return Cohort(self.histories[rows], durations)

    def watched_and_asked(self) -> tuple[Array, Array]:
        """How long each sequence has been watched, and how long its forecast is."""
        histories = self.histories
        now = histories.now()
        watched = now - histories.as_stamped[histories.starts]
        if self.durations is None:
            return watched, np.zeros_like(now)
        return watched, histories.as_stamped[histories.stops - 1] + self.durations - now


@dataclass(frozen=True)
class Period:
    """With neither a `window` nor `until`, it has no end."""

    window: Duration | None = None
    until: float | None = None

    def cohort(self, data: EventData, calendar: Calendar) -> Cohort:
        """The sequences that have an event, and for which the period is not over."""
        present = np.flatnonzero(data.sequences.lengths)
        histories = after_last_ticks(data.on_model_clock(calendar).sequences[present])
        stamped = after_last_ticks(data.sequences[present])
        now = stamped.now()
        if self.window is not None:
            stops = self.window.moved(now, 1, data.tick, data.wall)
        elif self.until is not None:
            stops = np.full(len(now), self.until)
        else:
            return Cohort(histories, None)
        durations = stops - stamped.times[stamped.stops - 1]
        return Cohort(histories, durations).of(np.flatnonzero(stops > now))


@dataclass
class Tally:
    """Sums over the sequences that were forecast."""

    sequences: int = 0
    expected: float = 0.0  # events in the forecast
    amount: float = 0.0  # of those events
    cut_off: int = 0  # futures that reached the most events that one may have
    events: int = 0  # observed so far
    watched: float = 0.0  # the time in which they were
    asked: float = 0.0  # the time that is forecast

    @classmethod
    def of(cls, cohort: Cohort) -> "Tally":
        watched, asked = cohort.watched_and_asked()
        events = int(cohort.histories.lengths.sum())
        return cls(len(watched), events=events, watched=watched.sum(), asked=asked.sum())

    def add(self, other: "Tally") -> None:
        for name, value in vars(other).items():
            setattr(self, name, getattr(self, name) + value)

    def count_cut_off(self, futures: int, limit: int) -> None:
        """For the `on_cut_off` of `roll_out`."""
        self.cut_off += futures

    def warn(self, sequences: int) -> None:
        """Tells what is amiss with the forecast of data that has this many sequences."""
        if skipped := sequences - self.sequences:
            notes.warn(f"no forecast for {skipped:,} sequences: empty, or past `until`")
        if self.cut_off:
            notes.warn(
                f"{self.cut_off:,} futures were cut off at the most events that one may have, so "
                "counts are too low; the process may explode (`max_events`)"
            )
        usual = self.events * self.asked / self.watched if self.watched > 0 else np.inf
        if self.asked and self.expected > SUSPECT_GROWTH * usual + 10:
            notes.warn(
                f"the forecast expects {self.expected:,.0f} events, where the data's own rate gives "
                f"{usual:,.0f}. Check it with a backtest"
            )
