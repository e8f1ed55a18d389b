"""Known answers from clinics, machines, neurons and markets, once a log says when it was watched."""

import math
import warnings

import numpy as np
import pandas as pd
import pytest

import python_models as jobs
from python_models.errors import DataWarning, InputError
from tests.models import studies
from tests.models.studies import YEAR

QUICK = {"epochs": 3}
MODELS = [
    pytest.param({"model": "hawkes"}, id="hawkes"),
    pytest.param({"model": "repeat-buying"}, id="repeat-buying"),
    pytest.param(QUICK, id="default"),
]


@pytest.mark.parametrize("model", MODELS)
def test_follow_up_that_ends_is_no_churn(model):
    table = jobs.fit(studies.trial(), **model).expect(window=YEAR, samples=32)
    assert len(table) == 400
    assert table["expected"].sum() == pytest.approx(400, rel=0.08)
    assert table["chance"].mean() == pytest.approx(1 - math.exp(-1), abs=0.03)


def test_a_treatment_that_works_shows_in_the_default_models_rates():
    rows = studies.trial(patients=130, rates=(1.1, 0.4))
    run = jobs.fit(rows, features=["arm"], **QUICK)
    by_arm = run.expect(window=YEAR)["expected"].groupby(np.arange(130) % 2).mean()
    watched = (rows["stop"] - rows["start"]).groupby(rows["arm"]).sum() / YEAR
    crude = rows.groupby("arm")["status"].sum() / watched
    assert by_arm.tolist() == pytest.approx(crude.tolist(), rel=0.25)


def test_the_cgd_trial(shared):
    rows = pd.read_csv(shared / "data/logs/cgd.csv")
    table = jobs.fit(rows, features=["treat"], **QUICK).expect(window=YEAR).set_index("id")
    by_arm = table["expected"].groupby(rows.groupby("id")["treat"].first()).mean()
    assert by_arm.to_dict() == pytest.approx({"placebo": 1.10, "rIFN-g": 0.39}, rel=0.25)


@pytest.mark.parametrize("start", [None, "enrolled"])
def test_dates_that_were_shifted_for_each_patient(start):
    visits = studies.shifted_visits()
    run = jobs.fit(
        visits, model="repeat-buying", time_column="date", start_time=start, end_time="last_contact"
    )
    table = run.expect(window="1y").set_index("patient")
    assert table["expected"].sum() == pytest.approx(600, rel=0.08)
    waits = table["next_time"] - visits.groupby("patient")["last_contact"].first()
    assert waits.dt.days.between(60, 130).all()


def test_machines_that_have_not_failed_get_forecasts():
    log, machines = studies.failures(lambda age: age / 1170, machines=400, watched=1000)
    table = jobs.fit(log, model="hawkes", observed=machines).expect(window=1000)
    assert sorted(table["machine"]) == sorted(machines["machine"])
    never_failed = table[~table["machine"].isin(log["machine"])]
    assert never_failed["expected"].mean() == pytest.approx(1000 / 1170, rel=0.15)


def test_gaps_in_a_recording_are_no_bursts():
    spikes, stretches = studies.recording()
    run = jobs.fit(spikes, model="hawkes", observed=stretches)
    assert run.parameters().base.item() == pytest.approx(5, rel=0.08)
    assert run.parameters().branching_ratio < 0.05
    with pytest.warns(DataWarning, match="`observed` lists nothing after 1190"):
        assert run.expect(window=2, samples=512).attrs["expected_total"] == pytest.approx(
            10, rel=0.1
        )


@pytest.mark.parametrize("model", MODELS)
def test_no_trade_is_forecast_while_the_market_is_shut(model):
    trades, sessions = studies.market(days=10, days_ahead=6, trades=40)
    run = jobs.fit(trades, observed=sessions, **model)
    times = run.forecast(window="7d", raw=True, samples=16)["time"]
    assert len(times) / 16 == pytest.approx(200, rel=0.2)
    assert (times.dt.hour + times.dt.minute / 60).between(9.5, 16).all()
    assert (times.dt.day_of_week < 5).all()


def test_the_calendar_learns_nothing_from_hours_that_were_not_watched():
    trades, sessions = studies.market(days=30, days_ahead=0, trades=40)
    assert jobs.inspect(trades)["calendar"]
    assert not jobs.inspect(trades, observed=sessions)["calendar"]


