"""`remaining`, and how `backtest` scores it, on cases whose law is known."""

import math

import numpy as np
import pandas as pd
import pytest
import torch

import python_models as jobs
from python_models import registry
from python_models.data.durations import read_duration
from python_models.data.events.holdout import WholeLog
from python_models.data.options import ReadOptions
from python_models.evaluation.remaining import OpenCases, Outcomes
from python_models.events.base import EventSettings, IntensityModel
from python_models.events.laws.steps import StepsLaw
from python_models.forecasting import spans
from tests.models import logs

TERMINAL = ["lost", "paid"]
TYPES = ["lost", "note", "open", "paid"]
MEAN_DAYS = 20


def claims(count=600, days=100, mean_days=MEAN_DAYS):
    """A case closes at a steady rate, and 3 in 4 are paid. Until then it has a note a week."""
    rng = np.random.default_rng(0)
    rows = []
    for case, start in enumerate(rng.uniform(0, days, count)):
        end = start + rng.exponential(mean_days)
        rows.append((case, start, "open"))
        rows += [(case, time, "note") for time in logs.poisson(rng, 1 / 7, start, end)]
        rows.append((case, end, rng.choice(TERMINAL, p=[0.25, 0.75])))
    return pd.DataFrame(rows, columns=["case", "time", "type"]).query("time < @days")


def open_ids(log):
    return sorted(set(log["case"]) - set(log[log["type"].isin(TERMINAL)]["case"]))


class Known(IntensityModel):
    """The daily rate of each type, after an event of each type. By default, those of `claims`."""

    Settings = EventSettings
    rates = torch.tensor([0.25 / MEAN_DAYS, 1 / 7, 0, 0.75 / MEAN_DAYS]).repeat(5, 1)

    def law(self, scope):
        rates = self.rates[scope.types] * self.statistics.mean_gap
        log_mix = rates.clamp(min=1e-30).log()[..., None, :]
        return StepsLaw(
            knots=torch.zeros(1),
            log_totals=rates.sum(-1, keepdim=True).log(),
            log_mix=lambda piece: log_mix.expand(*piece.shape, -1),
        )


@pytest.fixture
def known(monkeypatch):
    """Fits `Known` on a log."""
    monkeypatch.setattr(registry, "MODELS", dict(registry.MODELS))
    jobs.register("known", Known)
    return lambda log, **read: jobs.fit(log, model="known", terminal=TERMINAL, **read)


@pytest.mark.parametrize("now", [None, 130])
def test_open_cases_get_the_true_times_and_chances(known, now):
    log = claims(200)
    table = known(log, end_time=100).remaining(now=now, level=0.5, samples=256)
    assert list(table) == ["case", "median", "low", "high", "p(lost)", "p(paid)"]
    assert sorted(table["case"]) == open_ids(log)
    quartiles = -MEAN_DAYS * np.log([0.75, 0.5, 0.25])
    assert table[["low", "median", "high"]].mean().tolist() == pytest.approx(quartiles, rel=0.06)
    assert table["p(paid)"].mean() == pytest.approx(0.75, abs=0.02)
    assert np.allclose(table["p(paid)"] + table["p(lost)"], 1)


def test_times_are_in_the_unit_of_the_data_whatever_its_clock(known):
    log = claims(200)
    log["time"] = logs.START + pd.to_timedelta(log["time"].astype(int), "D")
    model = known(log, time_unit="days")
    table = model.remaining()
    assert table.attrs["time_unit"] == "days"
    assert table["median"].mean() == pytest.approx(MEAN_DAYS * math.log(2) - 0.5, rel=0.08)


def test_closed_cases_are_not_drawn(known, monkeypatch):
    log = claims(100)
    run = known(log, end_time=100)
    monkeypatch.setattr(spans.Spans, "draw", None)
    table = run.remaining(log[~log["case"].isin(open_ids(log))])
    assert table.shape == (0, 6)


def test_slow_cases_are_not_written_off():
    """Most cases wait longer than the log is old."""
    log = claims(500, days=50, mean_days=150).query("type != 'note'")
    run = jobs.fit(log, terminal=TERMINAL, end_time=50, settings=logs.small(**logs.BRIEF))
    table = run.remaining(samples=16)
    assert table.attrs["unfinished"] == 0
    assert table["median"].median() == pytest.approx(150 * math.log(2), rel=0.35)


def test_futures_that_never_finish_count_as_slowest_and_are_cut_short(known, monkeypatch):
    """After a note, only notes follow. It comes first in a third of the futures."""
    rates = torch.tensor([0, 1.0, 0, 2]).repeat(5, 1)
    rates[TYPES.index("note"), -1] = 0
    monkeypatch.setattr(Known, "rates", rates)
    monkeypatch.setattr("python_models.jobs.remaining.FEWEST_EVENTS", 100)
    log = claims(100)
    run = known(log, end_time=100)
    with pytest.warns(jobs.DataWarning, match="no terminal event within 48 events"):
        table = run.remaining(log.query("type == 'open'"))
    assert table.attrs["unfinished"] == pytest.approx(1 / 3, abs=0.02)
    assert table["median"].mean() == pytest.approx(math.log(4) / 3, rel=0.08)
    assert table["high"].isna().all()
    assert (table["p(paid)"] == 1).all()

    stuck = log.query("type == 'note'")
    with pytest.raises(jobs.InputError, match="most futures reach no terminal event"):
        run.remaining(stuck)
    with pytest.warns(jobs.DataWarning, match="within 3 events"):
        assert run.remaining(stuck, max_events=3).drop(columns="case").isna().all(axis=None)


