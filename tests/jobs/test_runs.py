import errno
import json
import os
import runpy
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import torch

import python_models as jobs
from python_models.forecasting import rollout
from tests.helpers import torchrun

FIXTURES = Path(__file__).parents[1] / "fixtures"
EVERY_MODEL = FIXTURES / "format-2-every-model"
STORED_ANSWERS = json.loads((EVERY_MODEL / "answers.json").read_text())
MODELS_OF_0_2 = """
    hawkes-attention kairos cdiff metp hawkes
    rmtpp nhp sahp thp attnhp
    iftpp fullynn odetpp s2p2 hypro
    dual-tpp detpp time-lstm tisasrec rnn-attention
    gsm-transformer hawkes-series time-lstm-series tisasrec-series rnn-attention-series
"""
OPTIONS = {"epochs": 3, "settings": {"least_steps": 3}}


def weights(folder):
    return jobs.load_run(folder).model.state_dict()


@pytest.fixture(scope="module")
def unbroken(log, tmp_path_factory):
    return weights(jobs.fit(log, tmp_path_factory.mktemp("whole"), **OPTIONS).path)


def assert_resumes(log, folder, unbroken):
    jobs.fit(log, folder, resume=True)
    assert all(torch.equal(x, unbroken[name]) for name, x in weights(folder).items())
    assert sorted(path.name for path in folder.iterdir()) == ["run.json", "weights.safetensors"]


def test_a_kill_during_a_save(log, unbroken, tmp_path):
    code = f"""
import os, pathlib, python_models as jobs
write, calls = pathlib.Path.write_bytes, []
def dying(path, content):
    calls.append(path)
    if len(calls) == 4:  # the second epoch's checkpoint
        write(path, content[:1000])
        os.kill(os.getpid(), 9)
    write(path, content)
pathlib.Path.write_bytes = dying
jobs.fit({str(log)!r}, {str(tmp_path)!r}, **{OPTIONS})
"""
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True).returncode
        == -signal.SIGKILL
    )
    with pytest.warns(jobs.Notice, match="cut short"):
        assert len(jobs.load_run(tmp_path).history) == 2
    assert_resumes(log, tmp_path, unbroken)


@pytest.mark.parametrize(
    "fault", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left on device")]
)
@pytest.mark.parametrize("at", [1, 2, 3, 5])
def test_ctrl_c_or_a_full_disk(fault, at, log, unbroken, tmp_path, monkeypatch):
    sync, calls = os.fsync, iter(range(99))

    def failing(descriptor):
        if next(calls) == at:
            raise fault
        sync(descriptor)

    monkeypatch.setattr(os, "fsync", failing)
    with pytest.raises(type(fault)):
        jobs.fit(log, tmp_path, **OPTIONS)
    assert_resumes(log, tmp_path, unbroken)


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("weights.safetensors", lambda x: x[:-9], "damaged"),
        ("weights.safetensors", lambda x: x[:-4] + b"junk", "checksum"),
        ("run.json", lambda x: x[:99], "damaged"),
        ("run.json", lambda x: x.replace(b'"format": 3', b'"format": 4'), "format 4.*Upgrade"),
        ("run.json", lambda x: x.replace(b'"d_model": 32', b'"d_model": 16'), "was edited"),
    ],
)
def test_a_damaged_run(name, damage, message, run, tmp_path):
    path = shutil.copytree(run, tmp_path / "run") / name
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(jobs.InputError, match=message):
        jobs.load_run(path.parent)


@pytest.mark.parametrize(
    ("edit", "message"),
    [({"settings": {"d_model": 6}}, "cannot be opened"), ({"model": "os:system"}, "unknown model")],
)
def test_an_edited_run_of_a_released_version(edit, message, tmp_path):
    folder = shutil.copytree(FIXTURES / "format-2-every-model/thp", tmp_path / "run")
    manifest = json.loads((folder / "run.json").read_text())
    (folder / "run.json").write_text(json.dumps(manifest | edit))
    with pytest.raises(jobs.InputError, match=message):
        jobs.load_run(folder)


def test_a_checkpoint_of_a_released_version_resumes(tmp_path):
    stored = FIXTURES / "cut-short-in-format-2"
    folder = shutil.copytree(stored / "rmtpp", tmp_path / "run")
    run = jobs.fit(pd.read_csv(FIXTURES / "format-2-every-model/log.csv"), folder, resume=True)
    losses = pd.DataFrame(run.history)[["train_loss", "valid_loss"]]
    pd.testing.assert_frame_equal(losses, pd.read_json(stored / "unbroken.json"), rtol=1e-5)


def test_changed_data_is_noticed(log, tmp_path):
    copy = Path(shutil.copy(log, tmp_path))
    jobs.fit(copy, tmp_path, model="hawkes", epochs=1)
    copy.write_text("\n".join(copy.read_text().split("\n")[:-3]))
    with pytest.raises(jobs.InputError, match="has changed"):
        jobs.evaluate(tmp_path)


