"""Time that was not watched passes for the lags, and adds nothing to the integral."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import python_models as jobs
from python_models.clock.ageing import Ageing
from python_models.clock.calendar import Calendar
from python_models.clock.clock import Clock
from python_models.clock.zones import WallClock
from python_models.data.pauses import Pauses
from python_models.data.sequences import Sequences
from python_models.data.statistics import EventStatistics
from python_models.events.base import IntensityModel
from python_models.events.baselines.hawkes.model import Hawkes, HawkesSettings
from python_models.events.baselines.trivial import ConstantRates
from python_models.forecasting.rollout import roll_out
from python_models.jobs.data import on_model_clock
from python_models.jobs.reader import RunReader
from python_models.registry import model_class
from tests.models import cases, studies

OPENING = 1  # the type after the only real one


def watched(times, end, pauses):
    """One sequence from time 0."""
    starts, stops = np.array(pauses, float).reshape(-1, 2).T
    return Sequences.from_lists(
        [[0, *times]],
        [[OPENING, *[0] * len(times)]],
        ends=np.array([end], float),
        opens=True,
        pauses=Pauses.of(np.zeros(1, int), np.zeros(len(starts), int), starts, stops),
    )


def unit_statistics():
    return EventStatistics.of(Sequences.from_lists([[0, 1, 2]], [[0, 0, 0]]), num_types=1)


def hawkes():
    """Base 0.5, and the kernel 0.8 exp(-t)."""
    model = Hawkes(HawkesSettings(), unit_statistics())
    model.log_base.data.fill_(math.log(0.5))
    model.log_branching.data.fill_(math.log(0.8))
    return model.eval()


def test_a_hawkes_likelihood_by_hand():
    """Watched in (0, 2] and (3, 5], with events at 1 and 4."""
    log_rates = math.log(0.5) + math.log(0.5 + 0.8 * math.exp(-3))
    of_first = (1 - math.exp(-1)) + (math.exp(-2) - math.exp(-4))
    integral = 0.5 * 4 + 0.8 * (of_first + 1 - math.exp(-1))
    loss = hawkes().loss(watched([1, 4], 5, [(2, 3)]).batch())
    assert -loss.item() == pytest.approx(log_rates - integral, abs=1e-5)


def test_a_sequence_without_events_is_scored_by_its_silence():
    assert hawkes().loss(watched([], 5, [(2, 3)]).batch()).item() == pytest.approx(0.5 * 4)


def test_a_wait_may_cross_any_number_of_pauses():
    model = ConstantRates(unit_statistics(), torch.full((2, 1), 2.0))
    nights = [(day + 0.25, day + 1) for day in range(100)]
    loss = model.loss(watched([100.1], 100.25, nights).batch())
    assert loss.item() == pytest.approx(2 * 101 * 0.25 - math.log(2), rel=1e-5)


def test_a_later_split_scores_only_its_own_watched_time():
    later = replace(watched([], 9, [(2, 3), (6, 8)]), begins=np.array([5.0]))
    assert hawkes().loss(later.batch()).item() == pytest.approx(0.5 * 2)


def test_a_pause_is_no_sign_of_an_ending_and_holds_no_event():
    model = hawkes()
    censored = model.censored_law(model.scope(watched([], 9, [(1, 5)]).batch()))
    start = torch.zeros(1, 1)
    ending = replace(censored, log_odds=start)
    assert ending.chance_of_going_on(start + 6).item() == pytest.approx(1 / (1 + math.exp(0.5 * 2)))
    median = censored.panels(start.double(), start.double() + 1000).quantile(0.5)
    assert median.item() == pytest.approx(4 + math.log(2) / 0.5, rel=1e-4)


def test_futures_skip_the_pauses_ahead_and_excitation_fades_in_them():
    history = watched([1], 1, [(1, 3)])
    [(_, futures)] = roll_out(hawkes(), history, 16_384, 200, windows=np.array([3.0]))
    assert futures.times[futures.real()].min() >= 2
    # The mean excitation e follows e' = 0.8 (0.5 + e) - e, from 0.8 exp(-2).
    excess = 0.8 * math.exp(-2) - 2
    expected = 0.5 + 2 + excess * -math.expm1(-0.2) / 0.2
    assert futures.lengths.double().mean().item() == pytest.approx(expected, rel=0.04)


WITH_A_LAW = [name for name in cases.EVENT_KINDS if issubclass(model_class(name), IntensityModel)]


@pytest.fixture(scope="module")
def interrupted():
    """Each machine is off the network twice, and its rate rises with its age."""
    log, machines = studies.failures(lambda age: (age / 10) ** 2, machines=24, watched=30)
    stretches = [machines.assign(start=start, end=start + 8) for start in (0, 11, 22)]
    is_seen = log.time % 11 < 8
    return log[is_seen], pd.concat(stretches)


@pytest.mark.parametrize("name", cases.EVENT_KINDS)
def test_every_kind_of_model_learns_and_forecasts_from_stated_intervals(name, interrupted):
    log, observed = interrupted
    is_idle = pd.DataFrame({"machine": ["idle"], "start": [0], "end": [3]})
    observed = pd.concat([observed, is_idle])
    settings = (
        {"d_model": 8, "least_steps": 2}
        if "d_model" in model_class(name).Settings.model_fields
        else {}
    )
    run = jobs.fit(log, model=name, observed=observed, ageing="on", epochs=1, settings=settings)
    assert len(run.expect(window=2, samples=4)) == 25
    assert len(run.predict()) == len(log)
    if name not in WITH_A_LAW:
        return
    # The hazard is the sum of the rate over a fine grid of what was watched.
    data = on_model_clock(run, RunReader.of(run).read())
    batch = data.sequences[:3].batch()
    with torch.no_grad():
        scorer = run.model.scorer(batch)
        gaps = scorer.gaps.lengths[..., None] * (torch.arange(600) + 0.5) / 600
        rates = scorer.law.rates(gaps).sum(-1)
    ages = batch.clock.to_real(batch.times[..., None] + gaps * run.model.statistics.mean_gap)
    is_watched = ages % 11 < 8
    summed = (rates * is_watched).mean(-1) * scorer.gaps.lengths
    counted = scorer.gaps.counted
    assert not is_watched[counted].all()
    torch.testing.assert_close(scorer.hazard[counted], summed[counted], rtol=0.04, atol=0.02)


def test_the_maximiser_and_the_scorer_agree_on_pauses(interrupted):
    log, observed = interrupted
    run = jobs.fit(
        log, model="hawkes", observed=observed, ageing="off", settings={"endings": False}
    )
    train = RunReader.of(run).read().splits["train"]
    with torch.no_grad():
        loss = run.model.loss(train.batch()).item() / train.count
    assert run.model.log_branching.exp().item() > 0.2
    assert run.history[-1]["train_loss"] == pytest.approx(loss, abs=1e-4)


def test_ages_count_from_each_sequences_own_start():
    weekends_off = Calendar(pace=[1.4] * 5 + [1e-3] * 2, wall=WallClock(unit_seconds=86_400))
    clock = Clock(ageing=Ageing(knots=[0, 2], pace=[0.5, 3])).since(np.array([10.0, 20.0]))
    real = np.array([[10, 12, 13], [21, 22, np.inf]])
    assert clock.to_model(real).tolist() == [[10, 11, 14], [20.5, 21, np.inf]]
    assert np.exp(clock.of_rows(slice(1)).log_pace(real[:1])[0]) == pytest.approx([0.5, 0.5, 3])
    both = replace(clock, calendar=weekends_off)
    np.testing.assert_allclose(both.to_real(both.to_model(real)), real)
    tensors = torch.tensor(real)
    np.testing.assert_allclose(
        both.of_rows(slice(1, 2)).to_model(tensors[1:]), both.to_model(real)[1:]
    )
