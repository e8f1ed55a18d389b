"""Learns the ageing: how the rate follows the time since each sequence's start."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy
import torch

from python_models import notes
from python_models.clock.ageing import NO_AGEING, Ageing
from python_models.clock.clock import Clock, Pace
from python_models.data import batching
from python_models.data.events.dataset import EventData
from python_models.data.events.gap_table import GapTable
from python_models.data.events.piecewise import PiecewiseFit
from python_models.data.sequences import Array, Sequences, ranges
from python_models.data.statistics import Silence
from python_models.errors import InputError
from python_models.gate import Gain

PIECES = (4, 16, 64)  # of a free shape, at quantiles of the events' ages; validation picks one
LEAST_EVENTS = 20  # in a piece
ROUNDS = 20  # in which the pace and each sequence's own level are fitted in turn
POWER_KNOTS = np.append(0, np.geomspace(1e-4, 4, 160))  # in multiples of the oldest age
POWERS = (-2.5, 4.0)
SLOWEST_PACE = 1e-3
GAP_LEVELS = (0.1, 0.25, 0.5, 0.75, 0.9)  # of the knots of the law that judges a shape
LEAST_GAIN = 0.01  # for each event. A Hawkes process that starts from rest shows less
MOST_EVENTS = 200_000  # that are learned from


class _Lives(NamedTuple):
    """At which ages sequences were watched, and had their events."""

    events: Array  # the age of each
    counts: Array  # of each sequence's events
    rows: Array  # the sequence of each interval
    starts: Array
    ends: Array

    @classmethod
    def of(cls, spans: Sequences) -> "_Lives":
        counts = spans.stops - spans.firsts
        births = spans.times[spans.origins]
        rows, starts, ends = spans.intervals()
        events = spans.times[spans.scored()] - np.repeat(births, counts)
        return cls(events, counts, rows, starts - births[rows], ends - births[rows])

    def counts_by_piece(self, knots: Array) -> Array:
        return np.bincount(np.searchsorted(knots[1:], self.events), minlength=len(knots))

    def _closed(self, knots: Array) -> Array:
        return np.append(knots, max(self.ends.max(), 2 * knots[-1]))

    def time_by_piece(self, knots: Array, weights: Array) -> Array:
        """The time watched in each piece, with a weight for each sequence."""
        widths = np.diff(self._closed(knots))

        def before(ages: Array) -> Array:
            pieces = np.searchsorted(knots[1:], ages, "right")
            reaching = np.bincount(pieces, weights[self.rows], len(knots))
            within = np.bincount(pieces, weights[self.rows] * (ages - knots[pieces]), len(knots))
            return within + (reaching.sum() - reaching.cumsum()) * widths

        return (before(self.ends) - before(self.starts)).clip(min=0)

    def model_times(self, knots: Array, pace: Array) -> Array:
        """For how long each sequence was watched at this pace."""
        edges = self._closed(knots)
        elapsed = np.append(0, np.cumsum(np.diff(edges) * pace))
        lengths = np.interp(self.ends, edges, elapsed) - np.interp(self.starts, edges, elapsed)
        return np.bincount(self.rows, lengths, len(self.counts)).clip(min=1e-300)

    def ageing(self, knots: Array, pace: Array) -> Ageing:
        """With a mean pace of 1 over the time watched."""
        time = self.time_by_piece(knots, np.ones(len(self.counts)))
        pace = (pace / np.average(pace, weights=time)).clip(min=SLOWEST_PACE)
        return Ageing(knots=knots.tolist(), pace=pace.tolist())


# Both shapes give each sequence a level of its own, so that only changes within sequences count.


def _free_shape(lives: _Lives, pieces: int) -> Ageing:
    """A pace for each piece, like a neuron's peristimulus time histogram."""
    knots = np.unique([0, *np.quantile(lives.events, np.arange(1, pieces) / pieces)])
    # A knot at the oldest age would give the events at that age a piece without time.
    knots = knots[knots < lives.ends.max()]
    counts = lives.counts_by_piece(knots)
    pace = np.ones(len(knots))
    for _ in range(ROUNDS):
        levels = lives.counts / lives.model_times(knots, pace)
        pace = (counts + 1) / (lives.time_by_piece(knots, np.minimum(levels, 1e100)) + 1)
    return lives.ageing(knots, pace)


