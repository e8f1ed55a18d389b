"""Learns the calendar: how busy each hour of the week is."""

import math
from typing import NamedTuple

import numpy as np

from python_models import notes
from python_models.clock import calendar as weeks
from python_models.clock.calendar import DAYS_OF_WEEK, HOURS_OF_WEEK, NO_CALENDAR, Calendar
from python_models.clock.clock import Clock
from python_models.clock.zones import WallClock
from python_models.data.events.dataset import EventData
from python_models.data.events.gap_table import GapTable
from python_models.data.events.piecewise import PiecewiseFit
from python_models.data.sequences import Array, Sequences
from python_models.gate import Gain

SMOOTHINGS = (0.5, 4, 32, 256)  # in events a slot; validation picks one
SLOWEST_PACE = 1e-3
LEAST_WEEKS = 2


def _time_before(wall: WallClock, instants: Array, slots: int) -> Array:
    """[slots]: the time spent in each slot before each of the instants, summed, in slots."""
    whole_weeks, place = weeks.weeks_and_slots(wall.shown(instants), wall.day, slots)
    slot = np.minimum(place, slots - 1).astype(np.int64)
    passed = len(instants) - np.bincount(slot, minlength=slots).cumsum()
    return whole_weeks.sum() + passed + np.bincount(slot, place - slot, slots)


def _watched(spans: Sequences) -> tuple[Array, Array]:
    """When the scored time of each span began and ended."""
    spans = spans[np.flatnonzero(spans.lengths)]
    began = spans.times[spans.firsts - 1]
    if spans.begins is not None:
        began = np.maximum(began, spans.begins)
    return began, spans.until()


class SlotCounts(NamedTuple):
    """For each slot of the week."""

    counts: Array  # of scored events
    expected: Array  # as many, shared out by the time watched

    @classmethod
    def of(cls, spans: Sequences, wall: WallClock, slots: int) -> "SlotCounts":
        began, ended = _watched(spans)
        time = np.maximum(_time_before(wall, ended, slots) - _time_before(wall, began, slots), 0)
        slot_of_event = weeks.slot_of(wall, spans.times[spans.scored()], slots)
        counts = np.bincount(slot_of_event, minlength=slots)
        return cls(counts, time * counts.sum() / max(time.sum(), 1e-12))

    def log_likelihood(self, pace: Array) -> float:
        """Of the slots that the events fell in, given their number."""
        log_total = np.log(self.expected @ pace + 1e-12)
        return float(self.counts @ np.log(pace) - self.counts.sum() * log_total)


def _day_times_hour(counts: Array, expected: Array) -> Array:
    """The pace as a factor for the day times one for the hour, which few events can tell."""
    counts = counts.reshape(DAYS_OF_WEEK, -1)
    expected = expected.reshape(DAYS_OF_WEEK, -1)
    hours = (counts.sum(0) + 0.5) / (expected.sum(0) + 0.5)
    days = (counts.sum(1) + 0.5) / (expected @ hours + 0.5)
    return np.outer(days, hours).ravel()


def _pace(slot_counts: SlotCounts, smoothing: float) -> Array:
    """Events per time watched, drawn towards a simpler pattern by `smoothing` events a slot."""
    counts, expected = slot_counts
    simpler = _day_times_hour(counts, expected) if len(counts) == HOURS_OF_WEEK else 1
    pace = np.maximum((counts + smoothing * simpler) / (expected + smoothing), SLOWEST_PACE)
    seen = expected > 1e-6
    return np.where(seen, pace / pace[seen].mean(), 1) if seen.any() else np.ones(len(counts))


def _validate(train: Sequences, valid: Sequences, calendar: Calendar) -> Array:
    """The log-likelihood of each validation wait, under a law of the gap alone on this calendar."""
    clock = Clock(calendar=calendar)
    times = clock.to_model(train.times)  # which the splits share
    learning = GapTable.of(train.on(clock, times)).sample()
    held_out = GapTable.of(valid.on(clock, times)).sample()
    gaps = learning.lengths[learning.came & (learning.lengths > 0)]
    quantiles = np.quantile(gaps, np.arange(1, 12) / 12)
    ladder = np.geomspace(quantiles[0], learning.lengths.max(), 12, endpoint=False)
    knots = np.unique([0, *quantiles, *ladder]) * (1 - 1e-6)
    rates = PiecewiseFit(learning, knots).best_rates()
    log_pace = calendar.log_pace(valid.times[held_out.after + held_out.came])
    events = held_out.came * held_out.weights
    return PiecewiseFit(held_out, knots).log_likelihood(rates) + events * log_pace


def _gains_after_pauses(valid: Sequences, calendar: Calendar) -> Array:
    """How much likelier the calendar makes the slot of each event that comes after a pause.

    The short gaps within a burst do not follow the pace, and would hide that no burst is at night.
    """
    slots = len(calendar.pace)
    paused = valid.scored()[valid.gaps() > DAYS_OF_WEEK * calendar.wall.day / slots]
    expected = SlotCounts.of(valid, calendar.wall, slots).expected
    mean_pace = np.average(calendar.pace, weights=expected + 1e-12)
    return calendar.log_pace(valid.times[paused]) - math.log(mean_pace)


def _helps(calendar: Calendar, train: Sequences, valid: Sequences) -> bool:
    """Whether it clearly gains in validation: on all waits, or on the events after pauses."""
    gains = _validate(train, valid, calendar) - _validate(train, valid, NO_CALENDAR)
    after_pauses = _gains_after_pauses(valid, calendar)
    return Gain.held_out(gains).is_clear or Gain.held_out(after_pauses).is_clear


def choose(data: EventData, mode: str) -> Calendar:
    """The calendar for `mode`: on, off, or auto, which needs two weeks and a gain in validation."""
    if mode == "off" or data.wall is None or (data.tick is not None and data.tick.monthly):
        return NO_CALENDAR
    timed = data.on_model_clock()
    train = timed.splits["train"]
    valid = timed.splits["valid"]
    if not valid.count or not train.gaps().any():
        return NO_CALENDAR  # too little to fit, as `fit` will say
    began, ended = _watched(train)
    if mode == "auto" and ended.max() - began.min() < LEAST_WEEKS * DAYS_OF_WEEK * data.wall.day:
        notes.guess("calendar: off, with under two weeks to learn it (`calendar`)")
        return NO_CALENDAR

    learning = SlotCounts.of(train, data.wall, data.week_slots)
    held_out = SlotCounts.of(valid, data.wall, data.week_slots)
    paces = (_pace(learning, smoothing) for smoothing in SMOOTHINGS)
    pace = max(paces, key=held_out.log_likelihood)
    calendar = Calendar(pace=pace.tolist(), wall=data.wall, as_written=data.time_style.is_local)
    if mode == "on":
        return calendar
    if not _helps(calendar, train, valid):
        notes.guess("calendar: off, as it gains nothing in validation (`calendar`)")
        return NO_CALENDAR
    slot = "day" if data.week_slots == DAYS_OF_WEEK else "hour"
    where = "as written" if data.time_style.is_local else f"in {data.wall.zone}"
    notes.guess(f"calendar: by {slot} of the week, {where} (`calendar`, `timezone`)")
    return calendar