def test_a_run_without_terminal_is_told_so():
    with pytest.raises(jobs.InputError, match="Fit it with `terminal`"):
        jobs.fit(claims(50), model="hawkes").remaining()


def test_the_command(cli, tmp_path):
    log = claims(100)
    log.to_csv(tmp_path / "log.csv", index=False)
    run = jobs.fit(tmp_path / "log.csv", tmp_path / "run", model="hawkes", terminal=TERMINAL)
    answer = cli("remaining", run.path, "--samples", 8, "--seed", 3, "--json")
    medians = [row["median"] for row in answer["table"]]
    assert medians == pytest.approx(run.remaining(samples=8, seed=3)["median"].tolist())
    said = cli("remaining", run.path, "--samples", 8, "--out", tmp_path / "out.csv")
    assert f"{len(open_ids(log))} open cases" in said
    assert sorted(pd.read_csv(tmp_path / "out.csv")["case"]) == open_ids(log)


def test_the_scores_of_open_cases_by_hand():
    """The cut is at 20, and the window lasts 10. "lost" first occurs after the cut."""
    cases = {
        "a": {0: "open", 2: "note", 4: "paid"},
        "b": {1: "open", 15: "paid"},
        "c": {2: "open", 8: "paid"},
        "d": {18: "open", 23: "paid"},  # the rule says 6, and paid in time with the chance 2/3
        "e": {10: "open", 19: "note"},  # 2, and surely paid
        "f": {11: "open", 12: "call", 30: "lost"},  # a new type: 5, and 3/4
        "g": {25: "open", 26: "paid"},
    }
    rows = [(case, *event) for case, events in cases.items() for event in events.items()]
    frame = pd.DataFrame(rows, columns=["case", "time", "type"])
    log = WholeLog.read(frame, ReadOptions(terminal=TERMINAL))
    [holdout] = log.holdouts(read_duration(10, log.data.time_style), 1)
    never = Outcomes(np.full(6, np.inf), np.zeros((6, 2)))
    scores = OpenCases.of(
        log.data, log.past(holdout), log.hidden(holdout, True), never
    ).comparison()
    assert scores["open"] == 3
    assert scores["true_outcomes"] == {"lost": 1, "paid": 1}
    assert scores["mae"] == pytest.approx((7 + 0 + 0) / 3)
    assert scores["brier"] == pytest.approx((2 + 0 + 2) / 3)
    rule = scores["baselines"]["same_last_type"]
    assert rule["mae"] == pytest.approx((3 + 8 + 5) / 3)
    assert rule["brier"] == pytest.approx((2 / 9 + 2 + (1 + 9 / 16 + 1 / 16)) / 3)
    assert rule["outcomes"] == pytest.approx({"lost": 0, "paid": 2 / 3 + 1 + 3 / 4})


def test_a_backtest_gives_the_true_law_its_scores(known, cli, tmp_path):
    asked = {"model": "known", "terminal": TERMINAL, "window": 20, "folds": 2, "samples": 32}
    result = jobs.backtest(claims(1200), **asked)
    scores = result["remaining"]
    assert scores["open"] == sum(fold["remaining"]["open"] for fold in result["folds"])
    stays_open = math.exp(-1)
    chances = np.array([0.25 * (1 - stays_open), 0.75 * (1 - stays_open), stays_open])
    assert list(scores["outcomes"].values()) == pytest.approx(
        scores["open"] * chances[:2], rel=0.05
    )
    assert scores["brier"] == pytest.approx(1 - chances @ chances, abs=0.04)
    assert scores["mae"] == pytest.approx(MEAN_DAYS * (math.log(2) - stays_open), rel=0.08)


def test_a_backtest_shows_the_open_cases(known, cli, tmp_path):
    claims(40).to_csv(tmp_path / "log.csv", index=False)
    words = ["--model", "known", "--terminal", "lost,paid", "--samples", 4, "--out"]
    said = cli("backtest", tmp_path / "log.csv", *words, tmp_path / "page.html")
    assert "same_last_type" in said
    assert "same_last_type" in (tmp_path / "page.html").read_text()
    log = claims(40)
    open_at_cut = len(open_ids(log[log["time"] < log["time"].max() - 20]))
    said = cli("backtest", tmp_path / "log.csv", *words[:-1], "--window", 20)
    assert f"Of {open_at_cut} cases open at a cut" in said