def _power_law(lives: _Lives) -> Ageing:
    """(age + delay) ** power, as in the Crow-AMSAA model of wear and Omori's law of aftershocks.

    It goes on beyond the ages that were seen, up to four times the oldest.
    """
    oldest = lives.ends.max()
    knots = POWER_KNOTS * oldest
    middles = POWER_KNOTS + np.diff(POWER_KNOTS, append=POWER_KNOTS[-1]) / 2
    counts = lives.counts_by_piece(knots)

    def pace_at(point: Array) -> Array:
        power, log_delay = point
        return (middles + np.exp(log_delay)) ** power

    def loss(point: Array) -> float:
        pace = pace_at(point)
        log_times = np.log(lives.model_times(knots, pace))
        return float(lives.counts @ log_times - counts @ np.log(pace)) / len(lives.events)

    log_delays = (np.log(POWER_KNOTS[1]), 0)
    best = scipy.optimize.minimize(loss, [0, -4], method="L-BFGS-B", bounds=[POWERS, log_delays])
    return lives.ageing(knots, pace_at(best.x))


class _Shape(NamedTuple):
    name: str
    fit: Callable[[_Lives], Ageing]


_POWER_LAW = _Shape("a power of", _power_law)


def _sample(spans: Sequences) -> Sequences:
    return spans[batching.sample(spans.lengths, MOST_EVENTS)]


class _Waits(NamedTuple):
    """A sample of waits on a clock with ageing. The arrays are of the event that ended each, if any."""

    table: GapTable
    log_paces: Array
    ages: Array
    types: Array

    @classmethod
    def of(cls, spans: Sequences, ageing: Ageing) -> "_Waits":
        entries = ranges(spans.origins, spans.stops)
        starts = np.repeat(spans.times[spans.origins], spans.stops - spans.origins)
        clock = Clock(ageing=ageing).since(starts)
        times = spans.times.copy()
        times[entries] = clock.to_model(spans.times[entries])
        ages = np.zeros(len(times))
        ages[entries] = spans.times[entries] - starts
        table = GapTable.of(spans.on(clock, times)).sample()
        events = table.after + table.came
        log_paces = ageing.log_pace(torch.from_numpy(ages[events])).numpy()
        return cls(table, log_paces, ages[events], spans.types[events])


def _log_type_shares(learning: _Waits, scored: _Waits, knots: Array, num_types: int) -> Array:
    """Of each scored wait's type, among the events of its piece of the ages."""
    counts = np.zeros((len(knots), num_types + 1))
    pieces = np.searchsorted(knots[1:], learning.ages)
    np.add.at(counts, (pieces, learning.types), learning.table.came)
    counts += LEAST_EVENTS * (counts.sum(0) + 0.5) / counts.sum()
    shares = counts / counts.sum(1, keepdims=True)
    return np.log(shares[np.searchsorted(knots[1:], scored.ages), scored.types])


class _Scores(NamedTuple):
    """Log-likelihoods of each of a split's waits."""

    of_gaps: Array  # on the clock
    of_ages: Array  # what the event's age adds: the log pace, and the log share of its type
    origins: Array  # which tell each wait's sequence

    @property
    def total(self) -> Array:
        return self.of_gaps + self.of_ages

    def less(self, other: "_Scores") -> "_Scores":
        return _Scores(self.of_gaps - other.of_gaps, self.of_ages - other.of_ages, self.origins)


class _Verdict(NamedTuple):
    train: _Scores
    valid: _Scores


class _Judge(NamedTuple):
    """Scores a clock by a law of the gap alone, which explains bursts and endings without it.

    A response may be in one type alone, so the mix of types follows the pieces of a free shape.
    """

    train: Sequences
    valid: Sequences
    num_types: int
    can_end: bool

    def __call__(self, ageing: Ageing) -> _Verdict:
        train = _Waits.of(self.train, ageing)
        learning = train.table
        gaps = learning.lengths[learning.came]
        knots = np.unique([0, *np.quantile(gaps, GAP_LEVELS)]) * (1 - 1e-6)
        odds = PiecewiseFit(learning, knots).best_odds(self.num_types) if self.can_end else None

        def law_on(waits: GapTable) -> PiecewiseFit:
            log_odds = None if odds is None else odds[waits.kinds()]
            return PiecewiseFit(waits, knots, log_odds=log_odds)

        # The wait after an opening has rates of its own, since it cannot be part of a burst.
        first_rates = law_on(learning[learning.repeats == 0]).best_rates()
        later_rates = law_on(learning[learning.repeats > 0]).best_rates()
        is_free_shape = len(ageing.knots) <= max(PIECES)
        age_knots = np.array(ageing.knots if is_free_shape else [0.0])

        def scores(waits: _Waits) -> _Scores:
            table = waits.table
            law = law_on(table)
            as_first, as_later = map(law.log_likelihood, (first_rates, later_rates))
            of_types = _log_type_shares(train, waits, age_knots, self.num_types)
            return _Scores(
                of_gaps=np.where(table.repeats == 0, as_first, as_later),
                origins=table.after - table.repeats,
                of_ages=table.came * table.weights * (waits.log_paces + of_types),
            )

        return _Verdict(scores(train), scores(_Waits.of(self.valid, ageing)))


