"""`python -m bench.gpu`, rehearsed. The faults are planted in a copy of the tree."""

import dataclasses
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from bench import record
from bench.gpu import kit, prepare, profiles, publish
from bench.gpu.run import ROOT, Run
from tests.helpers import skip_unless_required
from tppkernels.ops.runtime import native

pytest.importorskip("triton")

COPIED = ("bench", "csrc", "python_models", "tests", "tppkernels")
COPIED_FILES = ("pyproject.toml", "setup.py", "README.md", "LICENSE")
# The whole of `check` would repeat tests that run anyway.
FEW_TESTS = """
SUITES = {"kernels": ("tests/ops/gpu/test_triton_hawkes.py", "-k", "L17 or no-keys")}
"""


@pytest.fixture
def tree(tmp_path, shared):
    if isinstance(reason := native.load("_cuda"), str):
        skip_unless_required(reason)
    tree = tmp_path / "tree"
    for name in COPIED:
        shutil.copytree(ROOT / name, tree / name, ignore=shutil.ignore_patterns("fixtures"))
    for name in COPIED_FILES:
        shutil.copy(ROOT / name, tree)
    shutil.copytree(
        shared / "data/events/taxi", tree / "gpu-kit/taxi", copy_function=shutil.copyfile
    )
    (tree / "gpu-kit/taxi").chmod(0o755)
    return tree


def append(file, code):
    file.write_text(file.read_text() + code)


def rehearse(tree, *words, **variables):
    """The finished process, and its lines by stage and name."""
    command = [sys.executable, "-m", "bench.gpu", *words, "--rehearse", "--out", "out"]
    environment = os.environ | {"TPPKERNELS_SHARED": "nowhere"} | variables
    done = subprocess.run(command, cwd=tree, env=environment, capture_output=True, text=True)
    return done, lines_of(tree)


def lines_of(tree):
    lines = map(json.loads, (tree / "out/results.jsonl").read_text().splitlines())
    return {(line["stage"], line["name"]): line for line in lines}


def verdicts(lines):
    return {stage: line["status"] for (stage, name), line in lines.items() if name == "stage"}


def test_a_rehearsal_passes(tree, monkeypatch):
    done, lines = rehearse(tree, "job", "time", "profile", "--no-build")
    assert done.returncode == 0, done.stdout[-5000:]
    assert verdicts(lines) == {"job": "ok", "time": "ok", "profile": "ok"}
    assert all(line["rehearsal"] for line in lines.values())

    forecast = lines["job", "forecast"]
    assert forecast["launches"]["decode"] == 20
    assert forecast["graph_replays"] == 0  # the interpreter's tensors are the CPU's
    assert forecast["rows"]["gpu"] == 2 * 20
    otd = lines["job", "scores"]["otd"]
    assert otd["gpu"] == pytest.approx(otd["cpu"], rel=1e-4)  # here, the draws are the same

    shape = "B=32 H=4 L=1024 D=64 bfloat16"
    ours = lines["time", f"hawkes, {shape}, replayed, beside sdpa"]
    kernels = ("flash", "cudnn", "efficient")
    sdpas = [lines["time", f"sdpa {kernel}, {shape}, replayed"] for kernel in kernels]
    fastest = min(line["ms"]["both_passes"] for line in sdpas)
    assert ours["ratio"]["sdpa"]["both_passes"] == ours["ms"]["both_passes"] / fastest
    assert lines["time", f"gsm, {shape}, against the CPU"]["errors"]["learned"] < 0.02
    assert (tree / "out/step.trace.json.gz").exists()
    assert_is_published_only_if_real(tree / "out", lines, monkeypatch)


def assert_is_published_only_if_real(out, lines, monkeypatch):
    monkeypatch.setattr(record, "RESULTS", out)
    with pytest.raises(ValueError, match="rehearsal"):
        publish.publish(out / "results.jsonl")

    as_if_real = [line | {"rehearsal": False, "gpu": "H100"} for line in lines.values()]
    for line in as_if_real:  # the compiled rivals were rehearsed without their backward pass
        for times in (line.get("ms"), *line.get("ratio", {}).values()):
            if isinstance(times, dict):
                times.setdefault("both_passes", times["forward"])
    (out / "real.jsonl").write_text("".join(f"{json.dumps(line)}\n" for line in as_if_real))
    publish.publish(out / "real.jsonl")
    row, *_ = record.recorded("gpu", "replayed")
    ours = lines["time", f"hawkes, {row['shape']}, replayed, beside sdpa"]
    ratio = ours["ratio"]["sdpa"]["both_passes"]
    assert float(row["hawkes / SDPA"]) == pytest.approx(ratio, rel=0.01)
    rivals = [row["rival"] for row in record.recorded("gpu", "others")]
    assert rivals == ["flex"] * 3 + ["compiled reference"] * 3


