"""Runs that are refitted, moved, and given data that has changed."""

import os
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import python_models as jobs
from python_models.jobs.reader import RunReader
from python_models.training import folders, memory
from python_models.training.trainer import Trainer
from tests.models import logs

FIXTURES = Path(__file__).parents[1] / "fixtures"
QUICK = {"model": "hawkes", "epochs": 1}
FILES = ["run.json", "weights.safetensors"]


def contents(folder):
    return {name: (folder / name).read_bytes() for name in FILES}


def fail_in_epoch(monkeypatch, number, fault):
    epoch = Trainer.epoch

    def failing(self, examples, done, show):
        if done + 1 == number:
            raise fault
        return epoch(self, examples, done, show)

    monkeypatch.setattr(Trainer, "epoch", failing)


def test_a_second_fit_is_refused_until_the_first_is_killed(log, run, tmp_path):
    code = f"""
import sys, python_models as jobs
from python_models.training.maximiser import Maximiser
Maximiser.round = lambda *_: print(flush=True) or sys.stdin.read()
jobs.fit({str(log)!r}, {str(tmp_path)!r}, **{QUICK})
"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-W", "ignore", "-c", code], **pipes) as first:
        try:
            assert first.stdout.readline()
            for flags in ({}, {"overwrite": True}, {"resume": True}):
                with pytest.raises(jobs.InputError, match="another fit is writing"):
                    jobs.fit(log, tmp_path, **flags)
            with pytest.raises(jobs.InputError, match="another fit is writing"):
                jobs.load_run(run).save(tmp_path, overwrite=True)
        finally:
            first.kill()
    assert jobs.fit(log, tmp_path, resume=True).manifest.model == "hawkes"
    assert sorted(os.listdir(tmp_path)) == FILES


@pytest.mark.parametrize("fault", [KeyboardInterrupt(), jobs.InputError("training diverged")])
def test_the_old_run_stays_until_the_new_one_is_finished(fault, log, run, tmp_path, monkeypatch):
    folder = shutil.copytree(run, tmp_path / "run")
    with monkeypatch.context() as patch, pytest.raises(type(fault)):
        fail_in_epoch(patch, 2, fault)
        jobs.fit(log, folder, overwrite=True, model="rmtpp", epochs=3)
    assert contents(folder) == contents(run)
    assert len(jobs.compare([tmp_path])["rows"]) == 3  # the old run, and two trivial predictors
    jobs.fit(log, folder, resume=True)
    assert len(jobs.load_run(folder).history) == 3 and sorted(os.listdir(folder)) == FILES


@pytest.mark.parametrize("renames", [0, 1, 2])
def test_a_run_is_whole_wherever_its_replacement_stops(renames, log, run, tmp_path, monkeypatch):
    folder = shutil.copytree(run, tmp_path / "run")
    rename, calls = os.replace, iter(range(9))

    def failing(source, target):
        if ".partial" not in str(source) and next(calls) == renames:
            raise KeyboardInterrupt
        rename(source, target)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(os, "replace", failing)
        jobs.fit(log, folder, overwrite=True, **QUICK)
    assert jobs.load_run(folder).manifest.model == ("hawkes" if renames else "hawkes-attention")
    assert jobs.fit(log, folder, resume=True).manifest.model == "hawkes"
    assert sorted(os.listdir(folder)) == FILES


def test_a_refused_fit_leaves_no_folder(log, tmp_path):
    with pytest.raises(jobs.InputError):
        jobs.fit(log, tmp_path / "new" / "run", time_column="nothing")
    assert not os.listdir(tmp_path)


@pytest.fixture(scope="module")
def growing():
    """Until day 100, and then until day 160 with more customers."""
    log = logs.shop(150, 160).drop(columns=["plan", "price"])
    return log[(log["time"] < logs.START + pd.Timedelta(days=100)) & (log["customer"] < 120)], log


def seen_rows(run, old):
    """The rows of `old` that a run split by sequence has learned from."""
    data = RunReader.of(run).read(old)
    return old[~old["customer"].isin(np.array(data.ids, int)[data.splits["test"].owners])]


def unseen_count(log, seen):
    """A sequence's first event is never scored."""
    return (log["customer"].duplicated() & ~log.index.isin(seen.index)).sum()


