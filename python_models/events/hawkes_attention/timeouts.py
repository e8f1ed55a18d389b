"""Time-outs: after an event of one type and a fixed silence, another comes, such as a reminder.

On a steady clock, the knots at edges find them. Any other pace smears or moves them, also one that
comes only after the fit. So they get windows on the real clock, as cycles do.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from python_models.data.edges import LEAST_GAIN_PER_GAP, MOST_GAPS, GapsSoFar, grain_of
from python_models.data.sequences import Array, Sequences, ranges
from python_models.data.statistics import EventStatistics
from python_models.events.hawkes_attention.cycles import Window
from python_models.gate import Gain

STEP = 1.01  # from one lag of the search's grid to the next
GRID = STEP ** (np.arange(-1400, 80) + 0.5)  # as shares of the longest wait, which is between two
WIDTHS = (1, 2, 4, 8, 16, 32)  # of a window, in those steps
WIDEST_SHARP = 8  # a wider window must be no wider than the blur of a coarse clock
BLURRED_TICKS = 2.5  # both ends of a wait lie anywhere in their ticks
FLANK = 40  # steps on each side of a window, with whose rate its own is compared
LEAST_EVENTS = 8  # in a window
LEAST_RATIO = 8  # of its rate to that of its flanks
# One batch of many sequences shows no fixed wait, so a window's events must fall on several occasions.
LEAST_OCCASIONS = 5
LONGEST_OCCASION = 1 / 500  # of the log's span
MOST_PAIRS = 64  # of types, the commonest
MARGIN = 1e-3  # of its lag: how long before its earliest event a window opens
SURE_MASS = 6.0  # the integral of the rate over a window that no wait has outlasted


class _Waits(NamedTuple):
    """The wait after each of some events, in real time."""

    events: Array  # their indices in the sequences' arrays
    rows: Array  # of their spans
    begins: Array
    lengths: Array
    after: Array  # the type of that event
    next_types: Array  # -1 for a last silence

    @classmethod
    def sampled(cls, spans: Sequences) -> "_Waits":
        count = spans.lengths.sum()
        return cls.of(spans, chosen=np.random.default_rng(0).permutation(count)[:MOST_GAPS])

    @classmethod
    def of(cls, spans: Sequences, chosen: Array | slice = slice(None)) -> "_Waits":
        events = ranges(spans.starts, spans.stops)[chosen]
        rows = np.repeat(np.arange(len(spans)), spans.lengths)[chosen]
        is_last = events == spans.stops[rows] - 1
        following = np.where(is_last, events, events + 1)
        ends = np.where(is_last, spans.at_risk_until()[rows], spans.times[following])
        clock = spans.clock.of_rows(rows)
        begins = clock.to_real(spans.times[events])
        lengths = (clock.to_real(ends) - begins).clip(min=0)
        next_types = np.where(is_last, -1, spans.types[following])
        return cls(events, rows, begins, lengths, spans.types[events], next_types)

    @property
    def came(self) -> Array:
        return self.next_types >= 0

    def following(self, after: int) -> "_Waits":
        return _Waits._make(field[self.after == after] for field in self)

    def commonest_pairs(self) -> list[list[int]]:
        both = np.stack([self.after, self.next_types], 1)[self.came]
        pairs, counts = np.unique(both, axis=0, return_counts=True)
        return pairs[np.argsort(-counts, kind="stable")[:MOST_PAIRS]].tolist()

    def ended_within(self, kind: int, start: float, stop: float) -> Array:
        return (self.next_types == kind) & (start <= self.lengths) & (self.lengths < stop)

    def occasions(self, kind: int, start: float, stop: float) -> int:
        """In how many stretches of time, none longer than the window, its events fell."""
        ends = self.begins + self.lengths
        length = min(stop - start, LONGEST_OCCASION * (ends.max() - self.begins.min()))
        return len(np.unique(ends[self.ended_within(kind, start, stop)] // length))

    def events_until(self, lags: Array, kind: int) -> Array:
        return np.searchsorted(np.sort(self.lengths[self.next_types == kind]), lags)

    def real_time_until(self, lags: Array) -> Array:
        """The time spent in all waits together, up to each lag."""
        return GapsSoFar.of(np.sort(self.lengths), lags).spent

    def model_time_until(self, lags: Array, spans: Sequences) -> Array:
        """The same on the model's clock, as far as it was watched. It is slow, so ask for few lags."""
        clock = spans.clock.of_rows(self.rows)
        begins = clock.to_model(self.begins)
        ends = (clock.to_model(self.begins + self.lengths.clip(max=lag)) for lag in lags)
        return np.array([spans.time_watched(begins, end, self.rows).sum() for end in ends])


def _gains(events: Array, times: Array) -> Array:
    """The gain in log-likelihood from a higher rate within each window, or 0 if that is no sharp peak.

    `events` and `times` [windows, 4] are those until the start of the first flank, of the window, and
    of the second flank, and until the end of that.
    """
    inside = events[:, 2] - events[:, 1]
    total = events[:, 3] - events[:, 0]
    share = (times[:, 2] - times[:, 1]) / np.maximum(times[:, 3] - times[:, 0], 1e-300)
    share = share.clip(1e-9, 1 - 1e-9)
    is_peak = inside * (1 - share) >= LEAST_RATIO * (total - inside) * share
    gains = scipy.special.rel_entr(inside, total * share)
    gains += scipy.special.rel_entr(total - inside, total * (1 - share))
    return np.where(is_peak & (inside >= LEAST_EVENTS), gains, 0)


