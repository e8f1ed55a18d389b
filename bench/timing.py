"""Timing by hand, for sweeps with more cases than pytest-benchmark suits, and the peak of memory."""

import resource
import time
from collections.abc import Callable


def best(*calls: Callable[[], object], seconds: float = 0.3, rounds: int = 3) -> list[float]:
    """The least time of each call. They take turns, so that the machine's drift hits all alike."""
    found, done, start = [float("inf")] * len(calls), 0, time.perf_counter()
    while done < rounds or time.perf_counter() - start < seconds:
        for n, call in enumerate(calls):
            before = time.perf_counter()
            call()
            found[n] = min(found[n], time.perf_counter() - before)
        done += 1
    return found


def peak_megabytes() -> int:
    """The most memory that this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