def test_predict_has_a_row_for_each_event_in_every_block(monkeypatch):
    monkeypatch.setattr("python_models.jobs.predict.BLOCK_SEQUENCES", 7)
    rows = studies.trial(patients=30)
    events = rows[rows["status"] == 1]
    table = jobs.fit(rows, model="hawkes").predict()
    assert table["row"].tolist() == events.index.tolist()
    assert table["gap"].tolist() == pytest.approx((events["stop"] - events["start"]).tolist())
    assert table["log_likelihood"].notna().all()


def test_an_outage_does_not_lower_a_customers_rate():
    """Rates are Gamma(2, 20) a day. Of 100 days, the middle 60 were lost."""
    rng = np.random.default_rng(0)
    rates = rng.gamma(2, 1 / 20, 600)
    rows = [
        (customer, time)
        for customer, rate in enumerate(rates)
        for start in (0, 80)
        for time in studies.poisson_times(rng, rate, start, start + 20)
    ]
    log = pd.DataFrame(rows, columns=["id", "time"])
    lists = [pd.DataFrame({"id": range(600), "start": x, "end": x + 20}) for x in (0, 80)]
    run = jobs.fit(log, model="repeat-buying", observed=pd.concat(lists))
    table = run.expect(window=30, samples=16)
    posterior = 30 * (2 + np.bincount(log["id"], minlength=600)) / (20 + 40)
    assert np.abs(table["expected"] / posterior - 1).mean() < 0.1
    assert table["expected"].sum() == pytest.approx(posterior.sum(), rel=0.05)
    drawn = run.forecast(window=30, samples=16, raw=True)
    assert len(drawn) / 16 == pytest.approx(posterior.sum(), rel=0.07)


@pytest.mark.parametrize("model", MODELS)
def test_machines_wear_out(model):
    log, machines = studies.failures(lambda age: (age / 400) ** 2, machines=200, watched=1000)
    run = jobs.fit(log, observed=machines, **model)
    total = run.expect(window=500, samples=32).attrs["expected_total"]
    assert total == pytest.approx(1562.5, rel=0.1)


def test_age_counts_from_each_machines_own_start():
    log, machines = studies.failures(lambda age: (age / 400) ** 2, machines=200, watched=1000)
    installed = np.where(np.arange(200) % 2, 0, 500)
    log["time"] += installed[log["machine"].str[1:].astype(int)]
    machines = machines.assign(start=installed, end=1000)
    run = jobs.fit(log[log["time"] <= 1000], model="hawkes", observed=machines)
    table = run.expect(window=200)
    young, old = table["expected"].groupby(table["machine"].str[1:].astype(int) % 2).mean()
    assert young == pytest.approx((700**2 - 500**2) / 400**2, rel=0.15)
    assert old == pytest.approx((1200**2 - 1000**2) / 400**2, rel=0.15)


@pytest.mark.parametrize("rounded", [np.ceil, np.floor])
def test_whole_weeks_give_the_rate_of_exact_times(rounded):
    log, patients = studies.failures(lambda weeks: weeks, machines=400, watched=4)
    run = jobs.fit(log.assign(time=rounded(log["time"])), model="hawkes", observed=patients)
    assert run.expect(window=4)["expected"].mean() == pytest.approx(4, rel=0.08)


def test_events_at_the_oldest_age_do_not_set_the_pace():
    is_event = np.random.default_rng(0).random((400, 12)) < 0.4
    patient, week = is_event.nonzero()
    log = pd.DataFrame({"id": patient, "time": week + 1})
    run = jobs.fit(
        log, model="repeat-buying", start_time=0, end_time=12, settings={"endings": False}
    )
    assert run.manifest.data.ageing.flat


def test_silent_subjects_that_were_trained_on_are_not_scored_again():
    rows = studies.trial(patients=300, rates=(0.5,))
    run = jobs.fit(rows[rows["id"] < 200], model="hawkes", split=[0.8, 0.2, 0])
    of_new = run.evaluate(rows[rows["id"] >= 200])
    assert run.evaluate(rows)["log_likelihood"] == pytest.approx(of_new["log_likelihood"], abs=1e-4)
    other_trial = studies.trial(patients=200, rates=(0.5,), seed=1)
    assert run.evaluate(other_trial)["events"] == other_trial["status"].sum()


