"""The level: actual over expected events, filtered period by period.

Its log is walk + shock. From one period to the next, each with normal noise:

    walk += slope;  slope *= damping;  shock *= persistence

How much each moves is not known, so a grid of *candidates* is filtered at once, and each is weighed
by how well it predicted the counts so far. The filter is Kalman's, with the update of a dynamic GLM
for counts (West, Harrison and Migon, 1985). The state is the log of the level's mean, so that doubt
about the far future does not inflate an expected total.
"""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from python_models.data.sequences import Array
from python_models.gate import Gain
from python_models.pace.baseline import Counts

# Standard deviations of the log level. The first two are over the span of the training data.
WALKS = (0, 0.05, 0.12, 0.3, 0.7, 1.6, 4)
SLOPES = (0.4, 1.5, 6)
SHOCKS = (0, 0.04, 0.08, 0.16, 0.32, 0.64, 1.2)
SLOPE_MEMORIES = (0.1, 4)  # in those spans
SHOCK_PERSISTENCES = (0, 0.6, 0.92)  # from one period to the next
BRIEF = 0.6  # a shock that fades this fast is no drift but a burst, which models explain
FORGETTING = 0.015  # of the drifting candidates' record in a period, as a log's nature may change
FIRST_VARIANCE = 0.1
FIRST_EVENTS = 20  # from which a drifting level starts
LARGEST_ERROR = 2.0  # of the gain from drift. So a jump, which gains in few periods, is clear too
PRIOR_LOG_ODDS = -1.5  # of a drift. Higher ones would widen the intervals of steady logs too much
TRAINING_MEMORY = 0.1  # in spans of the training data
LARGE_LOSS = 0.05  # in log-likelihood, for each event
WIDEST = 1.5  # the most that a path's log may spread, in standard deviations
WALK, SLOPE, SHOCK = range(3)  # the parts of a state


def _log_sum(logs: Array) -> float:
    """The log of the sum of exponentials. `np.logaddexp.reduce` is too slow to call in every period."""
    largest = logs.max()
    return largest + np.log(np.exp(logs - largest).sum())


def _by_family(log_weights: Array, drifts: Array) -> tuple[float, float]:
    """The logs of the summed weights of the candidates that drift, and of the others."""
    return _log_sum(log_weights[drifts]), _log_sum(log_weights[~drifts])


def _of_log_level(states: Array) -> Array:
    """[3, ...] -> [...]: the log level is the walk plus the shock."""
    return states[WALK] + states[SHOCK]


def _diagonal(variances: Array) -> Array:
    """[3, A] -> [3, 3, A]"""
    return np.eye(3)[..., None] * variances


class Candidates(NamedTuple):
    """[A] ways in which the level may move."""

    kept: Array  # [3, A]: the share of each part that a period leaves
    noises: Array  # [3, A]: the variances that a period adds
    first_variances: Array  # [3, A]
    drifts: Array  # [A]: false if it has only brief shocks around a constant
    log_priors: Array  # among those that drift, and among the others

    @classmethod
    def over(cls, span: int) -> "Candidates":
        """For training data of this many periods."""
        slopes = [(0, 1), *itertools.product(SLOPES, SLOPE_MEMORIES)]
        shocks = [(0, 0), *itertools.product(SHOCKS[1:], SHOCK_PERSISTENCES)]
        grid = [(walk, *x, *y) for walk, x, y in itertools.product(WALKS, slopes, shocks)]
        walk, slope, memory, shock, persistence = np.transpose(grid)
        damping = np.exp(-1 / (memory * span))
        kept = np.stack([np.ones(len(grid)), damping, persistence])
        variances = np.stack([np.full(len(grid), FIRST_VARIANCE), (slope / span) ** 2, shock**2])
        noises = variances * (1 - kept**2)
        noises[WALK] = walk**2 / span
        # That there is no slope, or no shock, is as likely as that there is one.
        log_priors = (slope == 0) * np.log(len(slopes) - 1) + (shock == 0) * np.log(len(shocks) - 1)
        drifts = (walk > 0) | (slope > 0) | (persistence > BRIEF)
        log_priors -= np.where(drifts, *_by_family(log_priors, drifts))
        return cls(kept, noises, variances, drifts, log_priors)

    def of(self, chosen: Array) -> "Candidates":
        return Candidates._make(field[..., chosen] for field in self)

    def carried(self, states: Array) -> Array:
        """[..., 3, A], one period later and without noise."""
        later = states * self.kept
        later[..., WALK, :] += states[..., SLOPE, :]
        return later


