"""Scores and forecast tables of futures that were worked out by hand."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import python_models as jobs
from python_models.data.sequences import Sequences
from python_models.data.statistics import EventStatistics
from python_models.evaluation import horizon, next_event
from python_models.events.base import EventModel, EventSettings, Step
from python_models.events.baselines.trivial import ConstantRates
from python_models.forecasting import rollout
from python_models.forecasting.decoders import decode
from python_models.forecasting.futures import Futures
from python_models.forecasting.request import Request
from tests.models.test_likelihood import hawkes

TWO_TYPES = EventStatistics.of(Sequences.from_lists([[0, 1]], [[0, 0]]), 2)
STEADY = ConstantRates(TWO_TYPES, torch.tensor([1.5, 0.5]).expand(3, 2))


class Clockwork(EventModel):
    """An event of type 0 after every unit of time."""

    def generate(self, batch, samples, steps, generator):
        gaps = torch.ones(len(batch), samples, dtype=torch.float64)
        return [Step(gaps, 0 * gaps.long())] * steps


def horizon_scores(**asked):
    """The last three gaps are 2, 0.5 and 4, and the types 0, 1 and 1."""
    truth = Sequences.from_lists([[0, 1, 3, 3.5, 7.5]], [[0, 0, 0, 1, 1]])
    model = Clockwork(EventSettings(), TWO_TYPES)
    return horizon.score(model, STEADY, truth, Request(events=3, samples=2, **asked))[0]


def test_the_errors_of_the_next_events():
    mean_cost = np.mean(horizon.COSTS)
    expected = {
        "otd": 4 * mean_cost,  # one event is matched exactly, and two on each side not at all
        "otd_trimmed": 3 * mean_cost,
        "type_count_rmse": 2,
        "gap_rmse": math.sqrt((1 + 0.25 + 9) / 3),
        "mape": (50 + 100 + 75) / 3,
        "smape": (200 / 3 + 200 / 3 + 120) / 3,
        "count_mae": 1,
        "count_rmse": 1,
    }
    scores = horizon_scores()
    assert {name: scores[name] for name in expected} == pytest.approx(expected)


@pytest.mark.parametrize(("window", "miscount", "censored"), [(5.5, 3, 0), (7.5, 4, 1)])
def test_the_errors_in_a_window(window, miscount, censored):
    scores = horizon_scores(window=window)
    assert (scores["count_mae"], scores["censored"]) == (miscount, censored)


def test_the_likelihood_without_ties_is_a_mean_over_the_other_events():
    scores = next_event.score(STEADY, Sequences.from_lists([[0, 1, 1, 3]], [[0, 0, 1, 0]]))
    assert scores["log_likelihood"] == pytest.approx((math.log(1.5 * 0.5 * 1.5) - 6) / 3)
    assert scores["log_likelihood_without_ties"] == pytest.approx(math.log(1.5) - 3)


def test_the_time_of_an_event_tells_its_type():
    """Type 1 comes in a short burst after any event, and type 0 at all other times."""
    model = hawkes([1.0, 0.01], [[1e-9, 20.0]] * 2, [1.0, 100.0])
    events = Sequences.from_lists([[0, 0.001, 1, 1.001, 1.002]], [[0, 1, 0, 1, 1]])
    scores = next_event.score(model, events)
    assert (scores["accuracy"], scores["accuracy_given_time"]) == (0.25, 1)


def test_a_forecast_has_the_quantiles_and_type_chances_of_its_law():
    rng = np.random.default_rng(0)
    log = pd.DataFrame({"time": rng.exponential(size=40).cumsum(), "type": ["a", "b"] * 20})
    run = jobs.fit(log, model="hawkes", epochs=1)
    with torch.no_grad():
        run.model.log_base.copy_((torch.tensor([1.5, 0.5]) * run.model.statistics.mean_gap).log())
        run.model.log_branching.fill_(-200)
    row = run.forecast(events=1, samples=8000, level=0.6).iloc[0]
    waits = row[["time_low", "time_high"]] - log["time"].max()
    assert waits.tolist() == pytest.approx([-math.log(0.8) / 2, -math.log(0.2) / 2], rel=0.08)
    assert [row["p(a)"], row["p(b)"]] == pytest.approx([0.75, 0.25], abs=0.02)


def one_event_each(times):
    """Futures of one history."""
    times = torch.tensor(times, dtype=torch.float64)[None, :, None]
    ones = torch.ones(times.shape[:2])
    return Futures(times, torch.zeros_like(times).long(), ones.long(), ones)


def test_the_consensus_follows_the_weights():
    futures = one_event_each([1, 2, 3])._replace(weights=torch.tensor([[1.0, 1, 5]]))
    assert decode(futures, "consensus", 1, 9.0, 1).times.tolist() == [[3]]


def test_where_many_futures_end_a_step_has_the_median_time_of_the_others():
    futures = one_event_each([5, 1, 4, 30, 2, 0, 0])
    futures.lengths[0, 5:] = 0
    assert decode(futures, "consensus", 1, 9.0, 1).times.tolist() == [[4]]


def test_like_histories_in_different_chunks_get_different_futures(monkeypatch):
    monkeypatch.setattr(rollout, "CPU_CHUNK", rollout.CPU_CHUNK._replace(futures=4))
    twins = replace(Sequences.from_lists([[0], [0]], [[0], [0]]), goes_on=True)
    (_, first), (_, second) = rollout.roll_out(STEADY, twins, 4, 1)
    assert (first.times != second.times).all()
