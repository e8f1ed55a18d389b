"""Runs a command under a time limit, with its output in the run's log."""

import collections
import contextlib
import os
import shlex
import signal
import subprocess
import sys
import threading
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from bench.gpu.run import ROOT, VARIABLE, Run

ASSUMED_CORES = 16
LAST_LINES = 60  # of the output, that a failure is recorded with
SECONDS_TO_STOP = 3  # between asking a process to end, and killing it


class Ending(NamedTuple):
    code: int | None  # None if it ran out of time
    last_lines: str

    def __str__(self) -> str:
        if self.code is None:
            return "it ran out of time"
        if self.code < 0:
            return f"it was killed by {signal.Signals(-self.code).name}"
        return f"it exited with {self.code}"


def cores() -> int:
    return len(os.sched_getaffinity(0))


def for_these_cores(seconds: float) -> float:
    """From a time limit for `ASSUMED_CORES`. With fewer it grows, since most of it is compiling."""
    return seconds * max(ASSUMED_CORES / cores(), 1)


def packages_folder(run: Run) -> Path:
    """For those that this Python lacks. Nothing is installed into the user's own environment."""
    return run.work / f"packages-{sys.implementation.cache_tag}"


def environment(run: Run) -> dict[str, str]:
    """For the processes that the command itself starts. Theirs inherit it."""
    packages = packages_folder(run)
    modules = [ROOT, packages, os.environ.get("PYTHONPATH")]
    programs = [packages / "bin", Path(sys.executable).parent, os.environ.get("PATH")]
    variables = os.environ | {
        VARIABLE: run.as_json(),
        "PYTHONPATH": os.pathsep.join(str(path) for path in modules if path),
        "PATH": os.pathsep.join(str(path) for path in programs if path),
        "PYTHONUNBUFFERED": "1",
        "PYTHONFAULTHANDLER": "1",
        "TRITON_CACHE_DIR": str(run.work / "triton"),
        "TRITON_INTERPRET": "0",
    }
    variables.pop("TPPKERNELS_BACKEND", None)
    if run.is_rehearsal:
        variables["CUDA_VISIBLE_DEVICES"] = ""
    return variables


def run_logged(
    run: Run, command: Sequence[str], seconds: float, variables: Mapping[str, str] | None = None
) -> Ending:
    """Waits for the command. Whatever it started is killed when it ends."""
    last_lines: collections.deque[str] = collections.deque(maxlen=LAST_LINES)

    def copy(lines: Iterable[str]) -> None:
        with run.log.open("a", buffering=1) as log:
            log.write(f"$ {shlex.join(command)}\n")
            for line in lines:
                log.write(line)
                last_lines.append(line)
                print(line, end="", flush=True)

    process = subprocess.Popen(
        command,
        cwd=ROOT,
        env=environment(run) | dict(variables or {}),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        errors="replace",
        start_new_session=True,
    )
    copying = threading.Thread(target=copy, args=[process.stdout], daemon=True)
    copying.start()
    code = None
    try:
        code = process.wait(seconds)
    except subprocess.TimeoutExpired:
        process.terminate()  # at which a stage prints where it was
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(SECONDS_TO_STOP)
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
    copying.join(SECONDS_TO_STOP)
    return Ending(code, "".join(last_lines))
