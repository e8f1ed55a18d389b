"""The stage `check`: the tests of the GPU's kernels and of the models, and compute-sanitizer."""

import os
import shutil
import subprocess
import sys
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

from bench.gpu import interpreting
from bench.gpu.processes import for_these_cores
from bench.gpu.run import Run, Skipped
from tppkernels.diagnostics import workers

# The simulated device needs a process of its own, so these run apart.
SUITES = {
    "kernels": ("tests/ops/gpu", "--ignore-glob=*_compiles.py"),
    "models": ("tests/device",),
}
SECONDS_PER_TEST = 180
SANITIZERS = ("memcheck", "racecheck")
SANITIZER_SECONDS = 100  # with its slow start. The work under it stops sooner by itself
TIMED_OUT = 124  # the exit status of `timeout`
OUR_KERNELS = (
    "^(forward|backward_for_|decode|lay_out|fit_table|spectrum_features|find_rough)|run_body"
)


def main(run: Run) -> None:
    for name, arguments in SUITES.items():
        with run.attempt(f"pytest of the {name}"):
            code = run_pytest(arguments, workers.how_many(interpreting.device_of(run)))
            if code != 0:
                raise AssertionError(f"pytest exited with {code}")
    tools = SANITIZERS[:1] if run.is_rehearsal else SANITIZERS
    with ThreadPoolExecutor() as threads:
        list(threads.map(lambda tool: _sanitize(run, tool), tools))


def run_pytest(arguments: Sequence[str], processes: int) -> int:
    """Each test gets a line. Plugins that happen to be installed are left out."""
    plugins = ["-p", "xdist.plugin", "-p", "bench.gpu.pytest_results", "-p", "no:cacheprovider"]
    command = [sys.executable, "-m", "pytest", *plugins, "-q", "--tb=short", "-n", str(processes)]
    variables = {
        "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",
        "TPPKERNELS_REQUIRE_ALL": "1",
        "OMP_NUM_THREADS": "1",
    }
    # A test that hangs prints its stack and ends its process, and xdist starts another.
    command += ["-o", f"faulthandler_timeout={for_these_cores(SECONDS_PER_TEST)}"]
    command += ["-o", "faulthandler_exit_on_timeout=true"]
    return subprocess.call([*command, *arguments], env=os.environ | variables)


def _sanitize(run: Run, tool: str) -> None:
    """Without the sanitizer, the work that it would watch still runs."""
    with run.attempt(f"compute-sanitizer {tool}") as figures:
        sanitizer = None if run.is_rehearsal else shutil.which("compute-sanitizer")
        command = [sys.executable, "-m", "bench.gpu.sanitized"]
        if sanitizer:
            options = ["--tool", tool, "--kernel-name", f"regex={OUR_KERNELS}"]
            options += ["--error-exitcode", "1", "--report-api-errors", "no"]
            command = [sanitizer, *options, *command]
        # Each tensor then has an allocation of its own, whose bounds the sanitizer knows.
        variables = {"PYTORCH_NO_CUDA_MEMORY_CACHING": "1"}
        limited = ["timeout", "--kill-after=5", str(SANITIZER_SECONDS), *command]
        done = subprocess.run(
            limited,
            env=os.environ | variables,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        print(done.stdout, flush=True)
        lines = done.stdout.splitlines()
        figures["ran"] = [line.removeprefix("ran ") for line in lines if line.startswith("ran ")]
        if done.returncode:
            how = "ran out of time" if done.returncode == TIMED_OUT else "found a fault, or failed"
            raise AssertionError(f"it {how}:\n{done.stdout[:3000]}")
        if not sanitizer:
            why = "it needs a GPU" if run.is_rehearsal else "it is not on the PATH"
            raise Skipped(f"the work ran without compute-sanitizer, as {why}")
