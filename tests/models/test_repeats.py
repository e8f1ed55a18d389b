"""The law of repeat buying: as a model, and as what the default model starts from."""

import math

import numpy as np
import pandas as pd
import pytest
import torch

import python_models as jobs
from python_models.data.events.load import load_events
from python_models.data.options import ReadOptions
from python_models.events.repeat_buying import starting
from python_models.events.repeat_buying.fitting import (
    MOST_REGULARITY,
    RecencyFrequency,
    fit_repeat_law,
)
from python_models.events.repeat_buying.law import RepeatLaw, Standing
from tests.models import logs


def fitted(log, can_end=True, **read):
    data = load_events(log, ReadOptions(time_unit="days", **read))
    statistics = data.statistics()
    return fit_repeat_law(
        RecencyFrequency.of(data.sequences, statistics), can_end
    ), statistics.mean_gap


def test_lifetimes_are_found():
    law, unit = fitted(logs.repeat_buyers(lifetime=(1.0, 100)))
    gone_in_100_days = 1 - (1 + 100 / (law.beta * unit)) ** -law.s
    assert gone_in_100_days == pytest.approx(0.5, abs=0.06)
    assert law.a / (law.a + law.b) < 0.04 and law.regularity == 1
    assert (law.r, law.r / law.alpha / unit) == pytest.approx((1.5, 1 / 20), rel=0.12)


def test_leaving_after_a_purchase_is_found():
    law, unit = fitted(logs.repeat_buyers(leaving=(1, 4)))
    assert law.a / (law.a + law.b) == pytest.approx(0.2, abs=0.03)
    assert (1 + 100 / (law.beta * unit)) ** -law.s > 0.93


def test_regular_buyers_are_found():
    law, _ = fitted(logs.repeat_buyers(1000, regularity=3, leaving=(1, 9)))
    assert (law.regularity, law.r) == pytest.approx((3, 1.5), rel=0.1)


def test_a_plan_explains_the_rates():
    law, unit = fitted(logs.shop(), can_end=False, features="plan", type_column="none")
    rates = law.r / law.alpha / unit * np.exp(law.rate_effects)
    assert rates == pytest.approx([plan.rate for plan in logs.PLANS.values()], rel=0.05)
    assert law.r > 100


@pytest.mark.parametrize("regularity", [1, 2.5])
def test_the_next_event_is_that_of_simulated_customers(regularity):
    law = RepeatLaw(r=0.7, alpha=2, a=1, b=4, first_odds=0.1, s=0.8, beta=3, regularity=regularity)
    repeats, age, operational_time, draws = 3, 2.5, 1.5, 400_000
    rng = np.random.default_rng(0)
    rates = rng.gamma(law.r + repeats, 1 / (law.alpha + operational_time), draws)
    gaps = (rng.exponential(size=draws) / rates) ** (1 / regularity)
    lives = rng.exponential(size=draws) / rng.gamma(law.s, 1 / (law.beta + age), draws)
    comes = (gaps < lives) & (rng.random(draws) > rng.beta(law.a, law.b + repeats - 1, draws))

    knots = torch.tensor(np.append(0, np.geomspace(0.01, 100, 60)))
    standing = Standing(*map(torch.tensor, (repeats, age, operational_time)), torch.zeros(0))
    event = law.next_event(standing, knots, law.speeds(knots))
    assert torch.sigmoid(-event.log_odds).item() == pytest.approx(comes.mean(), abs=0.003)
    waiting = torch.exp(-(event.rates[:-1] * knots.diff()).cumsum(0))
    assert waiting.numpy() == pytest.approx(
        [(gaps[comes] > k).mean() for k in knots[1:].numpy()], abs=0.004
    )


def test_regular_buyers_are_not_due_just_after_a_purchase():
    log = logs.repeat_buyers(300, regularity=4)
    run = logs.fit(log, epochs=2, context=8)
    chances = run.expect(window="5d", samples=1).set_index("id")["chance"]
    silent_days = (log["time"].max() - log.groupby("id")["time"].max()).dt.days
    assert chances[silent_days < 2].mean() < 0.04
    assert chances[silent_days.between(16, 20)].mean() == pytest.approx(0.56, abs=0.1)


