"""Knots follow sharp edges of the gaps' law, and never the clock's own grid."""

import math

import numpy as np
import pytest

from python_models.data.edges import find_edges
from python_models.data.statistics import EventStatistics
from python_models.evaluation.next_event import score
from tests.models.cases import build, random_sequences


def with_gaps(draw, sequences=100, seed=0):
    rng = np.random.default_rng(seed)
    return random_sequences([60] * sequences, types=1, gaps=lambda n: draw(rng, n))


def two_ranges(rng, n):
    return np.where(rng.random(n) < 0.3, rng.uniform(0.01, 0.015, n), rng.uniform(0.7, 0.8, n))


def on_a_grid_but_for_a_few(rng, n):
    gaps = rng.lognormal(3.5, 0.8, n)
    return 1e-4 * np.where(rng.random(n) < 0.02, gaps, np.ceil(gaps) + rng.normal(0, 1e-6, n))


def test_the_likelihood_of_two_narrow_ranges_is_near_the_truth():
    data = with_gaps(two_ranges)
    assert sorted(EventStatistics.of(data, 1).edges) == pytest.approx([0.01, 0.015, 0.7], rel=2e-3)
    truth = 0.3 * math.log(0.3 / 0.005) + 0.7 * math.log(0.7 / 0.1)
    found = score(build("hawkes-attention", data, types=1), with_gaps(two_ranges, seed=1))
    assert found["log_likelihood"] == pytest.approx(truth, abs=0.05)


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng, n: rng.exponential(1, n),
        lambda rng, n: rng.lognormal(0, 1.5, n),
        lambda rng, n: rng.exponential(1, n) * (rng.random(n) < 0.8),
        lambda rng, n: np.floor(rng.exponential(20, n)),
        on_a_grid_but_for_a_few,
    ],
    ids=["exponential", "log-normal", "ties", "whole numbers", "nearly a grid"],
)
def test_a_smooth_law_has_no_edge(draw):
    assert EventStatistics.of(with_gaps(draw, 400), 1).edges == []


def test_an_edge_lies_between_two_ticks_and_not_on_one():
    gaps = np.random.default_rng(0).integers(20, 31, 6000).astype(float)
    edges = find_edges(np.sort(gaps), knots=np.zeros(1), grain=1.0)
    assert edges[0] == pytest.approx(19.5, abs=0.1)


def test_the_grain_is_the_clocks_step():
    statistics = EventStatistics.of(with_gaps(on_a_grid_but_for_a_few), 1)
    assert statistics.resolution < 1e-9
    assert statistics.grain == pytest.approx(1e-4, rel=1e-3)


def test_a_common_gap_gets_no_spike():
    data = with_gaps(lambda rng, n: np.where(rng.random(n) < 0.1, 1.5, rng.exponential(1, n)))
    statistics = EventStatistics.of(data, 1)
    knots = statistics.knots_through_silence(32) * statistics.mean_gap
    right = np.searchsorted(knots, 1.5)
    assert 0.005 * 1.49 <= knots[right] - knots[right - 1] < 0.02
