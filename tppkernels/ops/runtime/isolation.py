"""Runs a check of the kernels in isolation from whatever the user's program is in the middle of.

A fresh thread has none of the caller's checkpoint hooks, tracers, dispatch modes, default device,
autocast or grad mode. What belongs to the whole process is set aside here, piece by piece.
"""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

import torch

from tppkernels.ops.runtime import deferred, modes

Result = TypeVar("Result")


def run_isolated(work: Callable[[], Result], device: torch.device) -> Result:
    """Waits for `work()`, and returns its result or raises its error."""
    device = with_index(device)
    outcome: Future[Result] = Future()

    def run() -> None:
        try:
            outcome.set_result(_run_in_new_thread(work, device))
        except BaseException as error:
            outcome.set_exception(error)

    thread = threading.Thread(target=run, name="tppkernels check")
    thread.start()
    thread.join()
    return outcome.result()


def with_index(device: torch.device) -> torch.device:
    """The device that "cuda" means in this thread. Another thread has its own current GPU."""
    if device.type == "cuda" and device.index is None:
        return torch.device("cuda", torch.cuda.current_device())
    return device


def _run_in_new_thread(work: Callable[[], Result], device: torch.device) -> Result:
    modes.mark_thread_isolated()
    if device.type == "cuda":
        torch.cuda.set_device(device)
    with (
        # Autograd has one thread for each GPU. If the caller is that thread, as in a backward pass,
        # a backward pass that was queued for it would never run.
        torch.autograd.set_multithreading_enabled(False),
        modes.full_precision(device),
        deferred.set_aside(device),
    ):
        return work()
