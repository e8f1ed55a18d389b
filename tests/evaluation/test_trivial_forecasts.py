"""The trivial samplers, which go through the same consensus as a model."""

import numpy as np
import pytest
import torch

import python_models as jobs
from python_models.data.sequences import Sequences
from python_models.data.statistics import EventStatistics
from python_models.evaluation import horizon
from python_models.events.baselines.trivial import ConstantRates, markov
from python_models.forecasting import trivial
from python_models.forecasting.request import Request
from tests.helpers import assert_near
from tests.models import logs

HISTORIES = Sequences.from_lists([[0, 1, 4], [5], [2, 2]], [[1, 0, 1], [0], [1, 1]])
RATES = torch.tensor([[0.5, 1.5], [3.0, 1.0], [1.0, 1.0]])
CHAIN = ConstantRates(EventStatistics.of(HISTORIES, 2), RATES)


def futures(sampler, **limits):
    return trivial.futures_of(sampler(CHAIN, HISTORIES, 20_000, np.random.default_rng(0)), **limits)


def test_the_chain_is_drawn_by_its_rates():
    drawn = futures(trivial.sampled_markov, limit=2)
    first_gaps = drawn.times[:2, :, 0].mean(1) / CHAIN.statistics.mean_gap
    assert_near(first_gaps, torch.tensor([1 / 4, 1 / 2]), 0.02)
    shares = drawn.types[:2].double().mean(1)
    assert_near(shares, torch.tensor([[0.25, 0.625], [0.75, 0.375]]), 0.02)


def test_the_past_is_resampled_in_pairs_and_the_chain_stands_in_for_none():
    drawn = futures(trivial.resampled_past, limit=1)
    assert torch.equal(drawn.times[0], 1.0 + 2 * drawn.types[0].double())
    assert drawn.types[0].double().mean() == pytest.approx(0.5, abs=0.02)
    assert_near(
        drawn.times[1:].mean((1, 2)) / CHAIN.statistics.mean_gap, torch.tensor([0.5, 0.25]), 0.02
    )


def test_a_window_holds_all_of_its_events():
    drawn = futures(trivial.resampled_past, limit=100, window=3.0)
    assert drawn.lengths[0].double().mean() == pytest.approx(0.5 + 0.25 + 0.125 + 0.5, abs=0.02)
    assert drawn.times.max() <= 3


@pytest.mark.parametrize("window", [None, 4.5])
def test_a_sequence_that_never_changes_is_forecast_exactly_by_its_past(window):
    data = Sequences.from_lists([n * np.arange(12.0) for n in (1, 2)], [[0] * 12, [1] * 12])
    chain = markov(data, EventStatistics.of(data, 2))
    _, scores = horizon.score(chain, chain, data, Request(events=5, window=window))
    assert scores["resampled_past"]["otd"] == 0 < scores["sampled_markov"]["otd"]


def test_a_type_that_the_chain_does_not_know_is_never_drawn():
    past = Sequences.from_lists([[0, 1, 2]], [[0, 2, 2]])
    draws = trivial.resampled_past(CHAIN, past, 100, np.random.default_rng(0))
    drawn = trivial.futures_of(draws, 2)
    assert drawn.types.unique().tolist() == [0, 1] and (drawn.times[..., 1] == 2).all()


@pytest.fixture(scope="module")
def daily():
    rng = np.random.default_rng(0)
    return logs.table([np.floor(logs.poisson(rng, 2, 0, 20)) for _ in range(300)])


def test_with_dates_only_the_chain_lands_on_dates_as_a_model_does(daily):
    """It is the true law here, and 37% of gaps are 0, which a continuous draw never covers."""
    run = jobs.fit(daily, model="rmtpp", epochs=1, time_unit="days", split=[0.3, 0.1, 0.6])
    scores = run.evaluate(horizon=1, samples=64)
    assert scores["baselines"]["sampled_markov"]["coverage"] > 0.85


def test_an_otd_in_seconds_gets_a_note_and_is_not_tuned(daily):
    some = daily[:600]
    run = jobs.fit(some, model="rmtpp", epochs=1)
    with pytest.warns(jobs.Notice, match="otd tells little here"):
        run.evaluate(horizon=1, samples=2)
    with pytest.raises(jobs.InputError, match=r"otd tells little here.*another `metric`"):
        jobs.tune(some, model="detpp")