class _Peak(NamedTuple):
    gain: float
    window: Window


class _Search(NamedTuple):
    spans: Sequences
    unit: float  # the mean gap
    grain: float  # the step to which stamps are rounded, unless they are spread within a tick
    least_gain: float

    def _candidates(self, lags: Array) -> Array:
        """[windows, 4]: the places among the `lags` that `_gains` needs."""
        starts = np.arange(FLANK, len(lags) - FLANK - max(WIDTHS))[:, None]
        places = np.concatenate(
            [starts + np.array([-FLANK, 0, width, width + FLANK]) for width in WIDTHS]
        )
        lengths = lags[places[:, 2]] - lags[places[:, 1]]
        blur = 0 if self.spans.tick is None else BLURRED_TICKS * self.spans.tick.size
        is_sharp = (places[:, 2] - places[:, 1] <= WIDEST_SHARP) | (lengths <= blur)
        return places[is_sharp & (lengths >= max(self.grain, blur / 2))]

    def _window(self, waits: _Waits, kind: int, start: float, stop: float) -> Window:
        """It opens just before its earliest event, so that its rate does not depend on the grid."""
        lengths = waits.lengths[waits.ended_within(kind, start, stop)]
        start = lengths.min() - max(MARGIN * start, self.grain / 2)
        rate = len(lengths) / np.ptp(waits.real_time_until(np.array([start, stop])))
        is_sure = waits.lengths.max() < stop and rate * (stop - start) > 1
        if is_sure:
            stop = max(stop, start + SURE_MASS / rate)
        return Window(
            type=kind,
            after=waits.after[0],
            start=start / self.unit,
            stop=stop / self.unit,
            rate=rate * self.unit,
        )

    def peaks(self, waits: _Waits, kind: int) -> list[_Peak]:
        """The peaks in the rate of `kind`, in waits after one type, that the pace does not explain."""
        lags = GRID * waits.lengths.max()
        events = waits.events_until(lags, kind)
        candidates = self._candidates(lags)
        gains = _gains(events[candidates], waits.real_time_until(lags)[candidates])
        peaks = []
        while gains.max(initial=0) > self.least_gain:
            best = candidates[gains.argmax()]
            gains[(candidates[:, 1] < best[2]) & (candidates[:, 2] > best[1])] = 0
            _, start, stop, _ = lags[best]
            if waits.occasions(kind, start, stop) < LEAST_OCCASIONS:
                continue
            [gain] = _gains(
                events[None, best], waits.model_time_until(lags[best], self.spans)[None]
            )
            is_clear = Gain.fitted(gain, tries=MOST_PAIRS * len(candidates)).is_clear
            if is_clear and gain > self.least_gain:
                peaks.append(_Peak(gain, self._window(waits, kind, start, stop)))
        return peaks


def _grain(waits: _Waits) -> float:
    """The piles of gaps that a clock's rounding makes are no time-outs."""
    gaps = np.sort(waits.lengths[waits.came])
    rounding = 16 * np.spacing(np.abs(waits.begins).max())  # on the way to model time and back
    return max(grain_of(gaps, resolution=0), rounding)


def find_timeouts(
    train: Sequences, statistics: EventStatistics, cycles: list[Window], most: int
) -> list[Window]:
    """The `most` that gain the most. Most data has none.

    A type that has `cycles` gets none, since those windows would have its events already.
    """
    may_get_a_level = train.ends is not None or len(train) == 1
    if not most or (train.clock.is_steady and not may_get_a_level):
        return []
    waits = _Waits.sampled(train)
    search = _Search(
        train, statistics.mean_gap, _grain(waits), LEAST_GAIN_PER_GAP * waits.came.sum()
    )
    cyclic = {window.type for window in cycles}
    peaks = []
    for after, kind in waits.commonest_pairs():
        if kind not in cyclic:
            peaks += search.peaks(waits.following(after), kind)
    peaks.sort(key=lambda peak: -peak.gain)
    return [peak.window for peak in peaks[:most]]


def censored_at_timeouts(train: Sequences, windows: list[Window], unit: float) -> Sequences:
    """The spans, cut so that a wait which a time-out ended is a silence.

    The rest of the law starts from these, or it would expect those events a second time.
    """
    timeouts = [window for window in windows if window.after is not None]
    if not timeouts:
        return train
    waits = _Waits.of(train)
    has_timed_out = np.zeros(len(waits.events), bool)
    for window in timeouts:
        is_inside = waits.ended_within(window.type, window.start * unit, window.stop * unit)
        has_timed_out |= is_inside & (waits.after == window.after)
    cuts = waits.events[has_timed_out] + 1
    rows = np.append(np.arange(len(train)), waits.rows[has_timed_out])
    starts = np.append(train.starts, cuts)
    order = np.lexsort([starts, rows])
    spans = train[rows[order]]
    starts = starts[order]
    is_last = np.diff(rows[order], append=-1) != 0
    stops = np.where(is_last, spans.stops, np.roll(starts, -1))
    own_ends = np.nan if spans.ends is None else spans.ends
    return replace(
        spans,
        starts=starts,
        firsts=np.maximum(spans.firsts, starts + 1).clip(max=stops),
        stops=stops,
        ends=np.where(is_last, own_ends, spans.times[np.where(is_last, 0, stops)]),
    )