def test_effects_on_one_type():
    rng = np.random.default_rng(0)
    urgent = np.arange(800) % 2
    closing = rng.exponential(1 / (1 + 2 * urgent))
    notes = [
        (n, t, "note") for n in range(800) for t in studies.poisson_times(rng, 5, 0, closing[n])
    ]
    rows = notes + [(n, time, "solved") for n, time in enumerate(closing)]
    log = pd.DataFrame(rows, columns=["id", "time", "type"])
    tickets = pd.DataFrame({"id": range(800), "start": 0, "urgent": urgent})
    options = {"observed": tickets, "features": ["urgent"], "terminal": "solved"}
    run = jobs.fit(log, model="repeat-buying", **options)
    assert run.effects(types="solved")["ratio"].item() == pytest.approx(3, rel=0.15)
    assert run.effects(types=["note"])["ratio"].item() == pytest.approx(1, rel=0.15)


def test_a_mild_wear_is_noticed():
    log, machines = studies.failures(lambda age: (age / 20) ** 1.3, machines=200, watched=100)
    total = (
        jobs.fit(log, model="hawkes", observed=machines).expect(window=50).attrs["expected_total"]
    )
    assert total == pytest.approx(200 * (7.5**1.3 - 5**1.3), rel=0.1)


@pytest.mark.parametrize("truth", ["steady", "rates differ", "churn", "bursts"])
def test_ageing_stays_off_without_any(truth):
    rng = np.random.default_rng(0)
    log, machines = studies.failures(lambda age: age / 10, machines=300, watched=100)
    numbers = log["machine"].str[1:].astype(int)
    if truth == "rates differ":
        log = log[rng.random(len(log)) < rng.random(300)[numbers] ** 2]
    if truth == "churn":
        log = log[log.groupby("machine").cumcount() < rng.geometric(0.2, 300)[numbers]]
    if truth == "bursts":
        log = pd.concat([log.assign(time=log["time"] * 0.999 + 0.01 * n) for n in range(4)])
    assert not jobs.inspect(log, observed=machines)["ageing"]


def spikes_a_second(log, name, start, end):
    return log[log["type"] == name]["time"].between(start, end).sum() / 200 / (end - start)


def test_a_response_comes_at_its_time_and_in_its_neuron():
    run = jobs.fit(studies.stimulus_trials(), start_time=0, end_time=13, **QUICK)
    drawn = jobs.simulate(run, sequences=200, until=13)
    assert spikes_a_second(drawn, "a", 6.1, 6.9) == pytest.approx(40, rel=0.2)
    assert spikes_a_second(drawn, "b", 6.1, 6.9) == pytest.approx(5, rel=0.4)
    assert spikes_a_second(drawn, "a", 0, 5.5) == pytest.approx(5, rel=0.25)
    assert spikes_a_second(drawn, "a", 10, 13) == pytest.approx(5, rel=0.25)


def test_trials_without_their_start_get_a_warning_and_steady_sequences_none():
    [warning] = jobs.inspect(studies.stimulus_trials())["warnings"]
    assert "`start_time=0`" in warning
    assert jobs.inspect(jobs.simulate(sequences=100, until=200))["warnings"] == []


@pytest.mark.parametrize("model", ["hawkes", "kairos"])
def test_no_event_follows_a_terminal_one(model):
    rng = np.random.default_rng(0)
    steps = rng.geometric(0.4, 60)
    log = pd.DataFrame(
        {"id": np.repeat(range(60), steps), "gap": rng.exponential(size=steps.sum())}
    )
    log["time"] = log.pop("gap").groupby(log["id"]).cumsum()
    log["type"] = np.where(log["id"].duplicated(keep="last"), "work", "done")
    log = log[log["time"] < 3]
    run = jobs.fit(log, model=model, terminal="done", start_time=0, end_time=3, epochs=1)
    closed = log.loc[log["type"] == "done", "id"]
    table = run.expect(window=1e4, samples=8).set_index("id")
    assert (table.loc[closed, ["chance", "expected"]] == 0).all(axis=None)
    futures = run.forecast(events=300, raw=True, samples=8).groupby(["id", "sample"])["type"]
    assert len(futures) == 8 * (len(table) - len(closed))
    assert (futures.agg(lambda types: list(types).index("done")) == futures.size() - 1).all()


