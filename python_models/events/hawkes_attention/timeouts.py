"""Time-outs: after an event of one type and a fixed silence, another comes, such as a reminder.

On a steady clock, the knots at edges find them. Any other pace smears them, so they get windows on
the real clock, as cycles do.
"""

from typing import NamedTuple

import numpy as np
import scipy

from python_models.data import batching
from python_models.data.edges import LEAST_GAIN_PER_GAP, MOST_GAPS
from python_models.data.sequences import Array, Sequences, ranges
from python_models.data.statistics import EventStatistics
from python_models.events.hawkes_attention.cycles import Window
from python_models.gate import Gain

STEP = 1.01  # from one lag of the search's grid to the next
GRID = STEP ** np.arange(-700, 50)  # as shares of the longest wait
WIDTHS = (1, 2, 4, 8)  # of a window, in those steps
FLANK = 40  # steps on each side of a window, with whose rate its own is compared
LEAST_EVENTS = 8  # in a window
LEAST_RATIO = 8  # of its rate to that of its flanks
# One batch of many sequences shows no fixed wait, so a window's events must fall on several occasions.
LEAST_OCCASIONS = 5
LONGEST_OCCASION = 1 / 500  # of the log's span
MOST_PAIRS = 64  # of types, the commonest


class _Waits(NamedTuple):
    """After each of some events, in real time."""

    rows: Array  # of their sequences
    begins: Array
    lengths: Array
    after: Array  # the type of that event
    next_types: Array  # -1 for a last silence

    @classmethod
    def of(cls, spans: Sequences) -> "_Waits":
        events = ranges(spans.starts, spans.stops)
        rows = np.repeat(np.arange(len(spans)), spans.lengths)
        is_last = events == spans.stops[rows] - 1
        begins = spans.clock.of_rows(rows).to_real(spans.times[events])
        ends = np.where(
            is_last, spans.clock.to_real(spans.at_risk_until())[rows], np.roll(begins, -1)
        )
        types = spans.types[events]
        return cls(rows, begins, ends - begins, types, np.where(is_last, -1, np.roll(types, -1)))

    def following(self, kind: int) -> "_Waits":
        return _Waits._make(field[self.after == kind] for field in self)

    def commonest_pairs(self) -> list[list[int]]:
        came = self.next_types >= 0
        both = np.stack([self.after[came], self.next_types[came]], 1)
        pairs, counts = np.unique(both, axis=0, return_counts=True)
        return pairs[np.argsort(-counts, kind="stable")[:MOST_PAIRS]].tolist()

    def events_until(self, lags: Array, kind: int) -> Array:
        return np.searchsorted(np.sort(self.lengths[self.next_types == kind]), lags)

    def occasions(self, kind: int, start: float, stop: float) -> int:
        """On how many the events of a window fell. None lasts longer than the window."""
        ends = self.begins + self.lengths
        length = min(stop - start, LONGEST_OCCASION * (ends.max() - self.begins.min()))
        inside = (self.next_types == kind) & (start <= self.lengths) & (self.lengths < stop)
        return len(np.unique(ends[inside] // length))

    def real_time_until(self, lags: Array) -> Array:
        """Spent in all waits together."""
        lengths = np.sort(self.lengths)
        over = np.searchsorted(lengths, lags)
        return np.append(0, lengths.cumsum())[over] + (len(lengths) - over) * lags

    def model_time_until(self, lags: Array, spans: Sequences) -> Array:
        """The same on the model's clock, as far as it was watched. It is slow, so for a few lags."""
        clock = spans.clock.of_rows(self.rows)
        begins = clock.to_model(self.begins)
        ends = (clock.to_model(self.begins + self.lengths.clip(max=lag)) for lag in lags)
        return np.array([spans.time_watched(begins, end, self.rows).sum() for end in ends])


def _gains(events: Array, times: Array) -> Array:
    """In log-likelihood, of a higher rate within each window. It is 0 where that is no sharp peak.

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


def _candidates() -> Array:
    """[windows, 4]: the places in the grid that `_gains` needs."""
    starts = np.arange(FLANK, len(GRID) - FLANK - max(WIDTHS))[:, None]
    return np.concatenate([starts + np.array([-FLANK, 0, x, x + FLANK]) for x in WIDTHS])


class _Peak(NamedTuple):
    gain: float
    window: Window


def _peaks(
    waits: _Waits, kind: int, spans: Sequences, unit: float, least_gain: float
) -> list[_Peak]:
    """Of the rate of `kind` in waits that follow one type. The pace must not explain them."""
    lags = GRID * waits.lengths.max()
    events = waits.events_until(lags, kind)
    times = waits.real_time_until(lags)
    candidates = _candidates()
    gains = _gains(events[candidates], times[candidates])
    peaks = []
    while gains.max() > least_gain:
        best = candidates[gains.argmax()]
        _, start, stop, _ = best
        gains[(candidates[:, 1] < stop) & (candidates[:, 2] > start)] = 0
        if waits.occasions(kind, lags[start], lags[stop]) < LEAST_OCCASIONS:
            continue
        [gain] = _gains(events[None, best], waits.model_time_until(lags[best], spans)[None])
        if gain > least_gain and Gain.fitted(gain, tries=MOST_PAIRS * len(candidates)).is_clear:
            window = Window(
                type=kind,
                after=waits.after[0],
                start=lags[start] / unit,
                stop=lags[stop] / unit,
                rate=unit * (events[stop] - events[start]) / (times[stop] - times[start]),
            )
            peaks.append(_Peak(gain, window))
    return peaks


def find_timeouts(
    train: Sequences, statistics: EventStatistics, cycles: list[Window], most: int
) -> list[Window]:
    """The `most` that gain the most, of types that have no `cycles`. Most data has none."""
    if train.clock.is_steady:
        return []
    spans = train[batching.sample(train.lengths, MOST_GAPS)]
    waits = _Waits.of(spans)
    least_gain = LEAST_GAIN_PER_GAP * spans.count
    cyclic = {window.type for window in cycles}
    peaks = []
    for after, kind in waits.commonest_pairs():
        if kind not in cyclic:
            peaks += _peaks(waits.following(after), kind, spans, statistics.mean_gap, least_gain)
    peaks.sort(key=lambda peak: -peak.gain)
    return [peak.window for peak in peaks[:most]]
