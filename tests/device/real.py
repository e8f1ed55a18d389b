"""A real GPU, behind the same names as the simulated one. Only the simulator counts launches."""

import contextlib
import warnings
from collections.abc import Callable, Iterator

import torch

from tests.device import counters

DEVICE = torch.device("cuda", 0)
WAIT_WARNING = "called a synchronizing CUDA operation"
SLOW_CYCLES = 2 * 10**9  # about a second


@contextlib.contextmanager
def counting() -> Iterator[counters.Counts]:
    """Counts the waits that torch itself reports."""
    show = warnings.showwarning

    def count_or_show(message, *details):
        if WAIT_WARNING in str(message):
            counters.count_wait("wait")
        else:
            show(message, *details)

    with warnings.catch_warnings(), counters.counting() as counts:
        warnings.filterwarnings("ignore", "Synchronization debug mode is a prototype")
        warnings.filterwarnings("always", WAIT_WARNING)
        warnings.showwarning = count_or_show
        before = torch.cuda.get_sync_debug_mode()
        torch.cuda.set_sync_debug_mode("warn")
        try:
            yield counts
        finally:
            torch.cuda.set_sync_debug_mode(before)


class Graph:
    """`result` is what the captured function returned. Each replay fills its tensors anew."""

    def __init__(self, function: Callable[[], object], generator: torch.Generator | None) -> None:
        self._graph = torch.cuda.CUDAGraph()
        if generator is not None:
            self._graph.register_generator_state(generator)
        with torch.cuda.graph(self._graph):
            self.result = function()

    def replay(self) -> None:
        self._graph.replay()


def capture(function: Callable[[], object], generator: torch.Generator | None = None) -> Graph:
    return Graph(function, generator)


def on_slow_stream(function: Callable[[], object]) -> None:
    """Calls `function` with another stream as the current one, which is far behind."""
    stream = torch.cuda.Stream()
    stream.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(stream):
        torch.cuda._sleep(SLOW_CYCLES)
        function()
