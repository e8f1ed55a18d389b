"""`tppkernels bench`, at sizes too small to time, and how the benchmarks write their results."""

import importlib
import json
import re
import shutil
import sys
import threading

import pytest
import torch

import tppkernels as tk
from python_models import progress
from python_models.cli.main import main
from tppkernels.diagnostics import bench, timing, workers
from tppkernels.diagnostics.workloads import Sizes
from tppkernels.ops.attention import cpu
from tppkernels.ops.runtime import backends, native
from tppkernels.ops.thinning import launch as thinning_launch

LENGTH = 12
CPU_OPS = [name for name, op in backends.OPS.items() if "cpu" in op.offered]
ATTENTIONS = ["hawkes_attention", "gsm_attention", "lag_bias_attention"]
OTHERS = ["decoding", "thinning", "otd", "consensus", "hawkes_likelihood"]


@pytest.fixture(autouse=True)
def tiny(monkeypatch):
    sizes = Sizes(batch=1, length=LENGTH, intensities=8, pairs=4, groups=1)
    monkeypatch.setattr(bench, "CPU_SIZES", sizes)
    monkeypatch.setattr(timing, "SECONDS", 0)


def by_op(report):
    return {result["op"]: result for result in report["results"]}


def spoil_gsm(monkeypatch, spoil):
    """Calls `spoil` after each launch of GSM attention at the length that is timed."""
    launch = cpu.launch

    def spoilt(name, work):
        launch(name, work)
        if name == "gsm_attention" and work.out.shape[2] == LENGTH:
            spoil(work)

    monkeypatch.setattr(cpu, "launch", spoilt)


def test_every_op_is_checked_and_timed(cli):
    report = cli("bench", "--device", "cpu", "--json")
    assert report["ok"]
    assert report["setup"]["torch"] == torch.__version__
    assert report["setup"]["device"] == "cpu"
    assert set(by_op(report)) == set(CPU_OPS)
    for op, result in by_op(report).items():
        assert (result["backend"], result["check"]) == ("cpu", "ok")
        stages = [(found["stage"], found["baseline"]) for found in result["timings"]]
        if op in ATTENTIONS:
            assert stages == [("forward", "SDPA"), ("forward+backward", "SDPA")]
        elif op == "hawkes_likelihood":
            assert stages == [("forward+backward", "reference")]
        else:
            assert stages == [("forward", "reference")]


def test_a_wrong_gradient_is_shown_and_fails_the_command(monkeypatch, capsys):
    spoil_gsm(monkeypatch, lambda work: work.grads and work.grads[1].mul_(1.05))
    monkeypatch.setattr(sys, "argv", ["tppkernels", "bench", "--device", "cpu"])
    with pytest.raises(SystemExit, match="1"):
        main()
    lines = capsys.readouterr().out.splitlines()
    checks = {line.split()[0]: line.split()[3] for line in lines if " cpu " in line}
    assert checks == dict.fromkeys(CPU_OPS, "ok") | {"gsm_attention": "FAILED"}
    assert lines[-1].startswith("gsm_attention float32 FAILED: result 2 is off by")


@pytest.mark.parametrize("command", [["bench"], ["info", "--check"]], ids=" ".join)
def test_progress_and_each_row_are_shown_as_they_come(command, monkeypatch, capsys):
    def compile_ahead(work, device, on_progress):
        for kernels, done in ((0, 0), (7, 1), (9, 2)):
            on_progress(workers.Progress(kernels, done, total=2))

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    monkeypatch.setattr(workers, "compile_ahead", compile_ahead)
    monkeypatch.setattr(progress, "SECONDS_BETWEEN_LINES", -1)
    monkeypatch.setattr(thinning_launch, "thinning", interrupt)
    monkeypatch.setattr(sys, "argv", ["tppkernels", *command, "--device", "cpu"])
    with pytest.raises(SystemExit):
        main()
    out, err = capsys.readouterr()
    assert re.search(r"hawkes_attention .*\bok\b", out)
    assert "thinning" not in out
    assert "compiled 7 kernels: 1 of 2" in err
    assert "compiled 9 kernels: 2 of 2" in err


