"""A simple law of the gap, for models' starting values and for the choice of their parts."""

import numpy as np
import scipy
import torch

from python_models import censoring
from python_models.data.events.gap_table import GapTable
from python_models.data.sequences import Array

ROUNDS = 100  # of expectation-maximisation
MOST_LOG_ODDS = 14


def _exposure(knots: Array, lengths: Array) -> Array:
    return np.clip(lengths[:, None] - knots, 0, np.diff(knots, append=np.inf))


class PiecewiseFit:
    """A sequence ends at an event with some odds. If not, the next comes at rates[piece] x base.

    `knots` [P] are the pieces' left edges. `base` [gaps, P] is 1 unless it is given, and without
    `log_odds` [gaps] no sequence ends.
    """

    def __init__(
        self,
        gaps: GapTable,
        knots: Array,
        base: Array | None = None,
        log_odds: Array | None = None,
    ) -> None:
        base = np.ones((len(gaps.came), len(knots))) if base is None else base
        self.gaps = gaps
        self.log_odds = log_odds
        self.pieces = np.searchsorted(knots, gaps.lengths, side="right") - 1
        self.log_base = np.log(base[np.arange(len(base)), self.pieces])
        self.spent = base * _exposure(knots, gaps.lengths)
        self.spent_before = base * _exposure(knots, gaps.waited)
        self.counts = np.bincount(self.pieces, gaps.came * gaps.weights, len(knots))

    def log_likelihood(self, rates: Array) -> Array:
        """Of each gap, times its weight."""
        terms = censoring.log_likelihood(
            came=torch.from_numpy(self.gaps.came),
            log_rate=torch.from_numpy(np.log(rates[self.pieces]) + self.log_base),
            hazard=torch.from_numpy(self.spent @ rates),
            hazard_before_entry=torch.from_numpy(self.spent_before @ rates),
            log_odds=None if self.log_odds is None else torch.from_numpy(self.log_odds),
        )
        return terms.numpy() * self.gaps.weights

    def _ended(self, rates: Array, log_odds: Array) -> Array:
        """The chance that each gap's sequence is over."""
        after_silence = censoring.log_odds_after_silence(self.spent @ rates, log_odds)
        return np.where(self.gaps.came, 0, scipy.special.expit(after_silence))

    def _rates(self, ended: Array | float) -> Array:
        spent = (self.gaps.weights * (1 - ended)) @ self.spent
        # A piece without events keeps the mean rate, until its time says otherwise.
        mean = (self.counts.sum() + 0.5) / max(spent.sum(), 1e-12)
        prior = np.where(self.counts > 0, 0.5 / (self.counts + 0.5) * spent, 0.5 / mean)
        return (self.counts + 0.5) / np.maximum(spent + prior, 1e-12)

    def best_rates(self) -> Array:
        """[P], given the odds of ending."""
        if self.log_odds is None:
            return self._rates(ended=0)
        rates = self._rates(~self.gaps.came * scipy.special.expit(self.log_odds))
        for _ in range(ROUNDS):
            rates = self._rates(self._ended(rates, self.log_odds))
        return rates

    def best_odds(self, num_types: int) -> Array:
        """The log odds of ending after each of `GapTable.kinds`, the unknown type included."""
        kinds = self.gaps.kinds()
        weights = self.gaps.weights
        seen = np.bincount(kinds, weights, 2 * num_types + 2)
        ended = 0.5 * ~self.gaps.came
        for _ in range(ROUNDS):
            counts = np.bincount(kinds, weights * ended, len(seen))
            overall_share = counts.sum() / seen.sum()
            shares = (counts + 0.1 * overall_share) / (seen + 0.1)
            log_odds = scipy.special.logit(shares).clip(-MOST_LOG_ODDS, MOST_LOG_ODDS)
            ended = self._ended(self._rates(ended), log_odds[kinds])
        return log_odds
