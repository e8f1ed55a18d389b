"""`expect` and `predict`, on logs whose truth is known."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import python_models as jobs
from python_models.registry import model_class
from tests.models import logs
from tests.models.cases import EVENT_KINDS

WINDOW = 60  # days


@pytest.fixture(scope="module")
def shop():
    return logs.shop(900)


@pytest.fixture(scope="module")
def shop_run(shop):
    return jobs.fit(shop, amount="price", features=["plan"], settings=logs.small(epochs=6))


@pytest.fixture(scope="module")
def expected(shop_run, shop):
    some = shop[shop["customer"] < 240]
    table = shop_run.expect(some, now=shop["time"].max(), window=f"{WINDOW}d", samples=128)
    plans = pd.DataFrame(logs.PLANS.values()).iloc[table["customer"] % 3].reset_index(drop=True)
    return table.assign(plan=table["customer"] % 3, rate=plans["rate"], price=plans["price"])


def test_chance_count_and_amount_are_those_of_each_plan(expected):
    counts = expected["rate"] * WINDOW
    truth = {
        "chance": -np.expm1(-counts),
        "expected": counts,
        "amount": counts * expected["price"] * logs.KEPT,
    }
    for column, true in truth.items():
        ratios = expected[column] / true
        assert ratios.groupby(expected["plan"]).mean().tolist() == pytest.approx([1] * 3, abs=0.05)
        assert (ratios - 1).abs().median() < 0.06, column


def test_intervals_cover_as_often_as_they_claim(expected):
    counts = stats.poisson(expected["rate"] * WINDOW)
    covered = counts.cdf(expected["high"]) - counts.cdf(expected["low"] - 1)
    exact = counts.cdf(counts.ppf(0.9)) - counts.cdf(counts.ppf(0.1) - 1)
    assert covered.mean() == pytest.approx(exact.mean(), abs=0.025)
    assert exact.min() > 0.8
    rng = np.random.default_rng(1)
    busy = expected[expected["plan"] > 0].sample(frac=30, replace=True, random_state=0)
    spent = [
        logs.prices(rng, x.price, rng.poisson(x.rate * WINDOW)).sum() for x in busy.itertuples()
    ]
    assert ((busy["amount_low"] <= spent) & (spent <= busy["amount_high"])).mean() == pytest.approx(
        0.8, abs=0.03
    )


def test_next_time_is_the_median_given_an_event(expected, shop):
    days = (expected["next_time"] - shop["time"].max()) / pd.Timedelta(days=1)
    median = -np.log1p(np.expm1(-expected["rate"] * WINDOW) / 2) / expected["rate"]
    assert (days / median).groupby(expected["plan"]).mean().tolist() == pytest.approx(
        [1] * 3, abs=0.06
    )


def test_totals(shop_run, shop):
    teams = shop.query("plan == 'team' and customer < 120")
    table = shop_run.expect(teams, window="45d", samples=256, level=0.9)
    totals = table.attrs
    assert [totals[key] for key in ("expected_total", "expected_active", "amount_total")] == (
        pytest.approx(table[["expected", "chance", "amount"]].sum().tolist())
    )
    poisson = stats.poisson(totals["expected_total"]).interval(0.9)
    assert (totals["total_low"], totals["total_high"]) == pytest.approx(poisson, rel=0.02)
    assert totals["amount_total_low"] < totals["amount_total"] < totals["amount_total_high"]


def test_totals_count_every_sequence_of_a_large_log(shop_run):
    """There are too many sequences for one block, and too many futures to draw a block at once."""
    log, days = logs.shop(2000, days=60, seed=1), 20
    table = shop_run.expect(log, window=f"{days}d", samples=64)
    totals = table.attrs
    assert totals["sequences"] == 2000
    sums = {"expected_active": "chance", "expected_total": "expected", "amount_total": "amount"}
    for total, column in sums.items():
        assert totals[total] == pytest.approx(table[column].sum()), total

    plans = pd.DataFrame(logs.PLANS.values()).iloc[table["customer"] % 3]
    counts = plans["rate"] * days
    assert totals["expected_active"] == pytest.approx(-np.expm1(-counts).sum(), rel=0.05)
    # A Poisson sum has the variance of its count times the mean square of its terms.
    mean_squares = plans["price"] ** 2 * (1 - logs.FREE) * np.exp(0.6**2)
    for mean, low, high, variance in [
        ("expected_total", "total_low", "total_high", counts.sum()),
        ("amount_total", "amount_total_low", "amount_total_high", (counts * mean_squares).sum()),
    ]:
        interval = stats.norm(totals[mean], variance**0.5).interval(0.8)
        assert (totals[low], totals[high]) == pytest.approx(interval, abs=0.7 * variance**0.5), mean


def test_a_rare_event_gets_its_chance_though_no_draw_has_it(shop_run):
    table = shop_run.expect(window="1h", samples=2)
    basic = table[table["customer"] % 3 == 0]
    assert basic["chance"].to_numpy() == pytest.approx(0.02 / 24, rel=0.5)
    assert (basic["amount"] / basic["expected"]).mean() == pytest.approx(10 * logs.KEPT, rel=0.15)


def test_a_plan_holds_in_futures_longer_than_a_span(shop_run, shop):
    few = shop[shop["customer"].isin([2, 5, 8])]
    drawn = shop_run.forecast(few, events=150, now="own", raw=True, samples=8)
    late = drawn[drawn["step"] > 70]
    assert late["price"].mean() == pytest.approx(100 * logs.KEPT, rel=0.15)
    gaps = late.groupby(["customer", "sample"])["time"].diff() / pd.Timedelta(days=1)
    assert gaps.mean() == pytest.approx(1 / 0.15, rel=0.15)


def test_the_hawkes_process_has_a_closed_form():
    run = jobs.fit(
        jobs.simulate(settings={"base": [1], "jump": [[0]], "decay": [1]}), model="hawkes", epochs=1
    )
    unit = run.model.statistics.mean_gap
    with torch.no_grad():
        run.model.log_base.fill_(np.log(0.5 * unit))
        run.model.log_decay.fill_(np.log(unit))
        run.model.log_branching.fill_(np.log(0.8))
    one = pd.DataFrame({"id": [0], "time": [0.0], "type": ["0"]})
    row = run.expect(one, window=2, samples=1).iloc[0]
    assert row["expected"] == pytest.approx(3.022, abs=1e-3)
    assert row["chance"] == pytest.approx(1 - np.exp(-1 - 0.8 * (1 - np.exp(-2))), abs=1e-4)


@pytest.mark.parametrize("name", EVENT_KINDS)
def test_each_kind_expects_what_it_draws(name):
    log = logs.cases(120)
    short_blocks = {"sampling_steps": 2, "length": 8}
    known = model_class(name).Settings.model_fields
    settings = {key: value for key, value in short_blocks.items() if key in known}
    run = logs.fit(log, name, epochs=1, least_steps=4, **settings)
    some = log[log["id"].isin(log.sort_values("time")["id"].tail(12))]
    asked = {"window": "3d", "samples": 512}
    drawn = run.forecast(some, raw=True, seed=1, **asked)
    table = run.expect(some, **asked).set_index("id")
    by_type = run.expect(some, by="type", **asked).set_index(["id", "type"])
    for found, keys in ((table, ["id"]), (by_type, ["id", "type"])):
        futures = drawn.groupby(keys)["sample"]
        counts, chances = (
            x.reindex(found.index, fill_value=0) / 512 for x in (futures.size(), futures.nunique())
        )
        assert found["chance"].to_numpy() == pytest.approx(chances, abs=0.1)
        assert found["chance"].sum() == pytest.approx(chances.sum(), rel=0.06)
        assert found["expected"].sum() == pytest.approx(counts.sum(), rel=0.06)
    assert by_type["expected"].groupby("id").sum().to_numpy() == pytest.approx(
        table["expected"].sort_index()
    )
    guesses = run.predict(some)
    first = ~guesses["id"].duplicated()
    assert guesses["expected_gap"][first].isna().all()
    assert (guesses["expected_gap"][~first] > 0).all()


def test_quantiles_of_ordinary_events_are_uniform(shop_run):
    table = shop_run.predict(logs.shop(150, seed=1)).dropna()
    for column in ("gap_quantile", "amount_quantile"):
        shares = np.histogram(table[column], [0, 0.3, 0.6, 0.9, 1])[0] / len(table)
        assert shares == pytest.approx([0.3, 0.3, 0.3, 0.1], abs=0.04)
    assert table["gap"].between(table["gap_low"], table["gap_high"]).mean() == pytest.approx(
        0.8, abs=0.03
    )
    team = table[table["customer"] % 3 == 2]
    days = team[["expected_gap", "median_gap"]].mean() / logs.DAY
    assert days.tolist() == pytest.approx([1 / 0.15, np.log(2) / 0.15], rel=0.06)
    assert team["expected_amount"].mean() == pytest.approx(100 * logs.KEPT, rel=0.05)
    true = np.log(0.15 / logs.DAY) - 0.15 * team["gap"] / logs.DAY
    assert (team["log_likelihood"] - true).abs().mean() < 0.1


def test_planted_anomalies_are_found_in_the_users_rows():
    log = logs.cases().sample(frac=1, random_state=0)
    run = logs.fit(log, epochs=6, **logs.BRIEF)
    wrong = log.index[log["type"] == "close"][0]
    opened = log[log["type"] == "open"].nsmallest(1, "time")["id"].item()
    [late] = log.index[(log["id"] == opened) & (log["type"] == "close")]
    log.loc[wrong, "type"] = "open"
    log.loc[late, "time"] += pd.Timedelta(days=30)
    table = run.predict(log)
    assert table[["id", "time", "type"]].equals(log.iloc[table["row"]].reset_index(drop=True))
    table.index = log.index[table["row"]]
    assert (table["type_chance"].idxmin(), table["gap_quantile"].idxmax()) == (wrong, late)
    assert set(table.nsmallest(3, "log_likelihood").index) >= {wrong, late}
    assert table.loc[wrong, "expected_type"] == "close"


def test_predictions_do_not_look_ahead(shop_run, shop):
    some = shop[shop["customer"] < 30]
    early = some[some["time"] < some["time"].median()]
    whole = shop_run.predict(some).merge(early[["customer", "time"]])
    columns = ["expected_gap", "gap_quantile", "log_likelihood", "expected_amount"]
    assert np.allclose(shop_run.predict(early)[columns], whole[columns], rtol=1e-3, equal_nan=True)


def test_closed_forms_follow_gaps_that_are_all_alike():
    run = jobs.fit(logs.subscriptions(), amount="price", settings=logs.small(epochs=4))
    drawn = run.forecast(window="30d", raw=True, samples=128)
    table = run.expect(window="30d", by="type", samples=128)
    expected = table.groupby("type")["expected"].sum()
    for name in ("renew", "refund", "cancel"):
        assert expected[name] == pytest.approx((drawn["type"] == name).sum() / 128, abs=1.5)
    assert table.attrs["amount_total"] == pytest.approx(drawn["price"].sum() / 128, rel=0.02)
    events = run.predict().dropna()
    agree = (events["gap"] > events["median_gap"]) == (events["gap_quantile"] > 0.5)
    assert agree.mean() > 0.995


def test_quantiles_follow_a_narrow_smooth_law():
    log = logs.subscriptions().query("type in ('signup', 'renew')")
    run = jobs.fit(log, model="iftpp", end_time="own", settings=logs.small("iftpp", epochs=4))
    events = run.predict().dropna()
    inside = events["gap"].between(events["gap_low"], events["gap_high"])
    assert (events["gap_high"] / events["gap_low"]).median() < 1.2
    assert (inside == events["gap_quantile"].between(0.1, 0.9)).mean() > 0.98


@pytest.mark.parametrize("seed", [0, 1])
def test_a_burst_after_one_type_does_not_raise_the_total(seed):
    log = logs.alarms(seed=seed)
    run = logs.fit(log, epochs=12)
    assert run.model.statistics.starting_law is not None
    total = run.expect(window="30d", samples=32).attrs["expected_total"]
    assert total == pytest.approx(len(log) / 3, rel=0.07)