def test_on_grown_data_only_what_is_new_is_scored(growing):
    old, grown = growing
    run = jobs.fit(old, **QUICK)
    seen = seen_rows(run, old)
    with pytest.warns(jobs.Notice, match="only what is new"):
        scores = run.evaluate(grown.sample(frac=1, random_state=0))
    assert (scores["part"], scores["events"]) == ("unseen", unseen_count(grown, seen))
    assert run.evaluate(grown, part="train") == scores
    rolling = grown[grown["time"] > logs.START + pd.Timedelta(days=40)]
    assert run.evaluate(rolling, part="all")["events"] == unseen_count(rolling, seen)
    with pytest.raises(jobs.InputError, match="trained on all that there is"):
        run.evaluate(seen)

    # One constant rate, learned before the old end and scored after it, has a known likelihood.
    later = grown[grown["customer"].isin(seen["customer"])]
    rate = (len(seen) - seen["customer"].nunique()) / (
        (old["time"].max() - seen.groupby("customer")["time"].min()).dt.total_seconds().sum()
    )
    watched = (later["time"].max() - old["time"].max()).total_seconds() * seen["customer"].nunique()
    found = run.evaluate(later)["baselines"]["constant"]["log_likelihood"]
    assert found == pytest.approx(
        np.log(rate) - rate * watched / (len(later) - len(seen)), abs=1e-3
    )


def test_unchanged_data_keeps_its_splits(growing):
    run = jobs.fit(growing[0], **QUICK)
    for part in ("train", "test"):
        assert run.evaluate(growing[0].iloc[::-1], part=part) == run.evaluate(part=part)
    assert run.evaluate(end_time="own")["events"] == run.evaluate()["events"]


@pytest.mark.parametrize("times", ["exact", "whole"])
def test_other_sequences_under_the_same_ids_are_new(times):
    def log(seed):
        rng = np.random.default_rng(seed)
        gaps = rng.random((40, 10)) if times == "exact" else rng.integers(1, 6, (40, 10))
        return pd.DataFrame({"id": np.repeat(np.arange(40), 10), "time": gaps.cumsum(1).ravel()})

    with pytest.warns(jobs.Notice, match="all of it is new to the run, unless"):
        assert jobs.fit(log(0), **QUICK).evaluate(log(1))["events"] == 360


def test_a_coarse_log_is_known_again_though_it_has_lost_or_gained_events():
    full = pd.DataFrame({"customer": np.repeat(np.arange(40), 20), "time": np.tile(range(20), 40)})
    old = full[(full["time"] % 2 == 1) & (full["time"] < 16)]
    run = jobs.fit(old, **QUICK)
    known = seen_rows(run, old)["customer"].nunique()
    assert run.evaluate(full)["events"] == known * 4 + (40 - known) * 19
    assert run.evaluate(full[full["time"] > 14])["events"] == 40 * 4
    assert run.evaluate(old[old["time"] > 12])["events"] == 40 - known


def test_saving_leaves_other_files_alone(run, tmp_path):
    (tmp_path / "report.html").write_text("mine")
    (tmp_path / ".next").mkdir()
    jobs.load_run(run).save(tmp_path)
    assert sorted(os.listdir(tmp_path)) == [".next", "report.html", *FILES]
    jobs.load_run(run).save(tmp_path, overwrite=True)
    assert sorted(os.listdir(tmp_path)) == [".next", *FILES]


def test_runs_that_are_scored_on_different_events_are_not_compared(growing, tmp_path):
    old, grown = growing
    grown.to_csv(tmp_path / "log.csv", index=False)
    jobs.fit(tmp_path / "log.csv", tmp_path / "a", from_run=jobs.fit(old, **QUICK))
    jobs.fit(tmp_path / "log.csv", tmp_path / "b", seed=1, **QUICK)
    with pytest.raises(jobs.InputError, match="scored on different parts"):
        jobs.compare(tmp_path)


def test_features_are_matched_by_name():
    log = logs.shop(30, 60).assign(age=lambda x: x["customer"] + 20)
    run = jobs.fit(log, features=["age", "price"], model="rmtpp", epochs=1)
    own = run.predict()
    assert run.predict(log, features=["price", "age"]).equals(own)
    assert run.predict(log.rename(columns={"price": "paid"}), features=["paid", "age"]).equals(own)
    with pytest.warns(jobs.Notice, match="'age' was constant"):
        run.predict(log.assign(age=log.index))


