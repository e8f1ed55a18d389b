"""A level that drifts: it is followed, forecast, and paid for in the width of intervals."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import python_models as jobs
from python_models.forecasting.rollout import roll_out
from python_models.jobs.data import on_model_clock
from python_models.jobs.reader import RunReader
from python_models.pace.baseline import Counts
from python_models.pace.level import filter_level
from tests.models import logs
from tests.pace import shops
from tests.pace.shops import before, count_between, date, holds


def doubling(days):
    return 2 ** ((days - 300) / 120)


def halving(days):
    return 2 ** (-(days - 150) / 120)


@pytest.mark.parametrize("pace", [doubling, halving])
def test_the_interval_holds_the_total_of_a_rate_that_drifts(pace):
    """At 80%, fewer than 6 of 10 would have a chance of 3%."""
    held, ratios = [], []
    for seed in range(10):
        log = shops.shop(pace, seed=seed)
        totals = shops.fit(log, 300).expect(window="60d", samples=32).attrs
        truth = count_between(log, 300, 360)
        held.append(holds(totals, truth))
        ratios.append(totals["expected_total"] / truth)
    assert sum(held) >= 6
    assert np.mean(ratios) == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("model", ["hawkes-attention", "hawkes", "rmtpp"])
def test_every_kind_of_model_gets_the_level(model):
    log = shops.shop(doubling, customers=100, rate=0.1)
    run = shops.fit(log, 300, model, settings=logs.small(model, epochs=3, **logs.BRIEF))
    total = run.totals(window="60d", samples=16).attrs["expected"]
    assert total == pytest.approx(count_between(log, 300, 360), rel=0.25)


def test_a_model_without_a_likelihood_gets_it_too():
    log = shops.shop(doubling, customers=100, rate=0.1)
    run = shops.fit(log, 300, "dual-tpp", settings=logs.small("dual-tpp", epochs=3, **logs.BRIEF))
    _, second, third = run.totals(window="120d", every="40d", samples=16)["expected"]
    assert third / second == pytest.approx(2 ** (40 / 120), abs=0.12)


def test_without_drift_the_same_shop_is_far_off():
    log = shops.shop(doubling)
    total = shops.fit(log, 300, drift="off").expect(window="60d").attrs["expected_total"]
    assert total < 0.6 * count_between(log, 300, 360)


def test_the_level_follows_new_data_without_a_new_fit():
    log = shops.shop(lambda days: np.where(days < 260, 1, 2))
    run = shops.fit(log, 240)
    assert not run.manifest.data.pace.drifts
    later = run.expect(before(log, 330), window="30d", end_time=date(330)).attrs
    assert later["expected_total"] == pytest.approx(count_between(log, 330, 360), rel=0.12)


def in_bursts(orders):
    """Each order is followed by three quick steps."""
    minutes = np.random.default_rng(0).exponential(20, (3, len(orders))).cumsum(0)
    steps = [
        orders.assign(time=orders["time"] + pd.to_timedelta(x, "min").round("s"), type=f"step {n}")
        for n, x in enumerate(minutes)
    ]
    return pd.concat([orders.assign(type="order"), *steps]).sort_values("time")


def test_twice_as_many_bursts_are_twice_the_level():
    """The model foresees the steps at any level, so they would hide half of the change."""
    log = in_bursts(shops.shop(lambda days: np.where(days < 260, 1, 2), customers=200))
    run = shops.fit(log, 240, "hawkes-attention", settings=logs.small(epochs=4, **logs.BRIEF))
    later = run.expect(before(log, 330), window="30d", end_time=date(330), samples=16).attrs
    assert later["expected_total"] == pytest.approx(count_between(log, 330, 360), rel=0.12)


def test_bursts_are_no_batches_though_a_few_months_are_alike():
    orders = shops.shop(lambda days: np.where(days < 260, 1, 2), customers=100, seed=2)
    run = shops.fit(in_bursts(orders), 240, "hawkes")
    assert not run.manifest.data.shared_pace.level.has_batches


def test_a_saved_run_has_the_state_of_its_level(tmp_path):
    log = shops.shop(doubling)
    run = shops.fit(log, 300)
    opened = jobs.load_run(run.save(tmp_path / "run"))
    assert opened.expect(before(log, 300), window="30d").attrs == run.expect(window="30d").attrs


def test_a_few_customers_are_forecast_at_the_level_of_all():
    log = before(shops.shop(doubling), 300)
    run = shops.fit(log, 300)
    few = run.expect(log[log["customer"] < 3], window="30d").set_index("customer")["expected"]
    of_all = run.expect(window="30d").set_index("customer")["expected"]
    assert few.tolist() == pytest.approx(of_all[few.index].tolist(), rel=1e-3)


def test_a_quiet_customer_alone_does_not_turn_the_level_back():
    log = before(shops.shop(doubling), 300)
    log = log[(log["customer"] != 0) | (log["time"] < date(1))]
    run = shops.fit(log, 300)
    alone = run.expect(log[log["customer"] == 0], window="30d")["expected"].item()
    of_all = run.expect(window="30d").set_index("customer")["expected"]
    assert alone == pytest.approx(of_all[0], rel=1e-3)


def test_another_log_over_the_same_dates_gets_a_warning():
    run = shops.fit(shops.shop(doubling, customers=100), 300)
    with pytest.warns(jobs.DataWarning, match="gives it its own drifting level"):
        run.expect(before(shops.shop(customers=30, seed=1), 300), window="7d", samples=1)


def test_a_forecast_that_is_scored_does_not_see_the_later_level():
    """From day 60, the rate grows fourfold. At that of day 60 there are log(4) / 3 of the events."""
    run = shops.fit(shops.shop(doubling, customers=1, rate=10), 300, "hawkes")
    whole = on_model_clock(run, RunReader.of(run).read()).sequences
    events = len(before(run.frame, 60))
    history = replace(whole, stops=whole.starts + events, ends=None)
    [(_, futures)] = roll_out(run.model, history, 32, 5000, windows=np.array([240 * logs.DAY]))
    assert futures.lengths.double().mean() / (len(run.frame) - events) == pytest.approx(
        np.log(4) / 3, abs=0.12
    )


STEADY_LOGS = {
    "nobody leaves": lambda: before(shops.shop(seed=1), 300),
    "customers leave": lambda: logs.repeat_buyers(500, leaving=(1, 4)),
    "customers lapse": lambda: logs.repeat_buyers(500, lifetime=(1, 100)),
    "one sequence": lambda: shops.shop(customers=1, rate=2),
}


@pytest.mark.parametrize("name", STEADY_LOGS)
def test_a_steady_log_keeps_its_scores_and_nearly_its_intervals(name):
    log = STEADY_LOGS[name]()
    runs = [jobs.fit(log, model="repeat-buying", drift=drift) for drift in ("auto", "off")]
    auto, off = (run.expect(window="45d", samples=256).attrs for run in runs)
    assert auto["expected_total"] == off["expected_total"]
    assert auto["total_high"] - auto["total_low"] <= 1.3 * (off["total_high"] - off["total_low"])
    assert runs[0].evaluate()["log_likelihood"] == runs[1].evaluate()["log_likelihood"]


@pytest.mark.parametrize(("months", "day"), [(36, -1), (36, 14), (4, -1)])
def test_monthly_batches_are_no_drift(months, day):
    """With four months, there are too few to count by."""
    dates = pd.date_range("2020-01-01", periods=months, freq="MS") + pd.Timedelta(days=day)
    customer, month = (np.random.default_rng(0).random((300, months)) < 0.5).nonzero()
    hours = pd.to_timedelta(np.random.default_rng(1).uniform(8, 17, len(month)), "h").round("s")
    log = pd.DataFrame({"customer": customer, "date": dates[month] + hours})
    auto, off = (
        jobs.fit(log, model="hawkes", drift=drift).expect(window="2mo", samples=32).attrs
        for drift in ("auto", "off")
    )
    assert auto["expected_total"] == off["expected_total"]


def test_the_bursts_of_a_hawkes_process_are_no_drift():
    run = jobs.fit(jobs.simulate(sequences=1, until=3000), model="hawkes")
    assert run.manifest.data.shared_pace.level is not None
    assert not run.manifest.data.pace.drifts


def test_sequences_without_a_common_clock_have_no_level():
    log = shops.shop(doubling)
    log["time"] = shops.days_of(log["time"])
    assert jobs.fit(log, model="hawkes").manifest.data.shared_pace.level is None
    with pytest.raises(
        jobs.InputError, match="`drift='on'` needs a clock that all sequences share"
    ):
        jobs.fit(log, model="hawkes", drift="on")


def test_a_gap_in_the_recording_is_no_fall_of_the_level():
    log = shops.shop()
    log = log[~shops.days_of(log["time"]).between(250, 330)]
    observed = pd.DataFrame({"start": date([0, 330]), "end": date([250, 360])})
    run = jobs.fit(log, model="repeat-buying", observed=observed)
    assert not run.manifest.data.pace.drifts
    assert run.expect(window="30d").attrs["expected_total"] == pytest.approx(450, rel=0.1)


def test_later_events_change_no_earlier_score_or_prediction():
    """Three in four events of the last 30 days are left out, which would be a fall of the level."""
    log = shops.shop(doubling, customers=1, rate=5)
    run = shops.fit(log, 300, "hawkes")
    assert run.manifest.data.pace.drifts
    thinned = log[(log["time"] < date(330.5)) | (log.index % 4 == 0)]
    earlier = len(before(log, 330.5))
    whole, thin = (run.predict(x, end_time=date(360)) for x in (log, thinned))
    assert thin["log_likelihood"][1:earlier].tolist() == pytest.approx(
        whole["log_likelihood"][1:earlier].tolist()
    )
    assert thin["median_gap"][1 : earlier + 1].tolist() == pytest.approx(
        whole["median_gap"][1 : earlier + 1].tolist()
    )


def test_later_events_hardly_change_earlier_scores_among_many_customers():
    """The baseline's rate is a mean over a stretch of silence, which a later event may cut short."""
    log = shops.shop(doubling, customers=100, rate=0.2)
    run = shops.fit(log, 300, "hawkes")
    assert run.manifest.data.pace.drifts
    thinned = log[(log["time"] < date(330.5)) | (log.index % 4 == 0)]
    whole, thin = (before(run.predict(x, end_time=date(360)), 330.5) for x in (log, thinned))
    np.testing.assert_allclose(thin["log_likelihood"], whole["log_likelihood"], atol=1e-3)


