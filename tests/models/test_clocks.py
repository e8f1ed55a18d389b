"""Dates only, ties, nights and weekends, windows and long futures, from a table to a forecast."""

import numpy as np
import pandas as pd
import pytest

import python_models as jobs
from python_models.clock.clock import Clock
from python_models.clock.ticks import Tick
from python_models.events.metp.model import METP
from tests.models import logs
from tests.models.cases import EVENT_KINDS
from tests.models.logs import BRIEF, DAY, draw, fit


@pytest.mark.parametrize("model", EVENT_KINDS)
def test_dates_alone_give_the_right_count(model):
    log = logs.dates_only()
    run = fit(log, model, context=16, epochs=1)
    drawn = draw(run, log, window=4 * DAY, samples=16)
    assert len(drawn) / 16 == pytest.approx(80, rel=0.1 if run.model.heeds_silence else 0.15)
    days = pd.date_range(log["time"].max(), periods=5)[1:]
    assert set(drawn["time"]) == set(days)


@pytest.mark.parametrize("model", ["hawkes-attention", "hawkes"])
def test_at_most_one_event_a_working_day_keeps_the_count(model):
    rng, weekdays = np.random.default_rng(0), np.arange(98) % 7 < 5
    log = logs.table([np.flatnonzero((rng.random(98) < 0.5) & weekdays) for _ in range(40)])
    run = fit(log, model, epochs=4, **BRIEF)
    for weeks in (1, 8):
        drawn = draw(run, log, now="2023-04-09", window=weeks * 7 * DAY, samples=16)
        assert not drawn.duplicated(["id", "sample", "time"]).any()
        assert len(drawn) / 40 / 16 == pytest.approx(2.5 * weeks, rel=0.08)
        assert (drawn["time"].dt.day_of_week > 4).mean() < 0.01
    assert not draw(run, log, events=6, raw=False).duplicated(["id", "time"]).any()


def test_a_drawn_event_does_not_share_the_tick_of_the_last_one_seen():
    clock = Clock(Tick(size=1, at_most_one=True))
    drawn = np.array([[5.7, 5.9, 8.2]])
    last = np.array([5.0])
    stamps = clock.to_stamps(drawn, drawn > 0, after=last, now=last + 0.5, stop=last + 10)
    assert stamps.tolist() == [[6, 7, 8]]


@pytest.mark.parametrize("shuffled", [False, True])
def test_the_order_of_ties_does_not_tell_the_type(shuffled):
    rng = np.random.default_rng(0)
    log = logs.table([np.floor(logs.poisson(rng, 4, 0, 30)) for _ in range(60)])
    log = log.assign(type=rng.integers(5, size=len(log)))
    log = log.sample(frac=1, random_state=0) if shuffled else log
    scores = jobs.evaluate(fit(log, epochs=3, **BRIEF), data=log)
    assert scores["accuracy"] == pytest.approx(0.2, abs=0.04)
    assert "spread at random within their day" in scores["likelihood"]


@pytest.mark.parametrize("model", EVENT_KINDS)
def test_nights_and_weekends_are_quiet_after_the_clocks_change(model):
    log = logs.office_hours("Europe/Berlin")  # to 10 March; summer time begins on the 26th
    run = fit(log, model, context=16, epochs=1, **BRIEF)
    drawn = draw(run, log, window=21 * DAY, samples=2)
    assert logs.in_office_hours(drawn["time"]).mean() > 0.98
    assert len(drawn) / 30 / 2 == pytest.approx(30, rel=0.15 if run.model.heeds_silence else 0.25)


@pytest.mark.parametrize("types", [1, 4, 20])
def test_a_window_has_as_many_rows_as_the_median_future(types):
    rng = np.random.default_rng(0)
    log = logs.table([logs.poisson(rng, 1, 0, 200) for _ in range(20)])
    log = log.assign(type=rng.integers(types, size=len(log)))
    run = fit(log, "rmtpp", context=32, epochs=3, **BRIEF)
    some = log[log["id"].isin(["s0", "s1", "s2"])]
    futures = draw(run, some, window=100 * DAY, samples=31)
    forecast = draw(run, some, window=100 * DAY, samples=31, raw=False)
    medians = futures.groupby(["id", "sample"]).size().groupby("id").median()
    assert forecast.groupby("id").size().tolist() == medians.tolist()
    assert medians.tolist() == pytest.approx([100] * 3, rel=0.1)
    assert forecast.attrs["expected_total"] == pytest.approx(len(futures) / 31)


@pytest.mark.parametrize("coarse", [False, True])
def test_a_yearly_return_survives_the_context(coarse):
    log = logs.renewals(daily=0.3)
    log = log.assign(time=log["time"].dt.floor("D")) if coarse else log
    run = fit(log, context=16, epochs=2)
    drawn = draw(run, log, window=735 * DAY, samples=4).query("type == 'renewal'")
    last = log.query("type == 'renewal'").groupby("id")["time"].max()
    days = (drawn["time"] - drawn["id"].map(last)) / pd.Timedelta(days=1)
    for due in (365, 730):  # the second follows a drawn one
        assert ((days - due).abs() < 4).sum() / 12 / 4 > 0.8


@pytest.fixture(scope="module")
def shifts(tmp_path_factory):
    """A METP run, its log to hour 1,995, and its covariate to hour 3,000.

    It is busy for 12 hours in 24, but calm from hour 600 to 900 and from 2,400 to 2,700.
    """
    rng, hours = np.random.default_rng(0), np.arange(3000)
    busy = (hours % 24 < 12) & ((hours < 600) | (hours >= 900)) & ((hours < 2400) | (hours >= 2700))
    times = np.concatenate([logs.poisson(rng, 0.05 + busy[t], t, t + 1) for t in range(1995)])
    covariates = pd.DataFrame({"time": hours, "busy": busy * 1.0})
    path = tmp_path_factory.mktemp("shifts") / "x.csv"
    covariates.to_csv(path, index=False)
    log = pd.DataFrame({"time": times})
    settings = logs.small("metp", epochs=10, strides=[1, 4], **BRIEF)
    return jobs.fit(log, model="metp", covariates=path, settings=settings), log, covariates


@pytest.mark.parametrize("known", [2000, 3000])
def test_metp_follows_its_covariates_far_ahead(known, shifts, tmp_path, monkeypatch):
    run, log, covariates = shifts
    covariates[:known].to_csv(tmp_path / "x.csv", index=False)
    monkeypatch.setattr(METP, "_usual_ahead", 8)  # so that the time steps must grow
    drawn = draw(run, log, until=2976, samples=16, covariates=tmp_path / "x.csv")
    counts = np.histogram(drawn["time"], [2016, 2208, 2400, 2448, 2688, 2736, 2976])[0] / 16
    per_day = counts[[0, 1, 3, 5]] / [8, 8, 10, 10]
    assert per_day == pytest.approx([13.2, 13.2, 13.2 if known == 2000 else 1.2, 13.2], abs=2)
    assert (drawn.query("time > 2736")["time"] % 24 < 12.5).mean() > 0.85
