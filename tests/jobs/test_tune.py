"""`tune`, mostly on a model whose validation error is known for every setting."""

import json
import multiprocessing
import os
import shutil
import signal
import sys

import numpy as np
import pandas as pd
import pytest
import torch

import python_models as jobs
from python_models import registry
from python_models.cli.main import main
from python_models.series.base import SeriesModel, SeriesSettings
from python_models.settings import Count
from python_models.tuning.space import Span, default_space, holds

pytest.importorskip("optuna")

SHIFTS = {"shift": {"low": -2, "high": 2}}
LEVEL = pd.DataFrame({"time": np.arange(40), "x": 5.0})
FORK = multiprocessing.get_context("fork")


class Planted(SeriesModel):
    """On a level series its error is `shift` - 0.7. Training changes nothing."""

    class Settings(SeriesSettings):
        epochs: Count = 1
        least_steps: Count = 1
        linear_path: bool = False
        shift: float = 0.0
        fault: str = "none"
        width: int = 6

    def __init__(self, settings, statistics):
        super().__init__(settings, statistics)
        self.unused = torch.nn.Parameter(torch.zeros(()))

    def prepare(self, train):
        if self.settings.fault == "raises":
            raise KeyError("planted")

    def network(self, window):
        error = np.nan if self.settings.fault == "diverges" else self.settings.shift - 0.7
        return window.values[:, :1] + error + 0 * self.unused


@pytest.fixture(autouse=True)
def planted(monkeypatch):
    monkeypatch.setitem(registry.MODELS, "planted", Planted)


def tune(out=None, data=LEVEL, **options):
    usual = {"model": "planted", "space": SHIFTS, "lookback": 2, "horizon": 1}
    return jobs.tune(data, out, **(usual | options))


def in_a_process(job):
    def alone():
        torch.set_num_threads(1)  # a forked process has none of its parent's threads
        job()

    process = FORK.Process(target=alone, daemon=True)
    process.start()
    return process


def exit_code(process):
    process.join(60)
    return process.exitcode


def test_finds_the_planted_setting_and_keeps_its_run(tmp_path):
    search = tune(tmp_path, trials=20)
    table = search.trials
    assert table["trial"].tolist() == list(range(20)) and table["shift"][0] == 0
    np.testing.assert_allclose(table["mse"], (table["shift"] - 0.7) ** 2, atol=1e-5)
    assert search.best.score == table["mse"].min()
    assert search.settings["shift"] == pytest.approx(0.7, abs=0.15)
    assert jobs.load_run(tmp_path / "best").manifest.settings == search.settings
    assert search.run.evaluate()["mse"] == pytest.approx(search.best.score)


def test_a_resumed_search_equals_an_unbroken_one(tmp_path, monkeypatch):
    unbroken = tune(trials=11).trials

    def interrupt(self, train):
        raise KeyboardInterrupt

    assert len(tune(tmp_path, trials=11, time_limit="1ms").records) == 1
    with monkeypatch.context() as patch:
        patch.setattr(Planted, "prepare", interrupt)
        for _ in range(2):
            with pytest.raises(KeyboardInterrupt):
                jobs.tune(LEVEL, tmp_path, resume=True)
    with (tmp_path / "journal.jsonl").open("a") as journal:
        journal.write('{"op_code":4,"wor')
    resumed = jobs.tune(LEVEL, tmp_path, resume=True).trials
    pd.testing.assert_frame_equal(resumed.drop(columns="seconds"), unbroken.drop(columns="seconds"))

    shutil.rmtree(tmp_path / "best")
    jobs.tune(LEVEL, tmp_path, resume=True)
    refitted = jobs.evaluate(tmp_path / "best", LEVEL, part="valid")
    assert refitted["mse"] == unbroken["mse"].min()


