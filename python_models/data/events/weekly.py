"""Learns the calendar: how busy each hour of the week is."""

import math
from typing import NamedTuple

import numpy as np

from python_models.data import calendar as weeks
from python_models.data.calendar import DAYS_OF_WEEK, HOURS_OF_WEEK, NO_CALENDAR, Calendar
from python_models.data.events.dataset import EventData
from python_models.data.events.waits import PiecewiseFit, Waits
from python_models.data.sequences import Array, Sequences
from python_models.data.zones import WallClock

SMOOTHINGS = (2, 16, 128)  # in events a slot; validation picks one
SLOWEST_PACE = 1e-3
LEAST_WEEKS = 2
LEAST_ERRORS = 2  # standard errors, by which `auto` must gain


class Choice(NamedTuple):
    calendar: Calendar
    notes: list[str]


def _time_before(wall: WallClock, instants: Array, slots: int) -> Array:
    """[slots]: the time spent in each slot before each of the instants, summed, in slots."""
    whole_weeks, place = weeks.weeks_and_slots(wall.shown(instants), wall.day, slots)
    slot = np.minimum(place, slots - 1).astype(np.int64)
    passed = len(instants) - np.bincount(slot, minlength=slots).cumsum()
    return whole_weeks.sum() + passed + np.bincount(slot, place - slot, slots)


def _watched(train: Sequences) -> tuple[Array, Array]:
    """When each sequence's observation began and ended."""
    train = train[np.flatnonzero(train.lengths)]
    last = train.times[train.stops - 1]
    return train.times[train.starts], last if train.ends is None else np.fmax(train.ends, last)


def _day_times_hour(counts: Array, expected: Array) -> Array:
    """The pace as a factor for the day times one for the hour, which few events can tell."""
    counts, expected = counts.reshape(DAYS_OF_WEEK, -1), expected.reshape(DAYS_OF_WEEK, -1)
    hours = (counts.sum(0) + 0.5) / (expected.sum(0) + 0.5)
    days = (counts.sum(1) + 0.5) / (expected @ hours + 0.5)
    return np.outer(days, hours).ravel()


def measure(train: Sequences, wall: WallClock, slots: int, smoothing: float) -> Calendar:
    """Events per time watched in each slot, drawn towards a simpler pattern by `smoothing` events."""
    began, ended = _watched(train)
    watched = np.maximum(_time_before(wall, ended, slots) - _time_before(wall, began, slots), 0)
    counts = np.bincount(weeks.slot_of(wall, train.times[train.scored()], slots), minlength=slots)
    expected = watched * counts.sum() / max(watched.sum(), 1e-12)
    simpler = _day_times_hour(counts, expected) if slots == HOURS_OF_WEEK else 1
    pace = np.maximum((counts + smoothing * simpler) / (expected + smoothing), SLOWEST_PACE)
    seen = watched > 1e-6
    pace = np.where(seen, pace / pace[seen].mean(), 1) if seen.any() else np.ones(slots)
    return Calendar(pace=pace.tolist(), wall=wall)


def _validate(train: Sequences, valid: Sequences, calendar: Calendar) -> Array:
    """The log-likelihood of each validation wait, under a law of the gap alone on this calendar."""
    learning, held_out = (Waits.of(part.on(calendar)).sample() for part in (train, valid))
    gaps = learning.lengths[learning.came & (learning.lengths > 0)]
    quantiles = np.quantile(gaps, np.arange(1, 12) / 12)
    ladder = np.geomspace(quantiles[0], learning.lengths.max(), 12, endpoint=False)
    knots = np.unique([0, *quantiles, *ladder]) * (1 - 1e-6)
    rates = PiecewiseFit(learning, knots).best_rates()
    log_pace = calendar.log_pace(valid.times[held_out.after + held_out.came])
    events = held_out.came * held_out.weights
    return PiecewiseFit(held_out, knots).log_likelihood(rates) + events * log_pace


def choose(data: EventData, mode: str) -> Choice:
    """The calendar for `mode`: on, off, or auto, which needs two weeks and a gain in validation."""
    if mode == "off" or data.wall is None:
        return Choice(NO_CALENDAR, [])
    timed = data.on_model_clock()
    train, valid = timed.splits["train"], timed.splits["valid"]
    if not valid.count or not train.gaps().any():
        return Choice(NO_CALENDAR, [])  # too little to fit, as `fit` will say
    began, ended = _watched(train)
    if mode == "auto" and ended.max() - began.min() < LEAST_WEEKS * DAYS_OF_WEEK * data.wall.day:
        return Choice(NO_CALENDAR, ["calendar: off, with under two weeks to learn it (--calendar)"])

    daily = data.tick is not None and data.tick.dates_only
    slots = DAYS_OF_WEEK if daily else HOURS_OF_WEEK
    plain = _validate(train, valid, NO_CALENDAR)
    candidates = [measure(train, data.wall, slots, smoothing) for smoothing in SMOOTHINGS]
    gains = [_validate(train, valid, candidate) - plain for candidate in candidates]
    best = int(np.argmax([gain.sum() for gain in gains]))
    if mode == "on":
        return Choice(candidates[best], [])
    gain = gains[best]
    if gain.sum() <= LEAST_ERRORS * gain.std() * math.sqrt(len(gain)):
        return Choice(
            NO_CALENDAR, ["calendar: off, as it gains nothing in validation (--calendar)"]
        )
    where = "as written" if data.clock.is_local else f"in {data.wall.zone}"
    note = (
        f"calendar: by {'day' if daily else 'hour'} of the week, {where} (--calendar, --timezone)"
    )
    return Choice(candidates[best], [note])