class LevelState(NamedTuple):
    """What each candidate says of [walk, slope, shock]."""

    means: Array  # [3, A]
    covariances: Array  # [3, 3, A]

    def advanced(self, candidates: Candidates) -> "LevelState":
        """One period later."""
        covariances = candidates.carried(candidates.carried(self.covariances).swapaxes(0, 1))
        return LevelState(
            candidates.carried(self.means), covariances + _diagonal(candidates.noises)
        )

    @property
    def log_levels(self) -> Array:
        return _of_log_level(self.means)

    @property
    def variances(self) -> Array:
        """Of the log level."""
        return _of_log_level(_of_log_level(self.covariances))

    def updated(self, actual: float, expected: float) -> tuple["LevelState", Array]:
        """Given one period's counts; and their log-likelihood [A], but for a constant.

        The level is taken as Gamma, so the count is negative binomial. The state then follows the
        change in the mean and the variance of the level's log.
        """
        variances = self.variances
        shapes = 1 / variances + 0.5  # of the Gamma law whose log has that variance
        log_means = np.log(expected) + self.log_levels.clip(-30, 30)
        log_growth = np.log1p(np.exp(log_means) / shapes)
        log_likelihoods = scipy.special.gammaln(shapes + actual) - scipy.special.gammaln(shapes)
        log_likelihoods += actual * (log_means - np.log(shapes)) - (shapes + actual) * log_growth
        moves = scipy.special.digamma(shapes + actual) - scipy.special.digamma(shapes) - log_growth
        narrowing = variances - 1 / (shapes + actual - 0.5)
        gains = _of_log_level(self.covariances) / variances
        covariances = self.covariances - gains[:, None] * (gains * narrowing)
        return LevelState(self.means + gains * moves, covariances), log_likelihoods


@dataclass(frozen=True)
class LevelForecast:
    """What is known of the level in the current period, and so in those to come."""

    candidates: Candidates
    state: LevelState
    weights: Array  # [A], with a sum of 1

    def log_levels(self, periods: int) -> Array:
        """[periods]: the forecast for the current period and the following ones."""
        means = self.state.means
        forecasts = []
        for _ in range(periods):
            forecasts.append(self.weights @ _of_log_level(means))
            means = self.candidates.carried(means)
        return np.array(forecasts)

    def paths(self, forecasts: Array, samples: int, rng: np.random.Generator) -> Array:
        """[periods, samples]: drawn levels, over those whose logs are the `forecasts` [periods]."""
        chosen = rng.choice(len(self.weights), samples, p=self.weights)
        candidates = self.candidates.of(chosen)
        state = LevelState._make(field[..., chosen] for field in self.state)
        roots = np.linalg.cholesky(state.covariances.T + 1e-14 * np.eye(3))
        errors = np.einsum("aij,aj->ia", roots, rng.standard_normal((samples, 3)))
        paths = []
        for forecast in forecasts:
            offsets = state.log_levels - forecast
            narrowing = np.minimum(WIDEST / np.sqrt(state.variances + offsets**2), 1)
            logs = (
                narrowing * (offsets + _of_log_level(errors)) - narrowing**2 * state.variances / 2
            )
            paths.append(np.exp(logs))
            state = state.advanced(candidates)
            errors = candidates.carried(errors)
            errors += np.sqrt(candidates.noises) * rng.standard_normal((samples, 3)).T
        return np.array(paths)


class Filtered(NamedTuple):
    log_levels: Array  # [periods]: as the candidates with drift predicted each from those before
    shows_drift: bool
    with_drift: LevelForecast
    without_drift: LevelForecast
    either_way: LevelForecast


def _mean_log_level(counts: Counts) -> float:
    return float(np.log((counts.actual.sum() + 0.5) / (counts.expected.sum() + 0.5)))


def _first_periods(counts: Counts) -> slice:
    return slice(int(np.searchsorted(counts.actual.cumsum(), FIRST_EVENTS)) + 1)


