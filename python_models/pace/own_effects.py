"""The effects of covariates that differ between sequences, such as a promotion.

Each sequence is compared with itself at other times, and each period and each age has a factor of its
own. So a promotion is not credited with going to good customers, in a good month, or to new ones. Only
the time from a sequence's first event to its last counts, as it cannot have left by then.
"""

import math

import numpy as np
import scipy

from python_models.clock.effect import Effect, Standardised
from python_models.clock.steps import Steps
from python_models.data.arrays import sort_keys
from python_models.data.pauses import Listed
from python_models.data.sequences import Array, Sequences, ranges
from python_models.gate import Gain
from python_models.pace.baseline import SAMPLED_EVENTS, sampled_rows
from python_models.pace.poisson import Regression
from python_models.pace.timetable_fitting import COVARIATE
from python_models.pace.waits import own_covariates

MOST_CELLS = 2**20  # of sequences in periods
PERIOD_SPREAD = 2.0  # of the prior on the log factor of each period, and of each age
AGE_KNOTS = np.geomspace(1 / 256, 0.7, 20)  # of the log's span
UNINFORMED = 0.9  # of the prior's spread. A standard error above it is the prior's own


def _lives(spans: Sequences) -> Listed:
    """What was watched from each first event to the last."""
    first = spans.times[spans.starts]
    last = spans.times[spans.stops - 1]
    if spans.pauses is None:
        return Listed(np.arange(len(spans)), first, last)
    return spans.pauses.watched(spans.owners, first, last)


def _regression(spans: Sequences, names: list[str], edges: Array) -> tuple[Regression, Array]:
    """With the factors of periods and ages as its only coefficients; and the covariates [cells, names]."""
    lives = _lives(spans)
    span = edges[-1] - edges[0]
    firsts = spans.times[spans.starts][lives.rows]
    by_age = Steps.between(span * AGE_KNOTS).cut(lives.starts - firsts, lives.stops - firsts)
    firsts = firsts[by_age.rows]
    by_period = Steps.between(edges[1:-1]).cut(firsts + by_age.starts, firsts + by_age.stops)
    owners = lives.rows[by_age.rows][by_period.rows]
    covariates, groups = own_covariates(spans, names)
    cells = covariates.cut(by_period.starts, by_period.stops, groups[spans.owners[owners]])
    owners = owners[cells.rows]

    between = ranges(spans.starts + 1, spans.stops - 1)
    event_keys = sort_keys(
        np.repeat(np.arange(len(spans)), spans.lengths - 2), spans.times[between]
    )
    cell_of_event = np.searchsorted(sort_keys(owners, cells.starts), event_keys, side="right") - 1
    periods = scipy.sparse.eye(len(edges) - 1, format="csr")[by_period.places[cells.rows]]
    ages = scipy.sparse.eye(len(AGE_KNOTS) + 1, format="csr")[
        by_age.places[by_period.rows][cells.rows]
    ]
    design = scipy.sparse.csr_array(scipy.sparse.hstack([periods, ages]))
    regression = Regression(
        counts=np.bincount(cell_of_event, minlength=len(owners)).astype(np.float64),
        exposures=(cells.stops - cells.starts) / span + 1e-12,
        design=design,
        precision=np.eye(design.shape[1]) / PERIOD_SPREAD**2,
        groups=owners,
    )
    return regression, covariates.values[cells.places]


def _unknown(name: str) -> Effect:
    return Effect(name=name, log_ratio=0, error=None, is_kept=False)


def _estimated(regression: Regression, values: Array, names: list[str]) -> list[Effect]:
    """Of all these covariates together. One is marked as kept if it gains clearly beside the others."""
    standardised = Standardised.of(values, regression.exposures).with_prior(COVARIATE)
    terms, usual, units = standardised
    design = scipy.sparse.hstack([scipy.sparse.csr_array(terms), regression.design])
    precision = scipy.linalg.block_diag(np.eye(len(names)), regression.precision)
    regression = regression._replace(design=scipy.sparse.csr_array(design), precision=precision)
    estimate = regression.fit()

    # A sequence's events may come in bursts, so the errors are those between sequences, if larger.
    scores = regression.summed_by_group(regression.counts - estimate.means)
    influences = scores @ estimate.covariance[:, : len(names)]
    variances = np.maximum(
        np.square(influences).sum(0), estimate.covariance.diagonal()[: len(names)]
    )
    effects = []
    for place, name in enumerate(names):
        coefficient = estimate.coefficients[place]
        error = math.sqrt(variances[place])
        if estimate.covariance[place, place] > UNINFORMED**2:
            effects.append(_unknown(name))
            continue
        # The Savage-Dickey ratio, which is the `evidence` with this covariate less that without.
        gain = (coefficient / error) ** 2 / 2 + min(math.log(error), 0)
        effects.append(
            Effect(
                name=name,
                log_ratio=coefficient / units[place],
                error=error / units[place],
                usual=usual[place],
                extent=standardised.extent(place),
                is_kept=Gain.foreseen(gain).is_clear,
            )
        )
    return effects


def fit_own_effects(spans: Sequences, names: list[str], edges: Array) -> list[Effect]:
    """The spans and the periods' `edges` are on a clock that all sequences share."""
    spans = spans[np.flatnonzero(spans.lengths > 2)]
    if not (len(spans) and names):
        return [_unknown(name) for name in names]
    spans = spans[sampled_rows(spans, 2 * SAMPLED_EVENTS)]
    stride = math.ceil(len(spans) * len(edges) / MOST_CELLS)
    regression, values = _regression(spans, names, np.append(edges[:-1:stride], edges[-1]))

    # Covariates may stand in for each other, so the weakest goes first, and the rest are tried again.
    effects: dict[str, Effect] = {}
    left = list(names)
    while left:
        estimated = _estimated(regression, values[:, [names.index(name) for name in left]], left)
        effects |= {effect.name: effect for effect in estimated}
        unclear = [effect for effect in estimated if not effect.is_kept]
        if not unclear:
            break
        left.remove(min(unclear, key=lambda x: abs(x.log_ratio) / (x.error or math.inf)).name)
    return [effects[name] for name in names]