def test_a_crash_and_a_wrong_kernel_are_recorded_and_stop_no_other_stage(tree):
    crash = 'def main(run):\n    run.record("first", "ok")\n    os.abort()\n'
    (tree / "bench/gpu/timings.py").write_text(f"import os\n{crash}")
    append(tree / "bench/gpu/check.py", FEW_TESTS + "SANITIZERS = ()\n")
    policy = tree / "tppkernels/ops/hawkes_attention/triton_policy.py"
    policy.write_text(policy.read_text().replace("d_x = d_score *", "d_x = 1.02 * d_score *"))

    done, lines = rehearse(tree, "time", "check", "--no-build")
    assert done.returncode == 1
    assert verdicts(lines) == {"time": "crashed", "check": "failed"}
    assert lines["time", "first"]["status"] == "ok"
    assert "SIGABRT" in lines["time", "stage"]["error"]
    test = "tests/ops/gpu/test_triton_hawkes.py::test_matches_the_reference"
    assert "q is off by 2.00e-02" in lines["check", f"{test}[L17]"]["error"]
    assert lines["check", f"{test}[no-keys]"]["status"] == "ok"


def test_each_stage_is_published_from_its_last_run_with_the_tests_that_failed():
    def line(run, stage, name, status="ok"):
        return {"run": run, "stage": stage, "name": name, "status": status, "rehearsal": False}

    kept = [line("first", "job", "fit"), line("second", "check", "a.py::wrong", "failed")]
    outdated = line("first", "check", "a.py::right", "failed")
    passed = line("second", "check", "a.py::right")
    assert publish.kept_lines([outdated, *kept, passed]) == kept


def plant_a_hang(tree):
    (tree / "bench/gpu/job.py").write_text(
        "import subprocess\n"
        "def main(run):\n"
        "    child = subprocess.Popen(['sleep', '999'])\n"
        "    run.record('started', 'ok', child=child.pid)\n"
        "    print('hanging'); child.wait()\n"
    )


def assert_child_has_ended(lines):
    state = Path(f"/proc/{lines['job', 'started']['child']}/stat")
    assert not state.exists() or state.read_text().split()[2] == "Z"


def test_a_signal_ends_the_stage_and_is_recorded(tree):
    plant_a_hang(tree)
    command = [sys.executable, "-m", "bench.gpu", "--rehearse", "--no-build", "--out", "out"]
    with subprocess.Popen(command, cwd=tree, stdout=subprocess.PIPE, text=True) as process:
        assert "hanging\n" in process.stdout
        process.send_signal(signal.SIGTERM)
        assert "The results are in" in process.stdout.read()
    assert process.returncode == 1
    assert verdicts(lines_of(tree)) == {"job": "interrupted"}
    assert_child_has_ended(lines_of(tree))


def test_a_time_out_ends_a_stage_with_all_its_processes(tree):
    plant_a_hang(tree)
    (tree / "bench/gpu/profiles.py").write_text("def main(run):\n    run.record('all', 'ok')\n")
    done, lines = rehearse(tree, "job", "profile", "--no-build", "--limit", "2")
    assert done.returncode == 1
    assert verdicts(lines) == {"job": "timed out", "profile": "ok"}
    assert 'job.py", line 5' in lines["job", "stage"]["error"]
    assert_child_has_ended(lines)


def test_a_failed_build_stops_the_run_with_its_log(tree):
    for source in ("module.cpp", "otd/cuda.cu"):
        (tree / "csrc" / source).write_text("#error planted\n")
    done, lines = rehearse(tree, MAX_JOBS="1")
    assert done.returncode == 1
    assert verdicts(lines) == {}
    assert lines["setup", "build"]["status"] == "failed"
    assert "#error planted" in lines["setup", "build"]["error"]
    assert "#error planted" in done.stderr


@pytest.fixture
def run(tmp_path):
    return Run("now", tmp_path, tmp_path, "", is_rehearsal=True)


def test_a_line_that_a_kill_cut_short_costs_no_other(run):
    run.results.write_text('{"stage": "setup", "na')
    run.record("next", "ok", figure=float("nan"))
    assert [(line["name"], line["figure"]) for line in run.recorded()] == [("next", "nan")]
    assert dataclasses.replace(run, started="later").recorded() == []


def test_the_kits_kernels_are_found_wherever_they_are_unpacked(run, tmp_path, monkeypatch):
    from triton.runtime.cache import FileCacheManager

    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path / "elsewhere"))
    cache = FileCacheManager("KEY")
    files = {name: cache.put(b"code", name) for name in ("forward.cubin", "forward.ptx")}
    cache.put_group("forward.json", files)
    monkeypatch.setattr(prepare, "KERNELS", tmp_path / "kernels.tar.xz")
    kit.pack_kernels(tmp_path / "elsewhere")
    shutil.rmtree(tmp_path / "elsewhere")

    assert prepare.unpack_kernels(run) == {"kernels": 1}
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path / "triton"))
    found = FileCacheManager("KEY").get_group("forward.json")
    assert found == {"forward.cubin": str(tmp_path / "triton/KEY/forward.cubin")}


def test_ncus_table_becomes_a_line_for_each_loop(run):
    header = '"ID","Kernel Name","Metric Name","Metric Unit","Metric Value"'
    rows = [f'"{n}","kernel {n}","Duration","us","{n}.5"' for n in range(6)]
    profiles.record_counters(run, ["==PROF== a message", header, *rows, '"5","kernel 5","","",""'])
    *_, last = run.recorded()
    assert last["name"] == "ncu of backward_for_keys, B=32 H=2 L=38 D=16 float32"
    assert last["counters"] == {"kernel": "kernel 5", "Duration (us)": "5.5"}