def _first_state(candidates: Candidates, counts: Counts) -> LevelState:
    """A level that drifts starts at that of the first events, and a constant one at that of all."""
    early = counts.of(_first_periods(counts))
    means = np.zeros_like(candidates.kept)
    means[WALK] = np.where(candidates.drifts, _mean_log_level(early), _mean_log_level(counts))
    return LevelState(means, _diagonal(candidates.first_variances))


def _is_far_worse(log_levels: Array, constant: float, counts: Counts) -> bool:
    """Than a constant log level, as the means of Poisson counts."""
    more_expected = counts.expected @ (np.exp(log_levels) - np.exp(constant))
    loss = more_expected - counts.actual @ (log_levels - constant)
    return bool(loss > LARGE_LOSS * counts.actual.sum())


def _weighed(gains: Array, span: int) -> Array:
    """What was fitted to the first `span` periods makes them look steady, so later ones outweigh that."""
    if gains[:span].sum() > 0:
        return gains
    fading = np.exp(-len(gains[span:]) / (TRAINING_MEMORY * span))
    return np.append(fading * gains[:span], gains[span:])


class _Weights:
    """How much each candidate counts within its family: those that drift, or the others."""

    def __init__(self, candidates: Candidates) -> None:
        self.drifts = candidates.drifts
        self.log_priors = candidates.log_priors
        self.logs = self.log_priors.copy()  # by their whole record, which judges the families
        self.recent_logs = self.log_priors[self.drifts]  # by which those that drift forecast
        self.is_after_fit = False

    def end_training(self) -> None:
        """A steady past does not rule out a change, so the drifting ones half start again.

        The steady ones stay as they are from now on, since larger shocks would excuse a leap.
        """
        mixed = np.logaddexp(self.logs, self.log_priors) - np.log(2)
        self.logs[self.drifts] = mixed[self.drifts]
        self.is_after_fit = True

    def update(self, log_likelihoods: Array) -> float:
        """Returns what the drifting family has gained over the other."""
        drifts = self.drifts
        with_drift, without = _by_family(self.logs + log_likelihoods, drifts)
        learns = drifts | (not self.is_after_fit)
        self.logs += learns * (log_likelihoods - np.where(drifts, with_drift, without))
        self.recent_logs += FORGETTING * (self.log_priors[drifts] - self.recent_logs)
        self.recent_logs += log_likelihoods[drifts]
        return with_drift - without

    def mean_with_drift(self, values: Array) -> float:
        """Of a value [A] of each candidate."""
        weights = np.exp(self.recent_logs - _log_sum(self.recent_logs))
        return float(weights @ values[self.drifts])

    def of_all(self, chance_of_drift: float) -> Array:
        weights = np.exp(self.logs) * (1 - chance_of_drift)
        weights[self.drifts] = scipy.special.softmax(self.recent_logs) * chance_of_drift
        return weights / weights.sum()


def filter_level(counts: Counts, span: int) -> Filtered:
    """Over the periods of `counts`, of which the first `span` are the training data's."""
    candidates = Candidates.over(span)
    training = counts.of(slice(span))
    state = _first_state(candidates, training)
    first_scored = _first_periods(training).stop  # the state has started from those before
    weights = _Weights(candidates)
    log_levels = []
    gains = np.zeros(len(counts.actual))
    for period, (actual, expected) in enumerate(zip(*counts, strict=True)):
        if period == span:
            weights.end_training()
        state = state.advanced(candidates) if period else state
        log_levels.append(weights.mean_with_drift(state.log_levels))
        if expected < 1e-9:  # nobody was watched
            continue
        state, log_likelihoods = state.updated(actual, expected)
        if period >= first_scored:
            gains[period] = weights.update(log_likelihoods)

    def forecast(chance_of_drift: float) -> LevelForecast:
        return LevelForecast(candidates, state, weights.of_all(chance_of_drift))

    predicted = np.array(log_levels)
    # Counts that are wilder than any shock favour a drift too, though it predicts them badly.
    scored = slice(first_scored, None)
    predicts = not _is_far_worse(predicted[scored], _mean_log_level(training), counts.of(scored))
    # Each period was predicted from the time before it, so it is held out.
    gains = _weighed(gains, span)
    shows_drift = predicts and Gain.held_out(gains, LARGEST_ERROR).is_clear
    log_odds = PRIOR_LOG_ODDS + gains.sum()
    either_way = forecast(scipy.special.expit(log_odds) if predicts else 0)
    return Filtered(predicted, shows_drift, forecast(1), forecast(0), either_way)
