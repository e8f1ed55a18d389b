"""Answers that hang on the calendar, the silence so far, or a type or plan, against known values."""

import numpy as np
import pandas as pd
import pytest

import python_models as jobs
from python_models.reporting import backtest as page
from tests.models import logs


def test_an_events_likelihood_has_the_pace_of_its_own_hour():
    """The rate is 1/4 an hour from 9 to 17. The second event comes late on a Monday night."""
    run = jobs.fit(logs.office_hours(), model="hawkes", time_unit="hours")
    hours = np.array([16, 23, 24 + 10, 24 * 11 + 12])
    at_night, next_morning = run.predict(logs.table([hours / 24]))["log_likelihood"][1:3]
    assert next_morning == pytest.approx(np.log(1 / 4) - 1 / 4, abs=0.2)
    assert at_night < -4


def steady_orders(rng):
    """40 sequences, each with 50 random gaps that add up to 50."""
    times = np.pad(np.sort(rng.uniform(0, 50, (40, 49))), [(0, 0), (1, 1)], constant_values=(0, 50))
    return pd.DataFrame({"id": np.repeat(range(40), 51), "time": times.ravel()})


@pytest.fixture(scope="module")
def priced():
    """At a rate of 1. Half of the orders cost 2, and half cost 10."""
    rng = np.random.default_rng(0)
    log = steady_orders(rng)
    log["type"] = rng.choice(["cheap", "dear"], len(log))
    log["price"] = log["type"].map({"cheap": 2.0, "dear": 10.0})
    return jobs.fit(log, model="repeat-buying", amount="price")


def test_a_type_that_no_draw_has_keeps_its_own_price(priced):
    table = priced.expect(window=1e-3, by="type", samples=1)
    prices = (table["amount"] / table["expected"]).groupby(table["type"]).mean()
    assert prices.to_dict() == pytest.approx({"cheap": 2, "dear": 10}, abs=0.1)


def test_the_total_amount_is_of_all_types(priced):
    totals = priced.expect(window=2, by="type", samples=32).attrs
    assert totals["amount_total"] == pytest.approx(40 * 2 * 6, rel=0.04)


def test_the_datas_own_rate_counts_silence_as_watched(priced):
    """20 events in 10 x 100 units of time, so 10 in the next 10 x 50."""
    slow = pd.DataFrame({"id": np.repeat(range(10), 2), "time": np.tile([0.0, 10.0], 10)})
    with pytest.warns(jobs.Notice, match=r"the data's own rate gives 10\. "):
        priced.expect(slow.assign(type="cheap", price=2.0), now=100, window=50, samples=1)


def test_a_drawn_amount_follows_the_gap_before_it():
    """The longer the wait, the larger the order."""
    rng = np.random.default_rng(0)
    log = steady_orders(rng)
    gaps = log.groupby("id")["time"].diff().fillna(1)
    log["price"] = np.exp(2 * np.sqrt(gaps.clip(upper=1)) + rng.normal(0, 0.5, len(log)))
    run = jobs.fit(log, model="repeat-buying", amount="price")
    drawn = run.forecast(events=8, raw=True, samples=16)
    drawn_gaps = drawn.groupby(["id", "sample"])["time"].diff()
    for low, high in [(0, 0.2), (1, np.inf)]:
        true = log["price"][gaps.between(low, high)].mean()
        assert drawn["price"][drawn_gaps.between(low, high)].mean() == pytest.approx(true, rel=0.15)


def lapsing_customers(rng, scales, days):
    """One order in 5 days, for a lifetime with P(longer than t) = (1 + t / scale) ** -2."""
    ends = np.minimum(scales * rng.pareto(2, len(scales)), days)
    return [np.append(0, logs.poisson(rng, 0.2, 0, end)) for end in ends]


def test_a_plan_with_shorter_lifetimes_expects_fewer_orders():
    scales = np.array([400, 100])
    days = lapsing_customers(np.random.default_rng(0), np.resize(scales, 1200), 200)
    plans = np.repeat(np.resize(["paid", "trial"], 1200), [len(x) for x in days])
    log = logs.table(days).assign(plan=plans)
    run = jobs.fit(log, model="repeat-buying", features="plan", type_column="none")
    new = pd.DataFrame({"id": ["a", "b"], "time": log["time"].max(), "plan": ["paid", "trial"]})
    counts = run.expect(new, window="200d", samples=1)["expected"]
    assert counts.tolist() == pytest.approx(0.2 * 200 * scales / (scales + 200), rel=0.1)


def test_a_silence_lowers_the_rate_that_is_expected():
    """With Gamma(2, 20) rates, one order and 60 silent days leave a mean rate of 2 / 80."""
    rng = np.random.default_rng(0)
    days = [np.append(0, logs.poisson(rng, rate, 0, 100)) for rate in rng.gamma(2, 1 / 20, 1000)]
    run = jobs.fit(logs.table(days), model="repeat-buying", settings={"endings": False})
    table = run.expect(logs.table([[40.0]]), now="2023-04-12", window="400d", samples=1)
    assert table["expected"].item() == pytest.approx(400 * 2 / 80, rel=0.1)


def test_a_model_that_ignores_silence_starts_anew_from_now():
    log = steady_orders(np.random.default_rng(0)).query("id < 10")
    settings = logs.small("cdiff", epochs=1, least_steps=1, sampling_steps=2, length=4)
    run = jobs.fit(log, model="cdiff", settings=settings)
    at_once, later = (run.forecast(events=2, now=now, raw=True, samples=4) for now in ("own", 57))
    assert later["time"].tolist() == pytest.approx((at_once["time"] + 7).tolist())


@pytest.fixture(scope="module")
def daily():
    """A run on dates only, in which each sequence is watched until its own last day."""
    rng = np.random.default_rng(0)
    log = logs.table([np.floor(logs.poisson(rng, 1, 0, 30)) for _ in range(20)])
    return jobs.fit(log, model="hawkes", end_time="own"), log


def test_a_sequence_that_was_watched_until_the_end_has_no_forecast(daily):
    run, _ = daily
    past = logs.table([[0.0, 5.0], [0.0, 9.0]])  # the last day of s1 is 11 January
    with pytest.warns(jobs.Notice, match="no forecast for 1 sequences"):
        table = run.expect(past, until="2023-01-12", samples=1)
    assert table["id"].tolist() == ["s0"]


def test_a_run_that_goes_on_from_another_keeps_its_rule_for_the_end(daily):
    parent, log = daily
    child = jobs.fit(log, from_run=parent)
    past = logs.table([[0.0, 5.0], [0.0, 40.0]])
    drawn = child.forecast(past, window="1d", raw=True, samples=32)
    assert set(drawn.query("id == 's0'")["time"]) == {logs.START + pd.Timedelta(days=6)}


def test_a_backtests_curve_rises_steadily_from_the_cut(tmp_path, monkeypatch):
    """At the cut, sequences have been silent for as long as the window, on average."""
    shown = []
    monkeypatch.setattr(page, "render", lambda result, folds, title: shown.extend(folds) or "")
    rng = np.random.default_rng(0)
    log = logs.table([logs.poisson(rng, 0.1, 0, 200) for _ in range(100)])
    jobs.backtest(log, model="repeat-buying", window="10d", samples=64, out=tmp_path / "page.html")
    totals = shown[0].course.totals["model"]
    assert totals == pytest.approx(np.linspace(0, 100, len(totals)), abs=8)
