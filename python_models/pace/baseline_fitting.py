"""Fits a `Baseline` by expectation-maximisation. What is hidden is each frailty, and who has left."""

import math
from typing import NamedTuple

import numpy as np
import scipy

from python_models.clock.effect import Effect
from python_models.data.sequences import Array, Sequences
from python_models.pace.baseline import (
    COUNT_KNOTS,
    FEWEST_SEQUENCES,
    Baseline,
    BaselineCounter,
    Counts,
    sampled_rows,
    total_before,
)
from python_models.pace.common_clock import watched_span

MOST_KNOTS = 20  # on a log scale, from a usual gap to the longest silence
KNOT_RATIO = 1.4
MOST_TYPES = 16  # that have rates of their own
AGE_KNOTS = (1 / 32, 1 / 8, 1 / 2)  # of the log's span
SHAPES = np.geomspace(0.1, 1000, 42)
FIRST_ODDS = 0.1
PRIOR_EVENTS = 1.0  # by which a type's rates are drawn towards those of all types
ROUNDS = 24


def _silence_knots(spans: Sequences, longest: float) -> list[float]:
    gaps = spans.gaps()
    *short, usual = np.quantile(gaps[gaps > 0], [0.1, 0.25, 0.4]) * (1 - 1e-6)
    count = min(math.ceil(math.log(longest / usual, KNOT_RATIO)), MOST_KNOTS)
    return np.unique(
        [*short, *np.geomspace(usual, longest, max(count, 1), endpoint=False)]
    ).tolist()


def _starting_baseline(spans: Sequences) -> Baseline:
    rate = spans.count / spans.gaps().sum()
    if len(spans) < FEWEST_SEQUENCES:
        return Baseline(rates=[[rate]])
    first, last = watched_span(spans)
    span = last - first
    knots = _silence_knots(spans, longest=span)
    type_counts = np.bincount(spans.types[spans.scored()])
    types = np.argsort(-type_counts, kind="stable")[: min(len(type_counts) - 1, MOST_TYPES)]
    return Baseline(
        rates=[[rate] * (len(knots) + 1)] * (len(types) + 1),
        knots=knots,
        types=types.tolist(),
        ending_odds=[[FIRST_ODDS / count for count in (1, *COUNT_KNOTS)]] * (len(types) + 1),
        age_knots=[share * span for share in AGE_KNOTS],
        lapse_rates=[FIRST_ODDS / (share * span) for share in (*AGE_KNOTS, 1)],
    )


class _Hidden(NamedTuple):
    """What is expected of each segment, given all of its sequence's events and its last silence."""

    present: Array  # the share of it for which the sequence has not left
    frailties: Array  # times that share
    ended: Array  # the chance that the sequence ended at the event before it
    lapsed: Array  # and that it lapsed within it
    of_sequences: Array  # [sequences]: their frailties


def _expectations(counter: BaselineCounter, usual: Array, last_waits: Array) -> _Hidden:
    """`last_waits` are the segments after each sequence's last event."""
    owners = counter.segments.owners
    own = owners[last_waits]
    is_final = np.diff(own, append=-1) != 0
    silences = counter.silences(usual, last_waits)
    totals = silences.total[is_final][own]
    shapes = counter.baseline.shape + counter.segments.repeats[last_waits]
    scales = counter.baseline.shape + total_before(usual, owners)[last_waits]
    spent = usual[last_waits]

    ended = silences.ended / totals
    lapsed = silences.lapsed_within / totals
    waiting = silences.waiting / totals * is_final

    def from_segment_on(if_lapsed: Array, if_waiting: Array) -> Array:
        """A sum over the ways to be there in a segment. One that lapses in it is there for half."""
        terms = if_lapsed + if_waiting
        return (np.bincount(own, terms)[own] - total_before(terms, own) - if_lapsed / 2).clip(min=0)

    if_lapsed = lapsed * shapes / (scales + spent / 2)
    if_waiting = waiting * shapes / (scales + spent)
    if_ended = ended * shapes / scales * (counter.segments.pieces[last_waits] == 0)
    of_sequences = np.bincount(own, if_ended + if_lapsed + if_waiting)

    hidden = _Hidden(
        present=np.ones(len(owners)),
        frailties=of_sequences[owners],
        ended=np.zeros(len(owners)),
        lapsed=np.zeros(len(owners)),
        of_sequences=of_sequences,
    )
    hidden.present[last_waits] = from_segment_on(lapsed, waiting)
    hidden.frailties[last_waits] = from_segment_on(if_lapsed, if_waiting)
    hidden.ended[last_waits] = ended
    hidden.lapsed[last_waits] = lapsed
    return hidden


