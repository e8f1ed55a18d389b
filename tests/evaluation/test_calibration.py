"""pce, ece and the coverage of intervals, for models that are right or wrong by a known amount."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from python_models.data.sequences import Sequences
from python_models.data.statistics import EventStatistics
from python_models.evaluation import calibration, horizon, next_event
from python_models.events.baselines.trivial import ConstantRates
from python_models.forecasting.request import Request
from tests.models import logs
from tests.models.cases import build, random_sequences

POISSON = random_sequences([50] * 400, types=2)


def constant(data, *rates):
    """With these rates in the data's unit."""
    statistics = EventStatistics.of(data, len(rates))
    per_mean_gap = torch.tensor(rates) * statistics.mean_gap
    return ConstantRates(statistics, per_mean_gap.expand(len(rates) + 1, -1))


def test_the_true_law_is_calibrated():
    scores = next_event.score(constant(POISSON, 0.5, 0.5), POISSON)
    assert max(scores["pce"], scores["ece"], scores["ece_given_time"]) < 0.008


def test_twice_the_rate_and_too_sure_a_type():
    """A level is then at most p with the chance 1 - sqrt(1 - p), which is 1/6 less on average."""
    scores = next_event.score(constant(POISSON, 1.6, 0.4), POISSON)
    assert scores["pce"] == pytest.approx(1 / 6, abs=0.008)
    assert scores["ece"] == pytest.approx(0.3, abs=0.008)
    assert scores["ece_given_time"] == pytest.approx(0.3, abs=0.008)


def test_errors_in_two_bins_do_not_cancel():
    probabilities = torch.tensor([[0.9, 0.1], [0.9, 0.1], [0.4, 0.6], [0.4, 0.6]])
    excess = calibration.overconfidence(probabilities, torch.tensor([0, 1, 1, 1]))
    assert calibration.ece(excess, 4) == pytest.approx(0.4)


def test_gaps_that_the_logs_end_cuts_off_are_allowed_for():
    rng = np.random.default_rng(0)
    times = [np.append(0, logs.poisson(rng, 1, 0, 2)) for _ in range(5000)]
    data = Sequences.from_lists(times, [0 * x for x in times], ends=np.full(5000, 2.0))
    assert next_event.score(constant(data, 1.0), data)["pce"] < 0.01
    unaware = replace(data, ends=None)
    assert next_event.score(constant(unaware, 1.0), unaware)["pce"] > 0.1


def test_intervals_cover_as_claimed_unless_the_model_is_wrong():
    right = constant(POISSON, 0.5, 0.5)
    scores, trivial = horizon.score(constant(POISSON, 1.0, 1.0), right, POISSON, Request(events=1))
    assert scores["coverage"] == pytest.approx(0.9**0.5 - 0.1**0.5, abs=0.06)
    assert trivial["sampled_markov"]["coverage"] == pytest.approx(0.8, abs=0.06)


def test_kairos_draws_within_its_bins_so_that_intervals_cover():
    """Of two bins, the means alone would span under two thirds of the gaps."""
    data = random_sequences([3] * 1500, types=1, gaps=np.random.default_rng(0).random)
    model = build("kairos", data, types=1, epochs=1, bins=2, batch_size=64)
    scores, _ = horizon.score(model, constant(data, 2.0), data, Request(events=1, samples=64))
    assert scores["coverage"] == pytest.approx(0.8, abs=0.04)
    assert next_event.score(model, data)["pce"] < 0.03


def test_cdiffs_few_steps_keep_the_spread_of_the_gaps(monkeypatch):
    """For standard normal values, the exact velocity is 0. Ten DDIM steps keep 88% of the spread."""
    model = build("cdiff", POISSON, types=2, box_cox=False)
    monkeypatch.setattr(model.for_gaps, "forward", lambda _, x, *__: 0 * x[..., None])
    monkeypatch.setattr(model.box_cox, "limit", lambda x: x)
    monkeypatch.setattr(model.box_cox, "inverse", lambda x: x)
    with torch.no_grad():
        [step] = model.generate(POISSON[:1].batch(), 8000, 1, None)
    assert step.gaps.std() / model.statistics.mean_gap == pytest.approx(1, abs=0.04)
