"""Poisson regression with a normal prior, and the evidence for it."""

from typing import NamedTuple

import numpy as np
import scipy

from python_models.data.sequences import Array

MOST_STEPS = 50
SETTLED = 1e-6  # in log posterior


class Estimate(NamedTuple):
    coefficients: Array
    covariance: Array
    # The log of the counts' marginal likelihood, but for a constant. It is also the sum of the
    # log-likelihoods with which each cell is predicted from those before it, so a part that
    # raises it has gained on later time.
    evidence: float
    means: Array  # of the cells


class Regression(NamedTuple):
    """Counts in cells, whose log means are the log `exposures` plus `design` @ coefficients."""

    counts: Array
    exposures: Array
    design: "scipy.sparse.csr_array"  # [cells, coefficients]
    precision: Array  # of the prior, whose mean is 0
    groups: Array | None = None  # each has a free factor, so only differences within it count

    def _means(self, coefficients: Array) -> Array:
        means = self.exposures * np.exp((self.design @ coefficients).clip(-50, 50))
        if self.groups is None:
            return means
        factors = np.bincount(self.groups, self.counts) / np.bincount(self.groups, means)
        return means * factors[self.groups]

    def _log_posterior(self, coefficients: Array) -> float:
        means = self._means(coefficients)
        log_likelihood = scipy.special.xlogy(self.counts, means).sum() - means.sum()
        return float(log_likelihood - coefficients @ self.precision @ coefficients / 2)

    def summed_by_group(self, weights: Array) -> "scipy.sparse.csr_array":
        """[groups, coefficients]: the rows of the design, times these weights."""
        return (
            scipy.sparse.csr_array((weights, (self.groups, np.arange(len(weights))))) @ self.design
        )

    def _curvature(self, means: Array) -> Array:
        curvature = (self.design.T @ (self.design * means[:, None])).toarray() + self.precision
        if self.groups is None:
            return curvature
        totals = np.bincount(self.groups, means)
        by_group = self.summed_by_group(means / np.sqrt(totals)[self.groups])
        return curvature - (by_group.T @ by_group).toarray()

    def fit(self) -> Estimate:
        """By Newton's method, and Laplace's approximation."""
        coefficients = np.zeros(len(self.precision))
        score = self._log_posterior(coefficients)
        for _ in range(MOST_STEPS):
            means = self._means(coefficients)
            curvature = self._curvature(means)
            slope = self.design.T @ (self.counts - means) - self.precision @ coefficients
            step = np.linalg.solve(curvature, slope)
            if step @ slope < SETTLED:
                break
            while (moved := self._log_posterior(coefficients + step)) < score - SETTLED:
                step /= 2
            coefficients += step
            score = moved
        narrowing = np.linalg.slogdet(curvature)[1] - np.linalg.slogdet(self.precision)[1]
        return Estimate(coefficients, np.linalg.inv(curvature), score - narrowing / 2, means)