def _summed(cells: Array, values: Array, like: list[float] | list[list[float]]) -> Array:
    return np.bincount(cells, values, np.size(like)).reshape(np.shape(like))


def _best_rates(counter: BaselineCounter, hidden: _Hidden, exposures: Array) -> Array:
    old = counter.baseline.rates
    actual = _summed(counter.cells.of_rates, counter.segments.came, old)
    time = _summed(counter.cells.of_rates, hidden.frailties * exposures, old)
    overall = actual.sum() / time.sum()
    by_piece = (actual.sum(0) + PRIOR_EVENTS) / (time.sum(0) + PRIOR_EVENTS / overall)
    rates = (actual + PRIOR_EVENTS) / (time + PRIOR_EVENTS / by_piece)
    return rates * hidden.of_sequences.mean()  # which would take many rounds to come to 1


def _best_shape(counter: BaselineCounter, hidden: _Hidden) -> float:
    """Of the Gamma law under which the sequences' counts are likeliest."""
    counts = np.bincount(counter.segments.owners, counter.segments.came)
    shape = counter.baseline.shape
    expected = ((shape + counts) / hidden.of_sequences - shape).clip(min=0)
    nearest = np.searchsorted(SHAPES, shape)
    shapes = SHAPES[max(nearest - 3, 0) : nearest + 4, None]
    terms = scipy.special.gammaln(shapes + counts) - scipy.special.gammaln(shapes)
    terms += shapes * np.log(shapes) - (shapes + counts) * np.log(shapes + expected)
    return float(shapes[terms.sum(1).argmax(), 0])


def _improved(counter: BaselineCounter, hidden: _Hidden, exposures: Array) -> Baseline:
    old = counter.baseline
    cells = counter.cells
    begins_wait = counter.segments.pieces == 0
    waits = _summed(cells.of_endings, begins_wait, old.ending_odds)
    ended = _summed(cells.of_endings, hidden.ended * begins_wait, old.ending_odds)
    lapsed = _summed(cells.of_lapses, hidden.lapsed, old.lapse_rates)
    time = _summed(cells.of_lapses, hidden.present * counter.time_watched, old.lapse_rates)
    fitted = {
        "rates": _best_rates(counter, hidden, exposures).tolist(),
        "shape": _best_shape(counter, hidden),
        "ending_odds": ((ended + 0.05) / (waits - ended + 0.5)).tolist(),
        "lapse_rates": (lapsed / np.maximum(time, 1e-300)).tolist(),
    }
    return old.model_copy(update=fitted)


class Fitted(NamedTuple):
    counter: BaselineCounter
    rates: Array  # that its segments are expected to have at a level of 1

    def counts(self, edges: Array | None = None) -> Counts:
        return self.counter.counts(self.rates, edges)


def _improve(counter: BaselineCounter, drifts: bool) -> Array:
    """Fits the counter's baseline, and returns the level of each period."""
    segments = counter.segments
    last_events = segments.after[np.diff(segments.owners, append=-1) != 0]
    last_waits = np.flatnonzero(segments.after == last_events[segments.owners])
    levels = np.ones(len(counter.edges) - 1)
    exposures = counter.exposures(levels)
    for _ in range(ROUNDS):
        hidden = _expectations(counter, counter.usual_rates() * exposures, last_waits)
        if drifts:
            actual, expected = counter.counts(counter.usual_rates() * hidden.frailties)
            levels = Counts(actual, expected * actual.sum() / expected.sum()).ratios()
            exposures = counter.exposures(levels)
        counter.baseline = _improved(counter, hidden, exposures)
    return levels


def fit_baseline(
    spans: Sequences, edges: Array, own_effects: tuple[Effect, ...], drifts: bool
) -> Fitted:
    """If the level `drifts`, each period between the `edges` has its own. Otherwise it is 1."""
    spans = spans[sampled_rows(spans)]
    counter = BaselineCounter(_starting_baseline(spans), spans, edges, own_effects)
    levels = _improve(counter, drifts) if counter.baseline.knots else np.ones(len(edges) - 1)
    rates = counter.expected_rates(levels)
    actual, expected = counter.counts(rates)
    scale = float((actual.sum() + 1e-9) / (expected.sum() + 1e-9))
    counter.baseline = counter.baseline.model_copy(update={"scale": scale})
    return Fitted(counter, rates * scale)