def _is_plainly_steady(train: Sequences, num_types: int) -> bool:
    """Whether the finest shape gains too little even on the events that it was fitted to."""
    ageing = _free_shape(_Lives.of(train), max(PIECES))
    waits = _Waits.of(train, ageing)
    by_age = _log_type_shares(waits, waits, np.array(ageing.knots), num_types)
    overall = _log_type_shares(waits, waits, np.zeros(1), num_types)
    return bool((waits.log_paces + by_age - overall)[waits.table.came].mean() < LEAST_GAIN)


def _is_clear(gains: _Scores, can_end: bool) -> bool:
    """The law of the gap takes up some of a true ageing, so sequences that agree on it suffice.

    Not so if they can end, which also makes events rarer with age.
    """
    overall = Gain.held_out(gains.total)
    if overall.is_clear or can_end:
        return overall.is_clear
    by_sequence = np.bincount(np.unique(gains.origins, return_inverse=True)[1], gains.of_ages)
    return overall.is_any and Gain.held_out(by_sequence.astype(np.float64)).is_clear


def _best_shape(train: Sequences, valid: Sequences, num_types: int) -> tuple[_Shape, bool]:
    """The shape that does best in validation, and whether it gains enough to be kept."""
    can_end = train.open_ended().any() and Silence.of(train, num_types).ending_odds is not None
    judge = _Judge(train, valid, num_types, bool(can_end))
    lives = _Lives.of(train)
    shapes = [_POWER_LAW] + [
        _Shape(f"{pieces} pieces of", partial(_free_shape, pieces=pieces))
        for pieces in PIECES
        if pieces * LEAST_EVENTS <= train.count
    ]
    verdicts = {shape: judge(shape.fit(lives)) for shape in shapes}
    best = max(shapes, key=lambda shape: verdicts[shape].valid.total.sum())
    # Only the power law tells of ages to come, so another shape must be clearly better.
    if not Gain.held_out(verdicts[best].valid.total - verdicts[_POWER_LAW].valid.total).is_clear:
        best = _POWER_LAW

    aged = verdicts[best]
    steady = judge(NO_AGEING)
    gains = aged.valid.less(steady.valid)
    events = valid.count
    if best is _POWER_LAW:  # two numbers learn no training data by heart
        gains = _Scores(*map(np.append, gains, aged.train.less(steady.train)))
        events += train.count
    return best, gains.of_ages.sum() > LEAST_GAIN * events and _is_clear(gains, judge.can_end)


def choose(data: EventData, pace: Pace, mode: str) -> Ageing:
    """The ageing on top of `pace`, for `mode`: on, off, or auto, which needs a clear gain."""
    whole = data.sequences
    if mode == "on" and not whole.opens:
        raise InputError("`ageing='on'` needs to know when each sequence began (`start_time`)")
    if mode == "on" and whole.terminal:
        raise InputError("`ageing='on'` cannot be learned from sequences with `terminal` events")
    if mode == "off" or not whole.opens or whole.terminal:
        return NO_AGEING
    timed = data.on_model_clock(pace)
    train = _sample(timed.splits["train"])
    valid = _sample(timed.splits["valid"])
    num_types = len(data.type_names)
    if not valid.count or not train.watched_gaps().any():
        return NO_AGEING  # too little to fit, as `fit` will say
    if mode == "auto" and _is_plainly_steady(train, num_types):
        return NO_AGEING
    shape, is_earned = _best_shape(train, valid, num_types)
    if mode == "auto" and not is_earned:
        return NO_AGEING
    notes.guess(f"ageing: the rate follows {shape.name} the time since the start (`ageing`)")
    return shape.fit(_Lives.of(_sample(timed.learned_from())))