@pytest.mark.parametrize(
    "folder",
    sorted(FIXTURES.glob("format-*/*/")),
    ids=lambda path: f"{path.parent.name}/{path.name}",
)
def test_stored_runs_still_open(folder):
    expected = json.loads((folder.parent / "scores.json").read_text())[folder.name]
    scores = jobs.evaluate(
        folder, data=folder.parent / ("series.csv" if "mse" in expected else "log.csv")
    )
    for name, baseline in expected.pop("baselines", {}).items():
        found = {key: scores["baselines"][name][key] for key in baseline}
        assert found == pytest.approx(baseline, rel=1e-3)
    assert {key: scores[key] for key in expected} == pytest.approx(expected, rel=1e-3)


def test_each_model_of_version_0_2_has_a_stored_run():
    manifests = EVERY_MODEL.glob("*/run.json")
    stored = {json.loads(path.read_text())["model"] for path in manifests}
    assert stored == set(MODELS_OF_0_2.split())


@pytest.mark.parametrize("name", STORED_ANSWERS)
def test_a_stored_run_expects_what_it_did(name):
    totals = jobs.expect(EVERY_MODEL / name, EVERY_MODEL / "log.csv", window="30d", samples=1).attrs
    stored = STORED_ANSWERS[name]
    assert {key: totals[key] for key in stored} == pytest.approx(stored, rel=1e-4)


def test_a_stored_run_keeps_its_amounts_and_features():
    folder = FIXTURES / "format-2-amounts"
    stored = json.loads((folder / "answers.json").read_text())
    run, log = jobs.load_run(folder / "hawkes-attention"), folder / "log.csv"
    found = {
        "expected_amount": run.predict(log)["expected_amount"].sum(),
        "expected_active": run.expect(log, window="30d", samples=1).attrs["expected_active"],
    }
    assert found == pytest.approx(stored, rel=1e-4)


def test_resuming_keeps_the_stored_statistics(tmp_path, monkeypatch):
    log = FIXTURES / "format-1-cycles/log.csv"
    with monkeypatch.context() as patch:
        patch.setattr("python_models.events.hawkes_attention.model.find_windows", lambda *_: [])
        jobs.fit(log, tmp_path, epochs=1)
    assert jobs.fit(log, tmp_path, resume=True).model.cycles is None


def test_a_sampling_setting_needs_no_horizon():
    folder = FIXTURES / "format-1"
    run, log = folder / "iftpp", folder / "log.csv"
    events = jobs.predict(run, log).dropna()
    for point, column in (("mean", "expected_gap"), ("median", "median_gap")):
        scores = jobs.evaluate(run, data=log, part="all", sampling={"point": point})
        errors = events[column] - events["gap"]
        assert scores["rmse"] == pytest.approx(errors.pow(2).mean() ** 0.5, rel=5e-3), point


def test_real_shapes_of_data(tmp_path):
    one = pd.DataFrame(
        {"time": (pd.Series(range(700)) // 3) ** 1.1, "type": ["a", "b"] * 349 + ["late"] * 2}
    )
    run = jobs.fit(one, tmp_path, epochs=1, settings={"context": 16})
    assert jobs.evaluate(run, data=one)["events"] == 105
    with pytest.raises(jobs.InputError, match="two different times"):
        jobs.fit(pd.DataFrame({"time": [1, 1, 1]}), tmp_path / "tied")


def test_two_processes_equal_one(log, tmp_path, monkeypatch):
    script = tmp_path / "train.py"
    script.write_text(f"""
import sys, numpy as np, torch, python_models as jobs
from python_models.forecasting import rollout
from python_models.jobs.reader import RunReader
from python_models.training import processes, trainer
rollout.CPU_CHUNK = rollout.CPU_CHUNK._replace(futures=128)  # so that there are several to share
settings = dict(dropout=0, least_steps=3, learning_rate=1e-3)
run = jobs.fit({str(log)!r}, sys.argv[1], epochs=1, settings=settings)
scores = jobs.evaluate(sys.argv[1], horizon=3, samples=64, batch_size=1)
gradients = trainer.Trainer(run.model, 0).gradients
gradients.compute(RunReader.of(run).read().splits["train"], np.arange(7), 100)
grads = torch.cat([p.grad.flatten() for p in run.model.parameters()])
if processes.rank() == 0:
    torch.save((grads, scores, processes.count()), sys.argv[1] + ".pt")
""")
    monkeypatch.setattr(rollout, "CPU_CHUNK", rollout.CPU_CHUNK)  # to put it back afterwards
    monkeypatch.setattr(sys, "argv", [str(script), str(tmp_path / "one")])
    runpy.run_path(str(script))
    torchrun(2, script, tmp_path / "two")
    one, two = (torch.load(tmp_path / f"{name}.pt") for name in ("one", "two"))
    assert (one[2], two[2]) == (1, 2)
    assert torch.allclose(one[0], two[0], atol=1e-4)
    for key in ("events", "log_likelihood", "rmse", "accuracy", "otd"):
        assert two[1][key] == pytest.approx(one[1][key], rel=1e-3)
