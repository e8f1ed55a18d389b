"""The two things that the host can do with the device: give it work, and wait for it."""

from collections.abc import Callable

from tests.device import counters
from tests.device.simulator import graphs
from tests.device.simulator.memory import tensors_in

sync_debug_mode = "default"


def run(name: str, work: Callable[[], object], operands: object, launches: int = 1):
    """Runs `work`, which touches no memory but that of the CPU tensors nested in `operands`."""
    counters.count_launches(name, launches)
    graph = graphs.being_recorded()
    return work() if graph is None else graph.record(work, tensors_in(operands))


def wait(name: str) -> None:
    if sync_debug_mode == "error" and name != "synchronize":  # which that mode does not see
        raise RuntimeError("called a synchronizing CUDA operation")
    forbid_in_capture(f"waits for the device ({name})")
    counters.count_wait(name)


def forbid_in_capture(deed: str) -> None:
    if graphs.is_capturing():
        graphs.being_recorded().is_invalid = True
        raise graphs.CaptureError(f"{counters.calling_line()} {deed}")
