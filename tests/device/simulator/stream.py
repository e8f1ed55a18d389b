"""The two things that the host can do with the device: give it work, and wait for it."""

from collections.abc import Callable

from tests.device import counters
from tests.device.simulator import graphs
from tests.device.simulator.memory import tensors_in


def run(name: str, work: Callable[[], object], operands: object, launches: int = 1):
    """Runs `work`, which touches no memory but that of the CPU tensors nested in `operands`."""
    counters.count_launches(name, launches)
    graph = graphs.being_recorded()
    return work() if graph is None else graph.record(work, tensors_in(operands))


def wait(name: str) -> None:
    if graphs.is_capturing():
        raise graphs.CaptureError(f"{counters.calling_line()} waits for the device ({name})")
    counters.count_wait(name)