@pytest.mark.parametrize(("a", "s", "ahead"), [(1, 0.8, 5), (0.05, 0, 200), (1e-12, 3, 40)])
def test_the_closed_count_is_that_of_simulated_customers(a, s, ahead):
    law = RepeatLaw(r=0.7, alpha=2, a=a, b=4, first_odds=0.1, s=s, beta=3)
    repeats, age, draws = 3, 2.5, 400_000
    rng = np.random.default_rng(0)
    rates = rng.gamma(law.r + repeats, 1 / (law.alpha + age), draws)
    lives = rng.exponential(size=draws) / rng.gamma(s, 1 / (law.beta + age), draws) if s else ahead
    most = rng.geometric(rng.beta(a, law.b + repeats, draws).clip(min=1e-12))
    counts = np.minimum(rng.poisson(rates * np.minimum(lives, ahead)), most)
    now = Standing(*(torch.tensor(x).double() for x in (repeats, age, age, [])))
    found = law.count_given_any(now, torch.tensor(ahead).double()).item()
    assert found == pytest.approx(counts[counts > 0].mean(), rel=0.005)


def test_a_network_that_adds_nothing_gives_way_to_the_law_and_its_closed_form(tmp_path):
    log = logs.repeat_buyers(500, lifetime=(1.0, 200))
    log["type"] = np.random.default_rng(0).choice(["a", "b"], len(log), p=[0.75, 0.25])
    with pytest.warns(jobs.Notice, match="simple starting law"):
        logs.fit(log, epochs=3).save(tmp_path)
    run = jobs.load_run(tmp_path)
    few, other = (run.expect(log, window="90d", samples=2, seed=seed) for seed in (0, 1))
    assert few["expected"].to_numpy() == pytest.approx(other["expected"])
    drawn = run.forecast(log, window="90d", raw=True, samples=32)
    assert few["expected"].sum() == pytest.approx(len(drawn) / 32, rel=0.02)
    by_type = run.expect(log, window="90d", samples=16, by="type").groupby("type")["expected"].sum()
    assert (by_type / few["expected"].sum()).tolist() == pytest.approx([0.75, 0.25], abs=0.03)
    assert logs.fit(log, epochs=1, correction="on").model.count_formula() is None


def test_the_correction_can_be_turned_off_and_a_saved_run_says_so(tmp_path):
    logs.fit(logs.cases(), epochs=2, starting_law="on", correction="off").save(tmp_path)
    run = jobs.load_run(tmp_path)
    assert not any(weights.any() for weights in run.model.head.timing_weights())
    assert "with 0% of the network's correction" in repr(run)


def test_the_starting_law_is_chosen_on_data_that_it_was_not_fitted_to(monkeypatch):
    data = load_events(logs.repeat_buyers(400, leaving=(1, 4)), ReadOptions(time_unit="days"))
    statistics = data.statistics()
    judged = []
    gain_as_a_start = starting._gain_as_a_start

    def judging(law, *rest):
        judged.append(law)
        return gain_as_a_start(law, *rest)

    def fitted_to(spans):
        return fit_repeat_law(RecencyFrequency.of(spans, statistics), can_end=True)

    monkeypatch.setattr(starting, "_gain_as_a_start", judging)
    kept = starting.choose_starting_law(data, statistics, "auto")
    assert judged == [fitted_to(data.splits["train"])]
    assert kept == fitted_to(data.learned_from())


@pytest.fixture(scope="module")
def buyers():
    """The first 300 days of a log of 400, and each of those customers' orders in the rest."""
    log = logs.repeat_buyers(2000, days=400, leaving=(1, 6))
    cut = logs.START + pd.Timedelta(days=300)
    past = log[log["time"] < cut]
    later = log[log["time"] >= cut].groupby("id").size().reindex(past["id"].unique(), fill_value=0)
    return past, later


