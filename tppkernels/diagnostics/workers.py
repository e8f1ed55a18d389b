"""Compiles Triton's kernels ahead, by doing the work that needs them in several processes at once.

Triton keeps each kernel on disk, so the caller finds them there when it does the same work itself.
"""

import contextlib
import faulthandler
import os
import pickle
import subprocess
import sys
import threading
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import torch

from tppkernels.ops.runtime import compiling
from tppkernels.ops.triton_loops import hardware

GPU_BYTES_PER_WORKER = 2 * 2**30
SECONDS_PER_WORKER = 600  # after which it is taken to hang
_COMPILED = b"compiled a kernel"
# Not `multiprocessing`, which would run the user's script again in each process.
_WORKER = (sys.executable, "-c", f"from {__name__} import _serve; _serve()")

Work = Callable[[], object]  # that can be pickled


class Progress(NamedTuple):
    kernels: int  # that were compiled so far
    done: int  # pieces of work
    total: int
    failed: int = 0  # of those that are done


OnProgress = Callable[[Progress], None]


def how_many(device: torch.device) -> int:
    """How many processes can work on `device` at once."""
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    if device.type != "cuda":
        return cores
    free_bytes, _ = torch.cuda.mem_get_info(device)
    return max(min(cores, free_bytes // GPU_BYTES_PER_WORKER), 1)


def compile_ahead(
    work: Sequence[Work],
    device: torch.device,
    on_progress: OnProgress | None = None,
    seconds: float = SECONDS_PER_WORKER,
) -> None:
    """Results and errors are dropped: the caller meets them when it does the work itself."""
    if not work or hardware.of(device).is_interpreter:
        return
    workers = _Workers(len(work), seconds, on_progress or (lambda _: None))
    with ThreadPoolExecutor(how_many(device)) as threads:
        try:
            list(threads.map(workers.run, work))
        finally:  # as on Ctrl-C
            threads.shutdown(wait=False, cancel_futures=True)
            workers.kill()


class _Workers:
    """A new process for each piece of work, so that a crash in one costs no other."""

    def __init__(self, total: int, seconds: float, on_progress: OnProgress) -> None:
        self.seconds = seconds
        self.on_progress = on_progress
        self.progress = Progress(kernels=0, done=0, total=total)
        self.lock = threading.Lock()
        self.processes: list[subprocess.Popen[bytes]] = []
        on_progress(self.progress)

    def run(self, work: Work) -> None:
        message = pickle.dumps((work, self.seconds, torch.are_deterministic_algorithms_enabled()))
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OMP_NUM_THREADS": "1"}
        with subprocess.Popen(
            _WORKER,
            env=environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
        ) as process:
            self.processes.append(process)
            assert process.stdin is not None and process.stdout is not None
            with contextlib.suppress(BrokenPipeError), process.stdin:
                process.stdin.write(message)
            for line in process.stdout:
                if line.strip() == _COMPILED:
                    self._advance(kernels=1)
        self._advance(done=1, failed=int(process.returncode != 0))

    def _advance(self, kernels: int = 0, done: int = 0, failed: int = 0) -> None:
        with self.lock:
            self.progress = self.progress._replace(
                kernels=self.progress.kernels + kernels,
                done=self.progress.done + done,
                failed=self.progress.failed + failed,
            )
            self.on_progress(self.progress)

    def kill(self) -> None:
        for process in self.processes:
            process.kill()


def _serve() -> None:
    warnings.simplefilter("ignore")
    work, seconds, is_deterministic = pickle.load(sys.stdin.buffer)
    faulthandler.dump_traceback_later(seconds, exit=True)
    if is_deterministic:
        torch.use_deterministic_algorithms(True, warn_only=True)
    with compiling.listening(lambda _: print(_COMPILED.decode(), flush=True)):
        work()