def test_two_processes_share_one_search(tmp_path, monkeypatch):
    both_are_fitting = FORK.Barrier(2)

    def meet(self, train):
        (tmp_path / f"fit {self.settings.shift} by {os.getpid()}").touch()
        both_are_fitting.wait(30)

    monkeypatch.setattr(Planted, "prepare", meet)
    pair = [in_a_process(lambda: tune(tmp_path, trials=6, resume=True)) for _ in range(2)]
    assert [exit_code(process) for process in pair] == [0, 0]
    search = tune(tmp_path, resume=True)
    assert search.trials["state"].tolist() == ["complete"] * 6
    fits = [path.name.split() for path in tmp_path.glob("fit *")]
    assert sorted(float(words[1]) for words in fits) == sorted(set(search.trials["shift"]))
    assert {int(words[3]) for words in fits} == {process.pid for process in pair}
    assert search.run.manifest.settings["shift"] == search.best.values["shift"]


@pytest.mark.parametrize(("deaths", "state"), [(1, "complete"), (2, "failed")])
def test_the_trial_of_a_killed_process_is_run_once_more(tmp_path, monkeypatch, deaths, state):
    def die(self, train):
        os.kill(os.getpid(), signal.SIGKILL)

    with monkeypatch.context() as patch:
        patch.setattr(Planted, "prepare", die)
        for _ in range(deaths):
            assert exit_code(in_a_process(lambda: tune(tmp_path, resume=True))) == -signal.SIGKILL
    table = tune(tmp_path, trials=2, resume=True).trials
    assert table["state"].tolist() == [state, "complete"] and table["shift"][0] == 0


def test_a_running_search_is_not_overwritten(tmp_path, monkeypatch):
    monkeypatch.setattr(Planted, "prepare", lambda *_: tune(tmp_path, overwrite=True))
    with pytest.raises(jobs.InputError, match=r"no trial succeeded.*a search is running"):
        tune(tmp_path, trials=1)


def test_failures_end_no_search_and_a_finite_space_is_tried_once():
    search = tune(space={"fault": ["raises", "diverges", "none"], "shift": [0.7, 2]})
    table = search.trials
    assert len(table) == 7 and not table.duplicated(["fault", "shift"]).any()  # with the defaults
    assert ((table["state"] == "failed") == (table["fault"] != "none")).all()
    assert table["error"][table["fault"] == "diverges"].str.contains("diverged").all()
    assert search.best.values == {"fault": "none", "shift": 0.7}


def test_pruning_stops_only_trials_that_are_behind():
    table = tune(trials=12, epochs=4, prune=True).trials
    pruned = table[table["state"] == "pruned"]
    assert len(pruned) and (pruned["epochs_run"] == 1).all()
    for trial in pruned.itertuples():
        earlier = table[: trial.trial].query("state == 'complete'")
        assert len(earlier) >= 5 and trial.mse > earlier["mse"].median()


@pytest.fixture(scope="module")
def events():
    return jobs.simulate(sequences=30, events=8)


def test_the_test_split_has_no_say_and_fit_repeats_the_best(events, tmp_path):
    def search_with(name, test):
        (tmp_path / name).mkdir()
        for split, rows in {"train": events[:160], "valid": events[160:200], "test": test}.items():
            rows.to_csv(tmp_path / name / f"{split}.csv", index=False)
        space = {"learning_rate": [1e-5, 0.05]}
        return jobs.tune(
            tmp_path / name, tmp_path / f"{name}-search", model="rmtpp", space=space, epochs=1
        )

    test = events[200:]
    search = search_with("a", test)
    other = search_with("b", test.assign(time=test["time"] * 3))
    scores = search.trials["log_likelihood"]
    assert scores.tolist() == other.trials["log_likelihood"].tolist()
    assert search.run.evaluate()["log_likelihood"] != other.run.evaluate()["log_likelihood"]
    assert search.best.score == scores.max() > scores[search.trials["learning_rate"].idxmin()]
    run = jobs.fit(tmp_path / "a", model="rmtpp", config=tmp_path / "a-search/best.json")
    assert run.evaluate(part="valid")["log_likelihood"] == search.best.score


