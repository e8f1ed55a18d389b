"""Keeps torch's global state out of a job, so that it gives the same result wherever it is called."""

import contextlib
import os
import threading
from collections.abc import Iterator

import torch


class _Process:
    """The default dtype and the global random numbers belong to the process, and not to a thread."""

    def __init__(self) -> None:
        self.random_numbers = threading.RLock()
        self.counting = threading.Lock()
        self.jobs = 0
        self.callers_dtype = torch.float32


_process = _Process()


def _forget_other_threads() -> None:
    """A forked child does not have them, so nobody would release their locks."""
    global _process
    _process = _Process()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_other_threads)


@contextlib.contextmanager
def _float32_by_default() -> Iterator[None]:
    """From the start of the first job that runs, to the end of the last."""
    process = _process
    with process.counting:
        if process.jobs == 0:
            process.callers_dtype = torch.get_default_dtype()
            torch.set_default_dtype(torch.float32)
        process.jobs += 1
    try:
        yield
    finally:
        with process.counting:
            process.jobs -= 1
            if process.jobs == 0:
                torch.set_default_dtype(process.callers_dtype)


@contextlib.contextmanager
def torch_defaults() -> Iterator[None]:
    """Gives torch the state of a new process, and then the caller's again. It can decorate a function."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(_float32_by_default())
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.enable_grad())
        stack.enter_context(torch.autocast("cpu", enabled=False))
        stack.enter_context(torch.autocast("cuda", enabled=False))
        if torch.get_default_device().type != "cpu":  # naming a default slows every operation
            stack.enter_context(torch.device("cpu"))
        yield


@contextlib.contextmanager
def borrowed_random_numbers(device: torch.device) -> Iterator[None]:
    """For building or training a model. Threads take turns, and the caller's numbers stay as they were."""
    gpus = [device] if device.type == "cuda" else []
    with _process.random_numbers, torch.random.fork_rng(devices=gpus):
        yield
