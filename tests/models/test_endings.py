"""Endings, and waits that were not watched from their start, against known values."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import special, stats

from python_models.data.sequences import Sequences
from python_models.data.statistics import EventStatistics
from python_models.forecasting.rollout import roll_out
from tests.models.test_silence import steady, watched


def test_a_first_event_has_odds_of_ending_of_its_own():
    """Half of the sequences end at their first event, and a fifth at each later one."""
    rng = np.random.default_rng(0)
    repeats = (rng.random(2000) < 0.5) * rng.geometric(0.2, 2000)
    times = [np.append(0, rng.exponential(size=n).cumsum()) for n in repeats]
    data = Sequences.from_lists(times, [0 * x for x in times], ends=np.full(2000, 200.0))
    chances = special.expit(EventStatistics.of(data, 1).ending_odds[:2])
    assert chances == pytest.approx([0.5, 0.2], abs=0.025)


def test_a_gap_far_longer_than_any_seen_counts_as_an_end():
    """The longest wait seen is 100, so no event comes after 400."""
    [(_, futures)] = roll_out(steady(0.002, 0.25), watched([0], 0), 16_000, 1)
    assert futures.lengths.double().mean() == pytest.approx(0.75 * -math.expm1(-0.8), abs=0.015)


def test_a_sequence_that_is_known_to_go_on_does_not_end():
    history = replace(watched([0], 0), goes_on=True)
    [(_, futures)] = roll_out(steady(2.0, 0.5), history, 50, 3)
    assert futures.lengths.tolist() == [[3] * 50]


@torch.no_grad()
def test_silence_before_scoring_begins_is_given_in_any_unit():
    model = steady(2.0)
    model.statistics = model.statistics.model_copy(update={"mean_gap": 4.0})  # so a rate of 0.5
    batch = watched([0, 5], 7, begins=np.array([2.0])).batch()
    terms = model.predict(batch).log_likelihood[0]
    assert terms.tolist() == pytest.approx([math.log(0.5) - 0.5 * 3, -0.5 * 2], abs=1e-5)


@torch.no_grad()
def test_a_gaps_level_is_among_those_that_could_have_been_scored():
    batch = watched([0, 2], 3, begins=np.array([1.5])).batch()
    observable = stats.truncexpon(b=0.2 * 1.5, loc=1.5, scale=5)
    level = steady(0.2, 0.9).scorer(batch).gap_levels()[0, 0]
    assert level == pytest.approx(observable.cdf(2), abs=1e-4)