def test_long_ids_survive_a_sheet(tmp_path):
    log = logs.shop(30, 60).assign(customer=lambda x: x["customer"] + 10**17)
    jobs.fit(log, **QUICK).expect(window="1d", samples=1, out=tmp_path / "rows.xlsx")
    ids = pd.read_excel(tmp_path / "rows.xlsx", dtype=str)["customer"]
    assert ids.tolist() == [str(10**17 + n) for n in range(30)]


def test_records_are_known_by_their_events_and_not_their_places():
    rng = np.random.default_rng(0)
    records = pd.DataFrame({"times": [np.append(0, rng.random(5).cumsum()) for _ in range(60)]})
    run = jobs.fit(records[:40], **QUICK)
    assert run.evaluate(records[::-1].reset_index(drop=True))["events"] == 5 * (6 + 20)


def test_a_grown_series_is_scored_after_the_rows_that_were_seen():
    series = pd.DataFrame({"time": range(500), "x": np.sin(np.arange(500) / 5)})
    run = jobs.fit(series[:300], model="hawkes-series", lookback=16, horizon=4, epochs=1)
    # No window of 4 rows reaches over the end of a split.
    assert run.evaluate(series[100:])["windows"] == 500 - 240 - 3 * 3


def test_a_run_without_a_record_says_so():
    folder = FIXTURES / "format-1"
    with pytest.warns(jobs.Notice, match="keeps no record"):
        jobs.evaluate(folder / "hawkes", pd.read_csv(folder / "log.csv")[:-30])


def test_training_goes_on_from_a_run(cli, growing, tmp_path, monkeypatch):
    old, grown = growing
    parent = jobs.fit(old, tmp_path / "old", epochs=2, settings={"d_model": 16})
    before = contents(tmp_path / "old")
    grown.to_csv(tmp_path / "grown.csv", index=False)
    words = "fit", tmp_path / "grown.csv", "--from-run", tmp_path / "old", "--out", tmp_path / "new"
    assert "only these may change" in cli(*words, "--set", "d_model=8", fails=True)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        fail_in_epoch(patch, 1, KeyboardInterrupt())
        jobs.fit(words[1], words[5], from_run=parent, settings={"learning_rate": 1e-5})
    cli("fit", words[1], "--out", words[5], "--resume")
    child = jobs.load_run(tmp_path / "new")
    for new, was in zip(child.model.parameters(), parent.model.parameters(), strict=True):
        assert torch.allclose(new, was, atol=1e-3)
    assert child.model.statistics.starting_law != parent.model.statistics.starting_law
    seen = pd.concat([seen_rows(parent, old), seen_rows(child, grown)])
    assert child.evaluate()["events"] == unseen_count(grown, seen)
    assert contents(tmp_path / "old") == before


def test_training_goes_on_from_a_format_1_run():
    folder = FIXTURES / "format-1-dated"
    log = pd.read_csv(folder / "log.csv")
    child = jobs.fit(log, from_run=folder / "no-flags", epochs=1, settings={"learning_rate": 1e-9})
    was = jobs.evaluate(folder / "no-flags", log)["log_likelihood"]
    assert child.evaluate()["log_likelihood"] == pytest.approx(was, abs=1e-4)


def test_new_data_is_read_as_the_runs_was(tmp_path):
    log = logs.shop(40, 60).assign(store_id=lambda x: x["customer"] % 4, born="1980-01-01")
    log = log.rename(columns={"time": "date"}).drop(columns="plan")
    log.to_csv(tmp_path / "log.csv", index=False, date_format="%d/%m/%Y", decimal=",")
    run = jobs.fit(tmp_path / "log.csv", amount="price", model="rmtpp", epochs=1)
    new = pd.DataFrame(
        {"customer": 7, "store_id": 1, "date": ["01/02/2023", "03/02/2023"], "price": "1.250"}
    )
    table = run.predict(new.assign(price="1,250"))
    assert (table["gap"][1], table["price"][1]) == (2 * logs.DAY, 1.25)
    assert run.predict(new)["price"][1] == 1250
    assert (
        run.expect(new, now="04/02/2023", window="1d", samples=1).attrs["now"][:10] == "2023-02-05"
    )
    assert run.predict(new.rename(columns={"customer": "User"}))["User"].tolist() == [7, 7]
    assert len(run.predict(new.drop(columns="customer"), id_column="none")) == 2
    for changed, message in [
        (new.drop(columns="customer"), "no column 'customer', which was the run's id column"),
        (new.drop(columns="customer").assign(basket_id=3), "the run's id column"),
        (new.drop(columns="date").assign(born="1980-01-01"), "the run's time column"),
        (new.assign(date="02/13/2023"), "not a date in dmy order"),
        (new.assign(price="1.25"), "lacks the run's decimal mark"),
        (new.drop(columns="price"), "no column 'price'"),
    ]:
        with pytest.raises(jobs.InputError, match=message):
            run.forecast(changed, events=1)


