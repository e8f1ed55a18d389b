"""Learns the calendar: how busy each hour of the week is."""

import math
from typing import NamedTuple

import numpy as np

from python_models import notes
from python_models.clock import calendar as weeks
from python_models.clock.calendar import DAYS_OF_WEEK, HOURS_OF_WEEK, NO_CALENDAR, Calendar
from python_models.clock.crowding import QUIET_PACE
from python_models.clock.effect import SLOWEST_PACE
from python_models.clock.zones import WallClock
from python_models.data.events.dataset import EventData
from python_models.data.sequences import Array, Sequences
from python_models.gate import Gain

SMOOTHINGS = (0.5, 4, 32, 256)  # in events a slot; validation picks one
LEAST_WEEKS = 2
FOLDS = 8  # the weeks are dealt into these, and each is held out in turn
MOST_WHILE_SHUT = 0.01  # of the events
SLOT_NAMES = {
    DAYS_OF_WEEK: "day",
    HOURS_OF_WEEK: "hour",
    2 * HOURS_OF_WEEK: "half hour",
    4 * HOURS_OF_WEEK: "quarter hour",
}


def _places(wall: WallClock, instants: Array, slots: int) -> tuple[Array, Array]:
    """Whole rounds of `FOLDS` weeks, and the place in the round, in slots."""
    whole_weeks, place = weeks.weeks_and_slots(wall.shown(instants), wall.day, slots)
    rounds, fold = np.divmod(whole_weeks, FOLDS)
    return rounds, fold * slots + place


def _time_before(wall: WallClock, instants: Array, slots: int) -> Array:
    """[FOLDS, slots]: the time spent in each slot before each of the instants, summed, in slots."""
    rounds, place = _places(wall, instants, slots)
    size = FOLDS * slots
    slot = np.minimum(place, size - 1).astype(np.int64)
    passed = len(instants) - np.bincount(slot, minlength=size).cumsum()
    time = rounds.sum() + passed + np.bincount(slot, place - slot, size)
    return time.reshape(FOLDS, slots)


class SlotCounts(NamedTuple):
    """For each fold of weeks, and each slot of the week."""

    counts: Array  # [folds, slots]: of scored events
    time: Array  # [folds, slots]: how long it was watched

    @classmethod
    def of(cls, spans: Sequences, wall: WallClock, slots: int) -> "SlotCounts":
        _, began, ended = spans.intervals()
        time = np.maximum(_time_before(wall, ended, slots) - _time_before(wall, began, slots), 0)
        _, place = _places(wall, spans.times[spans.scored()], slots)
        slot_of_event = (place + 1e-9).astype(np.int64) % time.size
        counts = np.bincount(slot_of_event, minlength=time.size)
        return cls(counts.reshape(time.shape), time)

    def of_folds(self, chosen: Array) -> "SlotCounts":
        return SlotCounts(self.counts[chosen], self.time[chosen])

    def expected(self, pace: Array | float = 1.0) -> Array:
        """[slots]: all the events, shared out by the time watched at this pace."""
        shares = self.time.sum(0) * pace
        return shares * self.counts.sum() / max(shares.sum(), 1e-12)

    def gains(self, pace: Array) -> Array:
        """[slots]: the Poisson log-likelihood of the counts at this pace, less that at a steady one."""
        steady = self.expected()
        paced = self.expected(pace)
        log_ratios = np.log(paced + 1e-12) - np.log(steady + 1e-12)
        return self.counts.sum(0) * log_ratios - (paced - steady)


def _day_times_hour(counts: Array, expected: Array) -> Array:
    """The pace as a factor for the day times one for the hour, which few events can tell."""
    counts = counts.reshape(DAYS_OF_WEEK, -1)
    expected = expected.reshape(DAYS_OF_WEEK, -1)
    hours = (counts.sum(0) + 0.5) / (expected.sum(0) + 0.5)
    days = (counts.sum(1) + 0.5) / (expected @ hours + 0.5)
    return np.outer(days, hours).ravel()


def _pace(slot_counts: SlotCounts, smoothing: float) -> Array:
    """Events per time watched, drawn towards a simpler pattern by `smoothing` events a slot."""
    counts = slot_counts.counts.sum(0)
    expected = slot_counts.expected()
    simpler = 1 if len(counts) == DAYS_OF_WEEK else _day_times_hour(counts, expected)
    pace = np.maximum((counts + smoothing * simpler) / (expected + smoothing), SLOWEST_PACE)
    seen = expected > 1e-6
    return np.where(seen, pace / pace[seen].mean(), 1) if seen.any() else np.ones(len(counts))


