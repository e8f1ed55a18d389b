"""The stage `profile`: a trace of one training step, and Nsight Compute on the three loops."""

import csv
import shutil
import subprocess
import sys
import time
import warnings
from collections.abc import Iterable

import torch
from torch.autograd import DeviceType

import tppkernels as tk
from bench.gpu import interpreting, profiled, taxi
from bench.gpu.run import Figures, Run, Skipped
from tppkernels.ops.runtime import precision

WARM_UP_STEPS = 5
MOST_LISTED = 15  # of a step's kernels
SECTIONS = (
    "SpeedOfLight",
    "LaunchStats",
    "Occupancy",
    "ComputeWorkloadAnalysis",
    "MemoryWorkloadAnalysis",
    "SchedulerStats",
    "WarpStateStats",
    "InstructionStats",
)


def main(run: Run) -> None:
    warnings.simplefilter("error", tk.BackendWarning)
    with run.attempt("training step") as figures:
        _trace_step(run, figures)
    with run.attempt("ncu"):
        _profile_loops(run)


def _trace_step(run: Run, figures: Figures) -> None:
    """Of the default model on Taxi. It is a replayed graph, and ends by waiting for the GPU."""
    trace = run.out / "step.trace.json.gz"
    with interpreting.gpu_kernels(run), precision.cudnn_as_exact_as_products():
        trainer, rows = taxi.new_trainer(taxi.task_of(run), interpreting.device_of(run))
        for _ in range(1 if run.is_rehearsal else WARM_UP_STEPS):
            start = time.perf_counter()
            trainer.epoch(rows, 0)
            figures["step_ms"] = 1e3 * (time.perf_counter() - start)
        with torch.profiler.profile() as profile:
            trainer.epoch(rows, 0)
    profile.export_chrome_trace(str(trace))

    where = DeviceType.CPU if run.is_rehearsal else DeviceType.CUDA
    kernels = [event for event in profile.key_averages() if event.device_type == where]
    if not kernels:
        raise AssertionError("the profiler saw no work on the GPU")
    kernels.sort(key=lambda event: -event.self_device_time_total)
    figures["trace"] = trace.name
    figures["launches"] = sum(event.count for event in kernels)
    figures["gpu_busy_ms"] = sum(event.self_device_time_total for event in kernels) / 1e3
    figures["longest"] = [
        {"kernel": event.key[:120], "calls": event.count, "ms": event.self_device_time_total / 1e3}
        for event in kernels[:MOST_LISTED]
    ]


def _profile_loops(run: Run) -> None:
    """Without ncu, the work that it would watch still runs."""
    work = [sys.executable, "-m", "bench.gpu.profiled"]
    ncu = None if run.is_rehearsal else shutil.which("ncu")
    if ncu is None:
        subprocess.run(work, check=True)
        why = "it needs a GPU" if run.is_rehearsal else "it is not on the PATH"
        raise Skipped(f"the work ran without ncu, as {why}")
    report = str(run.out / "loops.ncu-rep")
    options = ["--clock-control", "none"]  # by default, it would change the card's clocks
    options += ["--profile-from-start", "off", "--kernel-name", "regex:^(forward|backward_for_)"]
    options += [word for section in SECTIONS for word in ("--section", section)]
    command = [ncu, *options, "--force-overwrite", "--export", report, *work]
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    if "ERR_NVGPUCTRPERM" in done.stdout:
        raise Skipped("this user may not read the GPU's counters (ERR_NVGPUCTRPERM)")
    if done.returncode:
        raise AssertionError(f"ncu exited with {done.returncode}:\n{done.stdout}")
    table = subprocess.check_output([ncu, "--import", report, "--csv"], text=True)
    record_counters(run, table.splitlines())


def record_counters(run: Run, table: Iterable[str]) -> None:
    """A line for each launch in ncu's table."""
    launches: dict[str, Figures] = {}
    for row in csv.DictReader(line for line in table if not line.startswith("==")):
        counters = launches.setdefault(row["ID"], {"kernel": row["Kernel Name"]})
        if row["Metric Name"]:  # other rows are advice
            unit = f" ({row['Metric Unit']})" if row["Metric Unit"] else ""
            counters[row["Metric Name"] + unit] = row["Metric Value"]
    expected = [f"{loop}, {shape}" for shape in profiled.SHAPES for loop in profiled.LOOPS]
    for name, counters in zip(expected, launches.values(), strict=True):
        run.record(f"ncu of {name}", "ok", counters=counters)