def test_repeat_buying_forecasts_simulated_customers(buyers):
    past, later = buyers
    table = jobs.fit(past, model="repeat-buying").expect(window="100d", samples=1).set_index("id")
    assert table["expected"].sum() == pytest.approx(later.sum(), rel=0.06)
    assert table["chance"].sum() == pytest.approx((later > 0).sum(), rel=0.05)


def test_repeat_buying_gives_its_estimates_in_the_datas_unit():
    log = logs.repeat_buyers(1000, regularity=2, lifetime=(1.0, 100))
    by_day, by_hour = (
        jobs.fit(log, model="repeat-buying", time_unit=unit).model.estimates
        for unit in ("days", "hours")
    )
    shape = by_day["regularity"]
    assert (by_day["alpha"] / by_day["r"]) ** (1 / shape) == pytest.approx(20, rel=0.1)
    assert by_hour["alpha"] == pytest.approx(24**shape * by_day["alpha"], rel=0.02)
    assert by_hour["beta"] == pytest.approx(24 * by_day["beta"], rel=0.02)
    assert "rate_effects" not in by_day


def test_repeat_buying_keeps_the_pace_of_subscribers():
    log = logs.table([start + 30.0 * np.arange(12) for start in np.arange(90) % 30])
    table = jobs.fit(log, model="repeat-buying").expect(window="90d", samples=32)
    mean_gap = 30 * math.gamma(1 + 1 / MOST_REGULARITY)  # of the most regular Weibull law
    assert table.attrs["expected_total"] == pytest.approx(90 * 90 / mean_gap, rel=0.03)


def test_repeat_buying_sees_churn_in_small_logs():
    small_logs = [logs.repeat_buyers(40, leaving=(1, 4), seed=seed) for seed in range(5)]
    assert all(jobs.fit(log, model="repeat-buying").model.can_end for log in small_logs)


def test_repeat_buying_warns_of_order_lines_and_of_features_that_change():
    log = logs.repeat_buyers(60)
    with pytest.warns(jobs.Notice, match="lines of one order"):
        jobs.fit(pd.concat([log, log]), model="repeat-buying")
    with pytest.warns(jobs.Notice, match=r"no use of the `features` \['basket'\]"):
        jobs.fit(
            log.assign(basket=np.arange(len(log)) % 7), model="repeat-buying", features="basket"
        )


def test_going_on_to_a_log_in_which_customers_leave():
    staying = logs.table([np.arange(start, 300, 7.0) for start in np.linspace(0, 7, 60)])
    leaving = logs.repeat_buyers(500, leaving=(1, 3))
    staying["type"] = np.resize(["a", "a", "a", "b"], len(staying))
    leaving["type"] = np.resize(["a", "b", "b", "b"], len(leaving))
    continued = jobs.fit(leaving, from_run=jobs.fit(staying, model="repeat-buying", calendar="off"))
    fresh = jobs.fit(leaving, model="repeat-buying")
    ours, theirs = (run.expect(window="90d", samples=1, by="type") for run in (continued, fresh))
    assert ours["expected"].to_numpy() == pytest.approx(theirs["expected"], rel=1e-3)
    with pytest.warns(jobs.Notice, match="sequences end in this data.*fit afresh"):
        jobs.fit(leaving, from_run=logs.fit(staying, "rmtpp", epochs=1))


def test_repeat_buying_is_the_default_model_without_its_correction(buyers):
    past = buyers[0].iloc[:3000]
    alone = jobs.fit(past, model="repeat-buying")
    wrapped = logs.fit(past, epochs=1, starting_law="on", correction="off")
    ours, theirs = (run.expect(window="100d", samples=1) for run in (alone, wrapped))
    assert ours["expected"].to_numpy() == pytest.approx(theirs["expected"], rel=0.02, abs=2e-3)


def test_repeat_buying_takes_one_round_and_is_saved(tmp_path):
    log = logs.repeat_buyers(300)
    with pytest.warns(jobs.Notice, match="repeat-buying .* no use of learning_rate"):
        run = jobs.fit(log, tmp_path, model="repeat-buying", settings={"learning_rate": 0.5})
    assert run.summary()["epochs"] == 1
    assert jobs.load_run(tmp_path).model.estimates == run.model.estimates
