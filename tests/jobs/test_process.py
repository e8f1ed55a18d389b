"""A job's result depends neither on the process around it, nor on what other processes left."""

import contextlib
import fcntl
import json
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest
import torch

import python_models as jobs
from python_models import files, global_state
from python_models.data import export
from python_models.training import folders
from python_models.training.trainer import Trainer
from tests.helpers import run_python

BRIEF = {"epochs": 1, "settings": {"least_steps": 2}}


@contextlib.contextmanager
def float64_by_default():
    torch.set_default_dtype(torch.float64)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


STATES = {
    "no_grad": torch.no_grad,
    "inference_mode": torch.inference_mode,
    "autocast": lambda: torch.autocast("cpu"),
    "float64": float64_by_default,
    "another device": lambda: torch.device("meta"),
}


def torch_state():
    return (
        torch.is_grad_enabled(),
        torch.is_inference_mode_enabled(),
        torch.is_autocast_enabled("cpu"),
        torch.get_default_dtype(),
        torch.get_default_device(),
        torch.get_rng_state().tolist(),
    )


def weights_of(run):
    return {name: values.tolist() for name, values in run.model.state_dict().items()}


def every_answer(log, folder):
    """Of each job, in a form that can be compared exactly."""
    run = jobs.fit(log, folder, **BRIEF)
    classical = jobs.fit(log, model="hawkes", epochs=1)
    return {
        "fit": weights_of(run),
        "load_run": weights_of(jobs.load_run(folder)),
        "parameters": repr(classical.parameters()),
        "inspect": jobs.inspect(log),
        "evaluate": run.evaluate(),
        "compare": jobs.compare([folder])["rows"],
        "predict": run.predict().to_csv(),
        "expect": run.expect(window="2h", samples=4).to_csv(),
        "forecast": run.forecast(events=2, samples=4).to_csv(),
        "simulate": jobs.simulate(sequences=3, events=4).to_csv(),
        "backtest": jobs.backtest(log, window="2h", samples=4, model="hawkes", epochs=1),
    }


@pytest.fixture(scope="module")
def alone(log, tmp_path_factory):
    return every_answer(log, tmp_path_factory.mktemp("alone"))


@pytest.mark.parametrize("state", STATES)
def test_jobs_ignore_the_callers_state_and_leave_it_as_it_was(state, alone, log, tmp_path):
    with STATES[state]():
        before = torch_state()
        answers = every_answer(log, tmp_path)
        assert torch_state() == before
    assert answers == alone


def test_jobs_in_two_threads_answer_as_alone(alone, log, tmp_path):
    with ThreadPoolExecutor(2) as threads:
        answers = list(threads.map(every_answer, [log, log], [tmp_path / "a", tmp_path / "b"]))
    assert answers == [alone, alone]


@contextlib.contextmanager
def a_fit_in_another_thread(log, monkeypatch):
    """It stands still in its first epoch."""
    started, may_end = threading.Event(), threading.Event()
    monkeypatch.setattr(Trainer, "epoch", lambda *_: started.set() or float(may_end.wait(60)))
    with ThreadPoolExecutor(1) as thread:
        fit = thread.submit(jobs.fit, log, model="rmtpp", epochs=1)
        assert started.wait(60)
        try:
            yield fit
        finally:
            may_end.set()


def test_a_question_does_not_wait_for_a_fit(log, monkeypatch):
    run = jobs.fit(log, model="hawkes", epochs=1)
    with a_fit_in_another_thread(log, monkeypatch) as fit:
        run.expect(window="2h", samples=1)
        assert not fit.done()


def test_a_forked_child_does_not_wait_for_its_parents_fit(log, monkeypatch):
    def borrow():
        with global_state.borrowed_random_numbers(torch.device("cpu")):
            pass

    with a_fit_in_another_thread(log, monkeypatch):
        child = multiprocessing.get_context("fork").Process(target=borrow, daemon=True)
        child.start()
        child.join(20)
        assert child.exitcode == 0


def test_a_job_that_fails_leaves_the_callers_state_too(log):
    with float64_by_default():
        with pytest.raises(jobs.InputError):
            jobs.fit(log, time_column="nothing")
        assert torch.get_default_dtype() == torch.float64