def test_a_likelihood_with_a_level_is_that_of_real_time():
    """It comes close to that of the true rate."""
    log = shops.shop(doubling, customers=1, rate=10)
    run = jobs.fit(log, model="hawkes", time_unit="days")
    test = RunReader.of(run).read().splits["test"]
    times = test.times[test.scored()] - (logs.START - pd.Timestamp(0)).days
    scale = len(log) / doubling(np.arange(360) + 0.5).sum()
    integral = scale * (doubling(times[-1]) - doubling(times[0])) * 120 / np.log(2)
    truth = np.log(scale * doubling(times)).mean() - integral / len(times)
    assert run.evaluate()["log_likelihood"] == pytest.approx(truth, abs=0.02)


def test_the_filter_is_calibrated_on_a_random_walk():
    rng = np.random.default_rng(0)
    shares = []
    for _ in range(40):
        counts = rng.poisson(50 * np.exp(rng.normal(0, 0.05, 70).cumsum()))
        outlook = filter_level(Counts(counts[:60] * 1.0, np.full(60, 50.0)), span=60).with_drift
        forecasts = outlook.log_levels(11)
        levels = outlook.paths(forecasts, 500, rng) * np.exp(forecasts)[:, None]
        shares.append((rng.poisson(50 * levels[1:].sum(0)) < counts[60:].sum()).mean())
    assert np.mean(np.abs(np.array(shares) - 0.5) < 0.4) == pytest.approx(0.8, abs=0.13)


def test_a_window_far_beyond_the_log_gets_a_warning():
    run = shops.fit(shops.shop(customers=40), 201)
    with pytest.warns(
        jobs.DataWarning, match="360 days ahead, far beyond the log's own span of 201"
    ):
        run.totals(window="360d", samples=4)