def test_a_backtest_counts_only_what_was_watched_of_the_hidden_time():
    log, machines = studies.failures(lambda age: age / 10, machines=100, watched=100)
    stretches = [machines.assign(start=x, end=y) for x, y in ((0, 20), (50, 85), (95, 100))]
    observed = pd.concat(stretches)
    log = log[~(log["time"].between(20, 50) | log["time"].between(85, 95))]
    result = jobs.backtest(log, model="hawkes", observed=observed, window=20, samples=64)
    assert (result["sequences"], result["true_total"]) == (100, (log["time"] > 80).sum())
    for scores in (result, *result["baselines"].values()):
        assert scores["total"] == pytest.approx(100, rel=0.12)


def test_a_backtest_does_not_cut_cases_by_their_closing():
    rng = np.random.default_rng(0)
    lives = rng.exponential(10, 400)
    rows = pd.DataFrame({"id": range(400), "time": lives.clip(max=12), "status": lives < 12})
    options = {"event_column": "status", "terminal": "event", "model": "hawkes", "samples": 16}
    result = jobs.backtest(rows, window=4, **options)
    assert result["true_total"] == ((lives > 8) & (lives < 12)).sum()
    assert result["total"] == pytest.approx((lives > 8).sum() * -math.expm1(-0.4), rel=0.15)
    rows.loc[rows["time"].idxmax(), "time"] = 9
    with pytest.raises(InputError, match="planned end"):
        jobs.backtest(rows, window=4, **options)


@pytest.mark.parametrize("end_time", [None, 1100])
def test_the_time_between_a_stated_end_and_now_is_not_silence(end_time):
    rows = studies.trial(patients=200, rates=(0.3, 3.0))
    run = jobs.fit(rows, model="repeat-buying", end_time=end_time)
    assert float(run.expect(window=1).attrs["earliest_now"]) < 200
    at_own_ends = run.expect(window=YEAR)["expected"].sum()
    assert run.expect(window=YEAR, now=3000)["expected"].sum() == pytest.approx(
        at_own_ends, rel=0.05
    )


class TestStoredRuns:
    @pytest.fixture
    def fleet(self):
        return studies.failures(lambda age: (age / 40) ** 2, machines=60, watched=100)

    def test_a_file_of_intervals_is_read_again_and_moves_with_the_run(self, fleet, tmp_path):
        first = tmp_path / "first"
        first.mkdir()
        for name, table in zip(("log.csv", "list.csv"), fleet, strict=True):
            table.to_csv(first / name, index=False)
        run = jobs.fit(
            first / "log.csv", first / "run", model="hawkes", observed=first / "list.csv"
        )
        expected = run.expect(window=10)
        moved = first.rename(tmp_path / "second")
        pd.testing.assert_frame_equal(jobs.expect(moved / "run", window=10), expected)

    def test_a_frame_of_intervals_must_be_passed_again(self, fleet, tmp_path):
        log, machines = fleet
        expected = jobs.fit(log, tmp_path, model="hawkes", observed=machines).expect(window=10)
        with pytest.raises(InputError, match="fitted with a DataFrame as `observed`"):
            jobs.expect(tmp_path, log, window=10)
        again = jobs.expect(tmp_path, log, observed=machines, window=10)
        pd.testing.assert_frame_equal(again, expected)

    def test_a_part_of_the_log_is_not_silently_read_with_the_whole_list(self, fleet):
        log, machines = fleet
        run = jobs.fit(log, model="hawkes", observed=machines)
        with pytest.warns(DataWarning, match="is read with the same `observed`"):
            run.expect(log[log["machine"] == "m1"], window=10)

    def test_new_patients_without_any_event(self):
        run = jobs.fit(studies.trial(), model="hawkes")
        new = pd.DataFrame({"id": [7, 9], "start": 0, "stop": [0, 30], "status": 0})
        with warnings.catch_warnings(action="error", category=DataWarning):
            table = run.expect(new, window=YEAR)
        assert table["id"].tolist() == [7, 9]
        assert table["expected"].tolist() == pytest.approx([1, 1], rel=0.1)

    def test_a_run_without_starts_has_no_law_for_a_first_event(self, fleet):
        log, _ = fleet
        with pytest.raises(InputError, match="no law for a first event"):
            jobs.fit(log, model="hawkes").expect(window=10, start_time=0)

    def test_a_continued_run_keeps_a_fixed_end(self, fleet, tmp_path):
        fleet[0].to_csv(path := tmp_path / "log.csv", index=False)
        child = jobs.fit(path, from_run=jobs.fit(path, model="hawkes", end_time=120))
        assert child.expect(window=1).attrs["now"] == "120"