def double_the_mean_gap(folder):
    manifest = json.loads((folder / "run.json").read_text())
    manifest["statistics"]["mean_gap"] *= 2
    (folder / "run.json").write_text(json.dumps(manifest))


def test_an_edited_run_is_refused(run, tmp_path):
    for folder in (
        shutil.copytree(run, tmp_path / "fit"),
        jobs.load_run(run).save(tmp_path / "saved"),
    ):
        double_the_mean_gap(folder)
        with pytest.raises(jobs.InputError, match=r"run\.json was edited"):
            jobs.expect(folder, window="1d")


def test_an_edited_run_is_not_resumed(log, tmp_path, monkeypatch):
    epoch = Trainer.epoch

    def only_the_first(trainer, examples, done, show):
        if done:
            raise KeyboardInterrupt
        return epoch(trainer, examples, done, show)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Trainer, "epoch", only_the_first)
        jobs.fit(log, tmp_path, epochs=2, settings={"least_steps": 2})
    double_the_mean_gap(tmp_path)
    with pytest.raises(jobs.InputError, match=r"run\.json was edited"):
        jobs.fit(log, tmp_path, resume=True)


def test_moving_a_run_or_laying_out_its_json_anew_is_no_edit(run, tmp_path):
    path = shutil.copytree(run, tmp_path / "moved") / "run.json"
    laid_out = json.dumps(json.loads(path.read_bytes()), indent=4, sort_keys=True)
    path.write_text(laid_out, newline="\r\n")
    assert weights_of(jobs.load_run(path.parent)) == weights_of(jobs.load_run(run))


def test_a_writer_clears_up_after_one_that_was_killed(tmp_path):
    path = tmp_path / "rows.csv"
    code = f"""
import os, pathlib
from python_models import files
with files.replacing(pathlib.Path({str(path)!r})) as partial:
    partial.write_text("half a row")
    os.kill(os.getpid(), 9)
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == -signal.SIGKILL
    export.write(pd.DataFrame({"events": [3]}), path)
    assert os.listdir(tmp_path) == ["rows.csv"]
    assert path.read_text() == "events\n3\n"


def test_two_writers_of_one_file_take_turns(tmp_path):
    path = tmp_path / "rows.csv"
    second = threading.Thread(target=files.write_bytes, args=(path, b"second"))
    with files.replacing(path) as partial:
        partial.write_text("first")
        second.start()
        second.join(0.3)
        assert partial.read_text() == "first"
    second.join()
    assert path.read_text() == "second"


def test_a_lock_file_that_was_deleted_lets_no_second_writer_in(tmp_path, monkeypatch):
    """A writer opens the file. Before it can lock it, its holder leaves and another one comes."""
    flock = fcntl.flock

    def late_flock(descriptor, operation):
        monkeypatch.undo()
        holder.close()
        holder.enter_context(folders.locked(tmp_path))
        flock(descriptor, operation)

    with contextlib.ExitStack() as holder:
        holder.enter_context(folders.locked(tmp_path))
        monkeypatch.setattr(fcntl, "flock", late_flock)
        with pytest.raises(jobs.InputError, match="another fit"), folders.locked(tmp_path):
            pass


def test_a_workbook_spells_out_each_character_that_xml_forbids(tmp_path):
    ids = ["a\ufffe", "b\uffff", "c\x0b", "d\U0001f600"]
    export.write(pd.DataFrame({"id\ufffe": ids}), tmp_path / "rows.xlsx")
    written = pd.read_excel(tmp_path / "rows.xlsx", engine="openpyxl").to_dict("list")
    assert written == {r"id\ufffe": [r"a\ufffe", r"b\uffff", r"c\x0b", "d\U0001f600"]}


def test_a_time_zone_needs_no_database_of_the_system(log):
    code = f"""
import zoneinfo
zoneinfo.reset_tzpath([])
import python_models as jobs
print(jobs.inspect({str(log)!r}, timezone="Europe/Berlin")["events"])
"""
    assert run_python(code).stdout == "600\n"