def test_an_error_while_timing_stops_no_other_op(monkeypatch):
    def fail_after_the_check(work):
        if threading.current_thread().name != "tppkernels check":
            raise RuntimeError("launch failed")

    spoil_gsm(monkeypatch, fail_after_the_check)
    report = tk.bench("cpu")
    results = by_op(report)
    assert not report["ok"]
    assert results.pop("gsm_attention")["check"].endswith("timed, RuntimeError: launch failed")
    assert all(result["timings"] for result in results.values())


def test_without_the_compiled_module_each_op_says_that_it_runs_on_its_reference(monkeypatch):
    monkeypatch.setattr(native, "load", lambda name: "no C++ compiler")
    monkeypatch.setattr(native, "runnable_isas", tuple)
    seeded = torch.get_rng_state()
    with torch.inference_mode():
        report = json.loads(json.dumps(tk.bench("cpu")))
    assert report["ok"]
    assert torch.equal(torch.get_rng_state(), seeded)
    for op, result in by_op(report).items():
        assert result["backend"] == "reference"
        assert result["check"] == "skipped: it runs on the slow reference (cpu: no C++ compiler)"
        assert result["timings"][0]["baseline"] == (None if op in OTHERS else "SDPA")


def test_the_clock_waits_for_the_device_and_leaves_out_the_first_call(monkeypatch):
    class Device:
        """Its clock moves only when it is waited for. Its first call compiles for a minute."""

        now = 0.0
        queued = 0.0
        next_cost = 60.0

        def call(self):
            self.queued += self.next_cost
            self.next_cost = 0.002

        def synchronize(self, device):
            self.now += self.queued
            self.queued = 0.0

    device = Device()
    monkeypatch.setattr(timing, "SECONDS", 0.3)
    monkeypatch.setattr(timing, "perf_counter", lambda: device.now)
    monkeypatch.setattr(torch.accelerator, "synchronize", device.synchronize)
    assert timing.milliseconds(device.call, torch.device("cuda")) == pytest.approx(2)


@pytest.mark.parametrize("device", ["gpu", "meta", "cuda:99"])
def test_a_bad_device_is_named(device, cli):
    with pytest.raises(ValueError, match=f"device='{device}'` cannot be used"):
        tk.bench(device)
    assert f"--device {device} cannot be used" in cli("bench", "--device", device, fails=True)


@pytest.fixture
def results(tmp_path, monkeypatch):
    """The module that writes results, set to a copy of them. `make sanitize` runs without it."""
    module = pytest.importorskip("bench.record")
    monkeypatch.setattr(module, "RESULTS", shutil.copytree(module.RESULTS, tmp_path / "results"))
    return module


def test_a_benchmark_replaces_its_own_table_and_nothing_else(results):
    page = results.RESULTS / "accuracy.md"
    own_table = re.compile(r"<!-- begin horizon -->.*<!-- end horizon -->", re.DOTALL)
    before = page.read_text()
    results.record("accuracy", "horizon", [["model", "otd"], ["a", 1.5], ["b", None]], ["numpy"])
    after = page.read_text()
    assert results.recorded("accuracy", "horizon") == [
        {"model": "a", "otd": "1.5000"},
        {"model": "b", "otd": "-"},
    ]
    assert own_table.sub("", after) == own_table.sub("", before)
    assert re.search(rf"Measured on .* torch {re.escape(torch.__version__)}.* numpy \d", after)


def test_a_new_table_is_added_once(results):
    for seconds in (1.0, 2.3456):
        results.record("new", "times", results.with_header([{"job": "a", "seconds": seconds}]))
    assert results.recorded("new", "times") == [{"job": "a", "seconds": "2.35"}]
    assert (results.RESULTS / "new.md").read_text().count("## times") == 1


def test_the_readmes_chart_shows_the_recorded_ratios(results):
    chart = importlib.import_module("bench.chart")
    labels = re.findall(r"<!-- (.*) -->", chart.CHART.read_text())
    ratios = [row["Ratio"] for job in chart.JOBS for row in results.recorded("targets", job)]
    assert labels[-len(ratios) :] == ratios