def _gains_by_day(slot_counts: SlotCounts, smoothing: float) -> Array:
    """[FOLDS, 7]: what the pace of the other folds gains over a steady one, on each day.

    Whole days are the evidence, since the events of one burst are not independent of each other.
    """
    folds = np.arange(FOLDS)
    gains = []
    for fold in folds:
        pace = _pace(slot_counts.of_folds(folds != fold), smoothing)
        gains.append(slot_counts.of_folds(folds == fold).gains(pace))
    return np.reshape(gains, (FOLDS, DAYS_OF_WEEK, -1)).sum(2)


class _Candidate(NamedTuple):
    """The pace at one length of slot."""

    pace: Array
    gains_by_day: Array  # [FOLDS, 7]

    @classmethod
    def of(cls, timed: EventData, wall: WallClock, slots: int) -> "_Candidate":
        learning = SlotCounts.of(timed.splits["train"], wall, slots)
        held_out = SlotCounts.of(timed.splits["valid"], wall, slots)
        smoothing = max(SMOOTHINGS, key=lambda x: held_out.gains(_pace(learning, x)).sum())
        both = SlotCounts(learning.counts + held_out.counts, learning.time + held_out.time)
        return cls(_pace(learning, smoothing), _gains_by_day(both, smoothing))


def _is_clear(gains_by_day: Array) -> bool:
    """Chance shows in how a weekday's gain varies from fold to fold.

    That Sundays gain more than Mondays is no chance. A day that was never watched has no gain.
    """
    gains = np.ma.masked_equal(gains_by_day, 0)
    variances = gains.count(0) * gains.var(0, ddof=1).filled(0)
    total = float(gains_by_day.sum())
    # A few folds may agree by luck, but even Poisson counts give a variance of twice the gain.
    variance = max(variances.sum(), 2 * abs(total), 1e-12)
    return Gain(total, total / math.sqrt(variance)).is_clear


def _share_while_shut(coarse: Array, finer: Array) -> float:
    """Of the events at the coarse pace: those that come when the finer pace is quiet."""
    spread = np.repeat(coarse, len(finer) // len(coarse))
    return float(np.average(finer < QUIET_PACE, weights=spread))


def _best_candidate(timed: EventData, wall: WallClock) -> _Candidate:
    """Hours are cut finer only to shut a part of them, as for a market that opens at 09:30.

    Other peaks within an hour would distort the short gaps between events.
    """
    best = _Candidate.of(timed, wall, timed.week_slots)
    if timed.week_slots == DAYS_OF_WEEK:
        return best
    for slots in (2 * HOURS_OF_WEEK, 4 * HOURS_OF_WEEK):
        finer = _Candidate.of(timed, wall, slots)
        shuts_more = _share_while_shut(best.pace, finer.pace) > MOST_WHILE_SHUT
        if shuts_more and _is_clear(finer.gains_by_day - best.gains_by_day):
            best = finer
    return best


def choose(data: EventData, mode: str) -> Calendar:
    """The calendar for `mode`: on, off, or auto, which needs two weeks and a clear gain."""
    if mode == "off" or data.wall is None or (data.tick is not None and data.tick.hides_weekdays):
        return NO_CALENDAR
    timed = data.on_model_clock()
    train = timed.splits["train"]
    valid = timed.splits["valid"]
    if not valid.count or not train.gaps().any():
        return NO_CALENDAR  # too little to fit, as `fit` will say
    _, began, ended = train.intervals()
    if mode == "auto" and ended.max() - began.min() < LEAST_WEEKS * DAYS_OF_WEEK * data.wall.day:
        notes.guess("calendar: off, with under two weeks to learn it (`calendar`)")
        return NO_CALENDAR

    pace, gains_by_day = _best_candidate(timed, data.wall)
    calendar = Calendar(pace=pace.tolist(), wall=data.wall, as_written=data.time_style.is_local)
    if mode == "on":
        return calendar
    if not _is_clear(gains_by_day):
        notes.guess("calendar: off, as it gains nothing on held-out weeks (`calendar`)")
        return NO_CALENDAR
    slot = SLOT_NAMES[len(pace)]
    where = "as written" if data.time_style.is_local else f"in {data.wall.zone}"
    notes.guess(f"calendar: by {slot} of the week, {where} (`calendar`, `timezone`)")
    return calendar
