"""The model `repeat-buying`, from a table whose truth is known to its answers."""

import numpy as np
import pandas as pd
import pytest

import python_models as jobs
from tests.models import logs


def fit(log, **options):
    return jobs.fit(log, model="repeat-buying", time_unit="days", **options)


def test_the_estimates_of_regular_buyers_are_in_the_datas_unit():
    law = fit(logs.repeat_buyers(400, regularity=3)).model.estimates
    assert (law["alpha"] / law["r"]) ** (1 / law["regularity"]) == pytest.approx(20, rel=0.05)


def test_without_endings_nobody_leaves():
    law = fit(logs.repeat_buyers(400, leaving=(1, 2)), settings={"endings": False}).model.estimates
    assert not {"a", "b", "first_odds", "s", "beta"} & set(law)


def test_each_type_has_its_share_of_the_count():
    log = logs.repeat_buyers(200)
    log["type"] = np.random.default_rng(0).choice(["a", "b"], len(log), p=[0.75, 0.25])
    counts = fit(log).expect(window="300d", by="type", samples=1).groupby("type")["expected"].sum()
    assert (counts / counts.sum()).tolist() == pytest.approx([0.75, 0.25], abs=0.03)


def test_a_plan_explains_who_leaves():
    """On trial, the odds of leaving are four times as high: 1 at the first order, and not 1/4."""
    rng = np.random.default_rng(0)
    plans = np.resize(["paid", "trial", "trial", "trial"], 3000)
    factors = np.where(plans == "trial", 4, 1)
    stays = rng.random(3000) < 1 / (1 + factors / 4)
    repeats = stays * rng.geometric(rng.beta(2 * factors, 9))
    days = [rng.uniform(0, 50) + np.append(0, rng.exponential(5, n).cumsum()) for n in repeats]
    days = [x[x < 300] for x in days]
    log = logs.table(days).assign(plan=np.repeat(plans, [len(x) for x in days]))
    run = fit(log, features="plan", type_column="none")
    new = pd.DataFrame({"id": ["a", "b"], "time": log["time"].max(), "plan": ["paid", "trial"]})
    chances = run.expect(new, window="200d", samples=1)["chance"]
    assert chances.tolist() == pytest.approx([0.8, 0.5], abs=0.04)


def test_a_long_future_remembers_the_events_that_are_out_of_sight():
    """The rate is known from 300 events in 300 days, of which the context holds 8."""
    rng = np.random.default_rng(0)
    log = logs.table([logs.poisson(rng, rate, 0, 300) for rate in rng.gamma(2, 0.2, 40)])
    run = fit(log, settings={"context": 8})
    daily = logs.table([np.sort(rng.uniform(0, 300, 300))])
    drawn = run.forecast(daily, events=130, raw=True, samples=32)
    gaps = drawn[drawn["step"] > 70].groupby("sample")["time"].diff() / pd.Timedelta(days=1)
    assert gaps.mean() == pytest.approx(1, rel=0.1)
