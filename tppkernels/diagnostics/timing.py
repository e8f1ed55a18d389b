"""Times a call, on a device that may run it later."""

import math
import statistics
from collections.abc import Callable
from time import perf_counter

import torch

SECONDS = 0.3  # for each measurement, unless one call takes longer
ROUNDS = 10


def milliseconds(call: Callable[[], object], device: torch.device) -> float:
    """The median time of a call. Calls are queued back to back, as a model would queue them."""
    _seconds(call, 1, device)  # Triton compiles and tunes here
    one_call = _seconds(call, 1, device)
    if one_call >= SECONDS:
        return 1e3 * one_call
    calls = math.ceil(SECONDS / ROUNDS / one_call)
    rounds = math.ceil(SECONDS / (calls * one_call))
    return 1e3 * statistics.median(_seconds(call, calls, device) / calls for _ in range(rounds))


def _seconds(call: Callable[[], object], calls: int, device: torch.device) -> float:
    _wait_for(device)
    start = perf_counter()
    for _ in range(calls):
        call()
    _wait_for(device)
    return perf_counter() - start


def _wait_for(device: torch.device) -> None:
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