def test_the_command_tunes_forecasts(events, tmp_path, monkeypatch, capsys):
    def command(*words):
        monkeypatch.setattr(sys, "argv", ["tppkernels", "tune", "log.csv", *words])
        with pytest.raises(SystemExit) as stop:
            main()
        assert not stop.value.code
        return capsys.readouterr().out

    monkeypatch.chdir(tmp_path)
    events.to_csv("log.csv", index=False)
    (tmp_path / "space.toml").write_text("bins = {low = 1, high = 8, log = true}")
    flags = "--model kairos --space space.toml --trials 2 --epochs 1 --samples 4 --set layers=1"
    result = json.loads(command(*flags.split(), "--json"))
    assert (result["metric"], result["forecast"]["horizon"]) == ("otd", 7)
    assert result["score"] == min(trial["score"] for trial in result["trials"])
    scores = jobs.evaluate(result["run"], part="valid", horizon=7, samples=4)
    assert scores["otd"] == result["score"]
    assert f"trial {result['best_trial']} is the best of 2" in command("--resume")


@pytest.mark.parametrize("name", [*registry.MODELS, "planted"])
def test_the_default_space_fits_every_model(name):
    kind = registry.model_class(name).Settings
    space = default_space(kind(), fixed={"batch_size": 8})
    assert holds(space["learning_rate"], kind().learning_rate) and "batch_size" not in space
    for key, allowed in space.items():
        for value in (allowed.low, allowed.high) if isinstance(allowed, Span) else allowed:
            kind(**{key: value})
    if name == "planted":
        assert space["width"] == [3, 6, 12]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": LEVEL.assign(x=6.0)}, "its data has changed"),
        ({"split": "0.5,0.3,0.2"}, "its data has changed"),
        ({"model": "hawkes-series"}, "its model was planted"),
        ({"space": {"shift": [0, 1]}}, "its space has changed"),
        ({"metric": "mae"}, "its metric was mse"),
        ({"epochs": 2}, "its setting epochs was 1"),
        ({"seed": 1}, "its seed was 0"),
        ({"resume": False}, "already holds a search"),
    ],
)
def test_it_resumes_on_the_same_terms_alone(tmp_path, change, message):
    tune(tmp_path, trials=1)
    with pytest.raises(jobs.InputError, match=message):
        tune(tmp_path, **({"resume": True} | change))
    assert len(tune(tmp_path, resume=True).records) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"space": {"layer": [1]}}, "Did you mean 'layers'"),
        ({"space": {"layers": 2}}, "layers needs a list"),
        ({"space": {"layers": [0, 1]}}, "layers=0"),
        ({"space": {"layers": {"low": 3, "high": 2}}}, "a low under its high"),
        ({"space": {"dropout": {"low": 0, "high": 0.5, "log": True}}}, "above 0"),
        ({"space": {"head": {"low": "linear", "high": "steps"}}}, "not a number"),
        ({"space": {"epochs": [1, 2]}, "epochs": 3}, "cannot be fixed too"),
        ({"metric": "mse"}, "unknown metric 'mse'"),
        ({"metric": "rmse", "horizon": 3}, "not of forecasts"),
        ({"metric": "log_likelihood", "model": "cdiff"}, "no exact likelihood"),
        ({"horizon": 50}, "no sequence has that many"),
        ({"model": "hawkes"}, "maximum likelihood"),
        ({"space": {"learning_rate": (0.001, 0.1)}}, "a range or two values"),
        ({"tolerance": 1}, "needs `metric=t_map`"),
        ({"trials": 0}, "`trials`"),
        ({"time_limit": "soon"}, "`time_limit=soon`"),
    ],
)
def test_bad_input_is_refused_before_any_work(events, tmp_path, options, message):
    with pytest.raises(jobs.InputError, match=message):
        jobs.tune(events, tmp_path / "search", **options)
    assert not (tmp_path / "search").exists()


def test_a_missing_optuna_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "optuna", None)
    with pytest.raises(jobs.InputError, match="pip install optuna"):
        tune()


def test_t_map_is_maximised_under_its_protocol():
    log = jobs.simulate(sequences=20, events=37)
    asked = {"window": 5, "tolerance": 0.5, "samples": 4}
    search = jobs.tune(
        log, model="rmtpp", space={"d_model": [4]}, epochs=1, trials=1, metric="t_map", **asked
    )
    found = search.summary()
    assert found["direction"] == "maximize"
    assert (
        found["score"] == search.run.evaluate(log, part="valid", protocol="hotpp", **asked)["t_map"]
    )
