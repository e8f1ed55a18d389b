"""The first check of a kernel, `bench` and `self_check`, on a device that is not the CPU."""

import importlib
import pickle

import pytest
import torch
from torch.utils.checkpoint import checkpoint

import tppkernels as tk
from python_models.forecasting.rollout import roll_out
from tests.device import cases, counts
from tests.device.gpu import DEVICE, IS_REAL
from tppkernels.diagnostics import timing, workers
from tppkernels.diagnostics.workloads import Sizes
from tppkernels.ops.decoding.triton import Stepper
from tppkernels.ops.runtime import backends
from tppkernels.ops.runtime.probes import Trial
from tppkernels.ops.triton_loops import programs


@pytest.fixture
def unchecked(monkeypatch):
    monkeypatch.setattr(backends, "_first_failures", {})
    monkeypatch.setattr(backends, "_warned", set())
    monkeypatch.setattr("tppkernels.ops.triton_loops.tuning._chosen_tiles", {})


def test_a_first_use_passes_in_a_checkpoint_with_the_gpu_as_default_device(unchecked):
    with torch.device(DEVICE):
        layer = tk.HawkesAttention(64, 2, 1)
        x = torch.randn(1, 5, 64, requires_grad=True)
        checkpoint(layer, x, torch.arange(5.0)[None], use_reentrant=False).sum().backward()
    assert set(backends._first_failures.values()) == {None}
    assert {use.op for use in backends._first_failures} == {
        "timeline",
        "lag_table",
        "hawkes_attention",
    }
    uses = [use for use in backends._first_failures if use.op == "hawkes_attention"]
    assert {(use.backend, use.trial.width) for use in uses} == {("triton", 32)}
    checked_loops = [use.trial.forced and use.trial.forced.loop for use in uses]
    assert checked_loops == [None, "forward", "backward_for_queries", "backward_for_keys"]


def test_a_checked_kernel_finds_nan_where_it_is_to_write(monkeypatch):
    """Or the right answer that an earlier check left there could pass for its own."""
    run_programs = programs.run
    was_nan = {}

    def look_first(kernel, *place, **arguments):
        for name in {"out", "grad_q", "grad_k", "grad_v"} & set(arguments):
            if "problem" in arguments:
                is_nan = bool(arguments[name].data.isnan().all())
                was_nan[name] = was_nan.get(name, True) and is_nan
        return run_programs(kernel, *place, **arguments)

    monkeypatch.setattr(programs, "run", look_first)
    trial = Trial(DEVICE, torch.float32)
    assert backends.OPS["hawkes_attention"].probe.failure("triton", trial) is None
    assert was_nan == {"out": True, "grad_q": True, "grad_k": True, "grad_v": True}


def test_a_wrong_decoding_kernel_is_turned_off_for_its_own_attention_alone(unchecked, monkeypatch):
    step = Stepper.__call__
    decoded = []

    def wrong_for_gsm(stepper, new):
        decoded.append(stepper.state.rule.kind)
        return step(stepper, new) * (1.1 if "gsm" in decoded[-1] else 1)

    def kinds_in_a_forecast(encoder):
        trainer, train = counts.trainer_for(cases.plain(encoder=encoder))
        for _ in range(2):  # the first has the checks too
            decoded.clear()
            list(roll_out(trainer.average, train[:2], 4, 3))
        return set(decoded)

    monkeypatch.setattr(Stepper, "__call__", wrong_for_gsm)
    with pytest.warns(tk.BackendWarning, match="decoding for 'gsm.* attention runs on the slow"):
        assert kinds_in_a_forecast("gsm") == set()
    assert kinds_in_a_forecast("hawkes") == {"hawkes"}
    tiles = [use.trial for use in backends._first_failures if use.trial.forced]
    assert [trial.kind for trial in tiles if trial.forced.loop == "decode"] == ["hawkes"]


@pytest.fixture
def work_done_ahead(monkeypatch):
    """The simulated device is in no other process, so there the work is done in this one."""
    done = []

    def compile_ahead(work, device, on_progress):
        done.extend(pickle.loads(pickle.dumps(piece))() for piece in work)

    if not IS_REAL:
        monkeypatch.setattr(workers, "compile_ahead", compile_ahead)
    return done


def test_bench_checks_every_op(monkeypatch, work_done_ahead):
    module = importlib.import_module("tppkernels.diagnostics.bench")
    monkeypatch.setattr(module, "GPU_SIZES", Sizes(1, 20, intensities=64, pairs=4, groups=1))
    monkeypatch.setattr(timing, "milliseconds", lambda run, device: float(run() is not None))
    report = tk.bench(DEVICE)
    checks = {(result["op"], result["check"]) for result in report["results"]}
    parts_of_the_attentions = {"gsm_spectrum", "lag_table", "timeline"}
    assert checks == {(op, "ok") for op in backends.OPS.keys() - parts_of_the_attentions}
    assert IS_REAL or work_done_ahead.count("ok") == 4


@pytest.mark.not_for_kit
def test_self_check_passes(work_done_ahead):
    verdicts = tk.self_check(DEVICE)
    assert set(verdicts.values()) == {"ok"}, verdicts
    assert {"decoding triton float16", "otd cuda float32"} < set(verdicts)
    assert [name for name in verdicts if "lag_table" in name] == ["lag_table triton float32"]
    assert "timeline triton float32" in verdicts
    assert IS_REAL or work_done_ahead == ["ok"] * 15
