"""The model of Andersen and Gill: a sequence's rate is baseline(t) exp(x(t) . coefficients).

Cox's partial likelihood compares each event's x with that of all who were at risk then, so the
baseline is never needed. Tied events share a risk set, as in Breslow's method. Every sum over risk
sets is a running sum, so time and memory are linear in the number of stretches.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from python_models.data.sequences import Array
from python_models.evaluation.exposure import Exposure

MOST_STEPS = 60
MOST_HALVINGS = 30
NEGLIGIBLE_GAIN = 1e-11  # of the log-likelihood, for each event
COLLINEAR = 1e-8  # the share of a column's squares that is left, once earlier columns explain it
# Where the maximum lies at infinity, each of Newton's steps moves some log rate by 1 or more.
DIVERGING_STEP = 0.5


class RiskSets:
    """The edges of the stretches cut time into *cells*, within which the same ones are at risk."""

    def __init__(self, exposure: Exposure) -> None:
        edges = np.unique(np.append(exposure.starts, exposure.stops))
        last_edges, self.event_cells, self.events_by_cell = np.unique(
            np.searchsorted(edges, exposure.event_times), return_inverse=True, return_counts=True
        )
        cell_ends = edges[last_edges]  # of the cells that have events. No others matter
        self._first_cells = np.searchsorted(cell_ends, exposure.starts, side="right")
        self._stop_cells = np.searchsorted(cell_ends, exposure.stops, side="right")
        self.event_stretches = exposure.event_stretches
        self.events_by_stretch = np.bincount(self.event_stretches, minlength=len(exposure.owners))

    def sum_at_risk(self, of_stretches: Array) -> Array:
        """For each cell. It adds from the end, where few are at risk, to keep their digits."""
        size = len(self.events_by_cell) + 1
        leaving = np.bincount(self._stop_cells, of_stretches, size)
        entering = np.bincount(self._first_cells, of_stretches, size)
        return (leaving - entering)[:0:-1].cumsum()[::-1]

    def sum_over_cells(self, of_cells: Array) -> Array:
        """For each stretch."""
        running = np.append(0, of_cells.cumsum())
        return running[self._stop_cells] - running[self._first_cells]


class _Likelihood:
    """The partial likelihood and its derivatives, at some log rate of each stretch."""

    def __init__(self, sets: RiskSets, log_rates: Array) -> None:
        self.sets = sets
        log_rates = log_rates - log_rates.max()
        self.rates = np.exp(log_rates)
        self.total_rates = sets.sum_at_risk(self.rates)
        with np.errstate(all="ignore"):  # a step too far gives a value that is not finite
            of_risk_sets = sets.events_by_cell @ np.log(self.total_rates)
            self.value = sets.events_by_stretch @ log_rates - of_risk_sets
            self.baseline = sets.events_by_cell / self.total_rates
            self.expected = self.rates * sets.sum_over_cells(self.baseline)  # events, by stretch

    def mean_at_risk(self, column: Array) -> Array:
        """For each cell, weighted by the rates."""
        return self.sets.sum_at_risk(self.rates * column) / self.total_rates

    def expected_excess(self, column: Array) -> Array:
        """For each stretch: the column less its mean at risk, summed over the expected events."""
        means = self.sets.sum_over_cells(self.baseline * self.mean_at_risk(column))
        return self.expected * column - self.rates * means

    def gradient(self, design: scipy.sparse.csc_array) -> Array:
        return design.T @ (self.sets.events_by_stretch - self.expected)

    def information(self, design: scipy.sparse.csc_array) -> Array:
        """Minus the Hessian."""
        columns = (design[:, [n]].toarray()[:, 0] for n in range(design.shape[1]))
        return np.array([design.T @ self.expected_excess(column) for column in columns])


def identifiable(sets: RiskSets, design: scipy.sparse.csc_array) -> Array:
    """Which columns differ among those at risk together, beyond what earlier columns explain."""
    likelihood = _Likelihood(sets, np.zeros(design.shape[0]))
    unexplained = likelihood.information(design)
    squares = design.power(2).T @ likelihood.expected
    is_kept = np.zeros(len(squares), bool)
    for n, square in enumerate(squares):
        is_kept[n] = square > 0 and unexplained[n, n] > COLLINEAR * square
        if is_kept[n]:
            unexplained -= np.outer(unexplained[n], unexplained[n]) / unexplained[n, n]
    return is_kept


class Maximum(NamedTuple):
    coefficients: Array
    diverges: Array  # whether each would grow without end, as in a group without events
    has_converged: bool  # the likelihood, and so the other coefficients
    inverse_information: Array


def _uphill(
    design: scipy.sparse.csc_array, coefficients: Array, step: Array, here: _Likelihood
) -> tuple[Array, _Likelihood] | None:
    """The step's end, halved until the likelihood is higher there. None if it never is."""
    for halvings in range(MOST_HALVINGS):
        moved = coefficients + step / 2**halvings
        there = _Likelihood(here.sets, design @ moved)
        if there.value > here.value and np.isfinite(there.expected).all():
            return moved, there
    return None


def maximise(sets: RiskSets, design: scipy.sparse.csc_array) -> Maximum:
    """By Newton's method, for columns that are `identifiable`."""
    coefficients = np.zeros(design.shape[1])
    likelihood = _Likelihood(sets, design @ coefficients)
    for _ in range(MOST_STEPS):
        inverse_information = np.linalg.pinv(likelihood.information(design), 1e-15, hermitian=True)
        gradient = likelihood.gradient(design)
        step = inverse_information @ gradient
        has_converged = abs(float(gradient @ step)) < NEGLIGIBLE_GAIN * len(sets.event_cells)
        higher = None if has_converged else _uphill(design, coefficients, step, likelihood)
        if higher is None:
            break
        coefficients, likelihood = higher
    ranges = (design.max(axis=0) - design.min(axis=0)).toarray().ravel()
    diverges = np.abs(step) * ranges > DIVERGING_STEP
    return Maximum(coefficients, diverges, has_converged, inverse_information)


class Spread(NamedTuple):
    """Of each coefficient."""

    variances: Array  # robust ones: sequences are independent, but a sequence's events need not be
    sequences: Array  # how many it rests on, in effect

    def margins(self, level: float) -> Array:
        """Half the width of each interval. The sandwich is too small with few sequences, so it
        is corrected as the variance of a mean is, and goes with Student's t.
        """
        freedom = np.where(self.sequences > 1.5, self.sequences - 1, np.nan)
        errors = np.sqrt(self.variances * self.sequences / freedom)
        return scipy.special.stdtrit(freedom, (1 + level) / 2) * errors


def spread(
    sets: RiskSets, design: scipy.sparse.csc_array, maximum: Maximum, owners: Array
) -> Spread:
    """The sandwich of Lin and Wei, which adds up the square of each sequence's influence."""
    likelihood = _Likelihood(sets, design @ maximum.coefficients)
    variances = []
    sequences = []
    for direction in maximum.inverse_information:
        column = design @ direction
        means = likelihood.mean_at_risk(column)
        excess_of_events = column[sets.event_stretches] - means[sets.event_cells]
        excess = np.bincount(sets.event_stretches, excess_of_events, len(owners))
        expected_excess = likelihood.expected_excess(column)
        influences = np.bincount(owners, excess - expected_excess)
        variances.append(influences @ influences)
        # What each sequence would add to the variance, if its events were Poisson.
        shares = np.bincount(owners, expected_excess**2 / likelihood.expected.clip(min=1e-300))
        sequences.append(shares.sum() ** 2 / max(shares @ shares, 1e-300))
    return Spread(np.array(variances), np.array(sequences))
