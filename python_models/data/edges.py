"""Sharp edges in the law of the gaps, such as a time-out, which knots at quantiles would blur."""

from typing import NamedTuple

import numpy as np

from python_models.data.sequences import Array
from python_models.gate import Gain

MOST_EDGES = 16
MOST_GAPS = 50_000  # that the search looks at
LEAST_GAIN_PER_GAP = 0.002  # in log-likelihood. Less is not worth a piece, however clear it is
ALIKE = 1e-4  # gaps that differ by this share are one value, but for rounding
LEAST_PILE = 8  # of alike gaps
LEAST_PILES = 8  # that show a grid
# An edge keeps this far from every other knot, so that it makes no spike.
CLEAR_GRAINS = 8
CLEAR_SHARE = 0.005  # of the edge's own gap


def _count_within(gaps: Array, share: float) -> Array:
    """How many of the sorted gaps differ from each by at most this share of it."""
    above = np.searchsorted(gaps, gaps * (1 + share), side="right")
    return above - np.searchsorted(gaps, gaps * (1 - share))


def grain_of(gaps: Array, resolution: float) -> float:
    """The usual step between the values on which the sorted gaps pile up, if they do.

    That is the clock's step, even where rounding, or a few gaps off its grid, make `resolution` tiny.
    """
    gaps = gaps[:: len(gaps) // MOST_GAPS + 1]
    alike = _count_within(gaps, ALIKE)
    piled = gaps[(alike >= LEAST_PILE) & (2 * alike > _count_within(gaps, 10 * ALIKE))]
    steps = np.diff(piled)
    steps = steps[steps > 10 * ALIKE * piled[1:]]
    if len(steps) < LEAST_PILES:
        return resolution
    return max(float(np.quantile(steps, 0.25)), resolution)


def _clearance(edges: Array | float, grain: float) -> Array:
    return np.maximum(CLEAR_GRAINS * grain, CLEAR_SHARE * edges)


def with_edge(knots: Array, edge: float, grain: float) -> Array:
    """The knots and the edge, which replaces those that are too near it."""
    is_clear = np.abs(knots - edge) >= _clearance(edge, grain)
    return np.sort(np.append(knots[is_clear], edge))


class GapsSoFar(NamedTuple):
    """Up to each of some times: how many gaps have ended, and the time spent in all gaps."""

    ended: Array
    spent: Array

    @classmethod
    def of(cls, gaps: Array, times: Array) -> "GapsSoFar":
        ended = np.searchsorted(gaps, times)
        sums = np.append(0, gaps.cumsum())
        return cls(ended, sums[ended] + (len(gaps) - ended) * times)

    def at(self, index: Array | slice) -> "GapsSoFar":
        return GapsSoFar(self.ended[index], self.spent[index])


def _log_likelihood(start: GapsSoFar, stop: GapsSoFar) -> Array:
    """Of the pieces from `start` to `stop`, each at its best constant rate."""
    ended = stop.ended - start.ended
    spent = np.maximum(stop.spent - start.spent, 1e-300)
    return ended * (np.log(np.maximum(ended, 1) / spent) - 1)


def _candidates(gaps: Array, grain: float) -> Array:
    """Just after and just before each gap. Where gaps are dense, those two meet half-way."""
    margins = np.minimum(np.diff(gaps, prepend=0) / 2, _clearance(gaps, grain) / CLEAR_GRAINS)
    candidates = np.unique([*(gaps - margins), *(gaps[:-1] + margins[1:])])
    return candidates[candidates >= _clearance(candidates, grain)]


def _gains(gaps: Array, knots: Array, candidates: Array, grain: float) -> Array:
    """What `with_edge` would gain at each candidate."""
    clearance = _clearance(candidates, grain)
    bounds = np.append(knots, 2 * (gaps[-1] + knots[-1] + clearance[-1]))
    left = np.searchsorted(bounds, candidates - clearance, side="right") - 1
    right = np.searchsorted(bounds, candidates + clearance)
    at_bounds = GapsSoFar.of(gaps, bounds)
    at_edge = GapsSoFar.of(gaps, candidates)
    starts = at_bounds.at(slice(-1))
    stops = at_bounds.at(slice(1, None))
    of_pieces = _log_likelihood(starts, stops)
    cumulative = np.append(0, of_pieces.cumsum())
    before = cumulative[right] - cumulative[left]
    after = _log_likelihood(at_bounds.at(left), at_edge)
    after += _log_likelihood(at_edge, at_bounds.at(right))
    return after - before


def find_edges(gaps: Array, knots: Array, grain: float) -> list[float]:
    """Where one more knot gains clearly on `knots`, the most useful first.

    Gaps are first spread within their grain, and ties are left out, so that the clock's own grid
    is no edge.
    """
    rng = np.random.default_rng(0)
    gaps = rng.permutation(gaps[gaps > grain / 2])[:MOST_GAPS]
    gaps = np.sort(gaps + grain * rng.uniform(-0.5, 0.5, len(gaps)))
    candidates = _candidates(gaps, grain)
    edges: list[float] = []
    while len(candidates) and len(edges) < MOST_EDGES:
        gains = _gains(gaps, knots, candidates, grain)
        best = Gain.fitted(gains.max(), tries=len(candidates))
        if not best.is_clear or best.total < LEAST_GAIN_PER_GAP * len(gaps):
            break
        edges.append(float(candidates[gains.argmax()]))
        knots = with_edge(knots, edges[-1], grain)
    return edges