@pytest.mark.parametrize(
    "words",
    [
        "fit LOG --out OUT",
        "forecast RUN LOG --events 1 --out OUT.csv",
        "expect RUN --window 1h --out OUT.csv",
        "predict RUN --out OUT.csv",
        "backtest LOG --window 1h --out OUT.html",
        "report RUN --out OUT.html",
        "simulate RUN --out OUT.csv",
        "compare RUN --plot OUT.png",
    ],
)
@pytest.mark.parametrize("place", ["file/inside", "x" * 300])
def test_an_unwritable_out_is_found_before_any_work(
    words, place, cli, log, run, tmp_path, monkeypatch
):
    (tmp_path / "file").touch()
    monkeypatch.setattr("python_models.data.formats.reader.read", None)
    named = {"LOG": log, "RUN": run, "OUT": tmp_path / place}
    words = [str(named.get(x[:3], x[:3])) + x[3:] for x in words.split()]
    assert "cannot be written" in cli(*words, fails=True)


def test_a_moved_run_finds_its_data_or_says_what_is_missing(log, tmp_path):
    (tmp_path / "a").mkdir()
    scores = jobs.fit(shutil.copy(log, tmp_path / "a"), tmp_path / "a/run", **QUICK).evaluate()
    (tmp_path / "a").rename(tmp_path / "b")
    assert jobs.evaluate(tmp_path / "b/run") == scores
    (tmp_path / "b/run").rename(tmp_path / "alone")
    with pytest.raises(jobs.InputError, match=r"log.csv, which is no longer there.*`data`"):
        jobs.evaluate(tmp_path / "alone")
    assert jobs.evaluate(tmp_path / "alone", tmp_path / "b/log.csv") == scores


@pytest.mark.parametrize(
    ("limit", "settings", "message"),
    [
        (2**30, {"d_model": 4096, "d_hidden": 4096, "layers": 64}, "the model would need"),
        (2**21, {"least_steps": 1}, "a training step would need"),
    ],
)
def test_settings_too_large_for_memory(limit, settings, message, log, monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: limit)
    with pytest.raises(jobs.InputError, match=message):
        jobs.fit(log, settings=settings)


def test_a_failed_allocation_gets_a_message(log, monkeypatch):
    monkeypatch.setattr(Trainer, "epoch", lambda *_: torch.empty(2**60))
    with pytest.raises(jobs.InputError, match="not enough memory"):
        jobs.fit(log)


@pytest.mark.parametrize("depth", [300, 100_000])
def test_deep_nesting(depth, cli, log, run, tmp_path):
    nested = "[" * depth + "]" * depth
    (tmp_path / "a.json").write_text(f'{{"layers": {nested}}}')
    (tmp_path / "a.toml").write_text(f"layers = {nested}")
    for words in (
        ["--config", tmp_path / "a.json"],
        ["--config", tmp_path / "a.toml"],
        ["--set", f"layers={nested}"],
    ):
        assert len(cli("fit", log, "--out", tmp_path / "run", *words, fails=True)) < 300
    (shutil.copytree(run, tmp_path / "copy") / folders.MANIFEST).write_text(nested)
    assert "damaged" in cli("evaluate", tmp_path / "copy", fails=True)


def test_a_series_model_says_that_it_leaves_features_unused():
    rng = np.random.default_rng(0)
    wind = rng.choice(["north", "south"], 600)
    series = pd.DataFrame({"wind": wind, "cold": np.roll(wind == "north", 1) * 1.0})
    asked = {
        "model": "hawkes-series",
        "target": "cold",
        "features": "wind",
        "lookback": 8,
        "horizon": 1,
    }
    with pytest.warns(jobs.Notice, match="no use of .*`features` .'wind=north', 'wind=south'."):
        jobs.fit(series, epochs=1, **asked)
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        run = jobs.fit(series, epochs=10, settings={"channels": "mixed"}, **asked)
    assert "no use" not in str([str(note.message) for note in notes])
    assert run.evaluate()["mse"] < 0.2
