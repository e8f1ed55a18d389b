"""The wait after each event, and a simple law of it, for models' first values and other choices."""

from dataclasses import dataclass, fields, replace

import numpy as np
import scipy

from python_models.data.sequences import Array, Sequences

MOST_WAITS = 30_000  # of each kind in a sample: gaps, and silences
ROUNDS = 100  # of expectation-maximisation
NO_END = -np.inf  # as log odds


@dataclass(frozen=True)
class Waits:
    """Every scored gap, and every silence until an end of observation."""

    after: Array  # the index of the event that the wait follows
    types: Array  # of that event
    repeats: Array  # how many events its sequence had before it
    ages: Array  # and how long before it the sequence began
    waited: Array  # how much of the wait lies before the scored time
    lengths: Array
    came: Array  # whether an event ended the wait
    weights: Array  # how many waits this one stands for

    @classmethod
    def of(cls, spans: Sequences, unit: float = 1.0) -> "Waits":
        """With times counted in `unit`s."""
        silent = np.flatnonzero(spans.open_ended() & (spans.lengths > 0))
        scored = spans.scored()
        span = np.append(np.repeat(np.arange(len(spans)), spans.stops - spans.firsts), silent)
        after = np.append(scored, spans.stops[silent]) - 1
        times = spans.times[after]
        until = np.append(spans.times[scored], [] if spans.ends is None else spans.ends[silent])
        begins = times if spans.begins is None else spans.begins[span]
        return cls(
            after=after,
            types=spans.types[after],
            repeats=after - spans.origins[span],
            ages=(times - spans.times[spans.origins[span]]) / unit,
            waited=np.maximum(begins - times, 0) / unit,
            lengths=np.maximum(until - times, 0) / unit,
            came=np.arange(len(after)) < len(scored),
            weights=np.ones(len(after)),
        )

    def __getitem__(self, rows: Array) -> "Waits":
        return Waits(*(getattr(self, field.name)[rows] for field in fields(self)))

    def sample(self) -> "Waits":
        """A bounded number of them, weighted to stand for all. It is the same on any clock."""
        rng = np.random.default_rng(0)
        chosen = []
        weights = []
        for came in (True, False):
            rows = np.flatnonzero(self.came == came)
            drawn = rng.permutation(rows)[:MOST_WAITS]
            chosen.append(drawn)
            weights.append(np.full(len(drawn), len(rows) / max(len(drawn), 1)))
        return replace(self[np.concatenate(chosen)], weights=np.concatenate(weights))

    def kinds(self) -> Array:
        """`2 * type` after a sequence's first event, and `2 * type + 1` after a later one."""
        return 2 * self.types.astype(np.int64) + (self.repeats > 0)


def _exposure(knots: Array, lengths: Array) -> Array:
    return np.clip(lengths[:, None] - knots, 0, np.diff(knots, append=np.inf))


class PiecewiseFit:
    """A sequence ends at an event with some odds. If not, the next comes at rates[piece] x base.

    `knots` [P] are the pieces' left edges, and `base` [waits, P] is 1 unless it is given.
    """

    def __init__(self, waits: Waits, knots: Array, base: Array | None = None) -> None:
        base = np.ones((len(waits.came), len(knots))) if base is None else base
        self.waits = waits
        self.pieces = np.searchsorted(knots, waits.lengths, side="right") - 1
        self.log_base = np.log(base[np.arange(len(base)), self.pieces])
        self.spent = base * _exposure(knots, waits.lengths)
        self.spent_before = base * _exposure(knots, waits.waited)
        self.counts = np.bincount(self.pieces, waits.came * waits.weights, len(knots))

    def log_likelihood(self, rates: Array, log_odds: Array | float = NO_END) -> Array:
        """Of each wait, times its weight."""
        hazard = self.spent @ rates
        event = np.log(rates[self.pieces]) + self.log_base - hazard
        silence = np.logaddexp(log_odds, -hazard)
        given = np.logaddexp(log_odds, -self.spent_before @ rates)
        return (np.where(self.waits.came, event, silence) - given) * self.waits.weights

    def _ended(self, rates: Array, log_odds: Array | float) -> Array:
        """The chance that each wait's sequence is over."""
        return np.where(self.waits.came, 0, scipy.special.expit(log_odds + self.spent @ rates))

    def _rates(self, ended: Array) -> Array:
        spent = (self.waits.weights * (1 - ended)) @ self.spent
        # A piece without events keeps the mean rate, until its time says otherwise.
        mean = (self.counts.sum() + 0.5) / max(spent.sum(), 1e-12)
        prior = np.where(self.counts > 0, 0.5 / (self.counts + 0.5) * spent, 0.5 / mean)
        return (self.counts + 0.5) / np.maximum(spent + prior, 1e-12)

    def best_rates(self, log_odds: Array | float = NO_END) -> Array:
        """[P], given the odds of ending."""
        rates = self._rates(~self.waits.came * scipy.special.expit(log_odds))
        if np.isfinite(log_odds).any():
            for _ in range(ROUNDS):
                rates = self._rates(self._ended(rates, log_odds))
        return rates

    def best_odds(self, num_types: int) -> Array:
        """The log odds of ending after each of `Waits.kinds`, the unknown type included."""
        kinds = self.waits.kinds()
        weights = self.waits.weights
        seen = np.bincount(kinds, weights, 2 * num_types + 2)
        ended = 0.5 * ~self.waits.came
        for _ in range(ROUNDS):
            counts = np.bincount(kinds, weights * ended, len(seen))
            overall_share = counts.sum() / seen.sum()
            log_odds = scipy.special.logit((counts + 0.1 * overall_share) / (seen + 0.1)).clip(
                -14, 14
            )
            ended = self._ended(self._rates(ended), log_odds[kinds])
        return log_odds
