"""T-mAP (Karpukhin, Shipilov and Savchenko): the mean average precision of matched forecasts."""

from typing import NamedTuple

import numpy as np
import scipy

from python_models.data.sequences import Array
from python_models.events.outputs import ScoredSlots
from python_models.forecasting.decoders import Forecast


class Ranking(NamedTuple):
    """The forecasts of one type, pooled over origins, by their distinct scores."""

    scores: Array
    forecasts: Array  # how many have each score
    hits: Array  # and how many of those are matched
    true_events: int

    @classmethod
    def of(cls, scores: Array, forecasts: Array, hits: Array, true_events: int) -> "Ranking":
        distinct, index = np.unique(scores, return_inverse=True)
        return cls(distinct, np.bincount(index, forecasts), np.bincount(index, hits), true_events)

    @classmethod
    def pooled(cls, parts: "tuple[Ranking, ...]") -> "Ranking":
        return cls.of(
            scores=np.concatenate([part.scores for part in parts]),
            forecasts=np.concatenate([part.forecasts for part in parts]),
            hits=np.concatenate([part.hits for part in parts]),
            true_events=sum(part.true_events for part in parts),
        )

    def average_precision(self) -> float:
        """Forecasts with equal scores enter together, so their order does not matter."""
        hits = self.hits[::-1]
        precision = hits.cumsum() / self.forecasts[::-1].cumsum()
        return float(precision @ hits) / max(self.true_events, 1)


def matched(times: Array, scores: Array, true_times: Array, tolerance: float) -> Array:
    """The forecasts that are matched: as many as can be, and of those the best scored.

    The sets that can be matched form a matroid, so any positive weights in the scores' order give
    the same answer.
    """
    near = np.abs(times[:, None] - true_times) <= tolerance
    ranks = 1 + np.argsort(np.argsort(scores, kind="stable"))
    forecasts, events = scipy.optimize.linear_sum_assignment(near * ranks[:, None], maximize=True)
    return forecasts[near[forecasts, events]]


def rankings(
    slots: ScoredSlots, truth: Forecast, horizon: float, tolerance: float
) -> list[Ranking]:
    """A ranking for each type. Forecasts and true events count only before `horizon`."""
    times = slots.times.numpy()
    scores = slots.scores.numpy()
    true_times = truth.times.numpy()
    inside = times < horizon
    is_due = truth.real().numpy() & (true_times < horizon)
    by_type = []
    for kind in range(scores.shape[-1]):
        to_match = is_due & (truth.types.numpy() == kind)
        hits = np.zeros_like(inside)
        for row in np.flatnonzero(to_match.any(1)):
            offered = np.flatnonzero(inside[row])
            chosen = matched(
                times[row, offered],
                scores[row, offered, kind],
                true_times[row, to_match[row]],
                tolerance,
            )
            hits[row, offered[chosen]] = True
        ranking = Ranking.of(
            scores=scores[inside, kind],
            forecasts=np.ones(inside.sum()),
            hits=hits[inside],
            true_events=int(to_match.sum()),
        )
        by_type.append(ranking)
    return by_type


def t_map(parts: list[list[Ranking]]) -> float:
    """From the `rankings` of any groups of origins. A type without a true event counts as 0."""
    by_type = [Ranking.pooled(of_type) for of_type in zip(*parts, strict=True)]
    return float(np.mean([ranking.average_precision() for ranking in by_type]))
