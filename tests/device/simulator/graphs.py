"""CUDA graphs: work is recorded with the memory that it touches, and run again without Python."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Generator, Tensor, UntypedStorage
from torch.multiprocessing.reductions import StorageWeakRef

from tests.device import counters
from tests.device.simulator.memory import tensors_in

UNWRITTEN = 0xFF  # as bytes of a float, NaN


class CaptureError(RuntimeError):
    """Something happened that CUDA does not allow during a capture."""


class _Node(NamedTuple):
    work: Callable[[], object]
    results: list[Tensor]  # what `work` returned when it was captured


class _Snapshot(NamedTuple):
    storage: UntypedStorage
    before: UntypedStorage | None  # None if the capture allocated it


class Graph:
    """`result` is what the captured function returned. Each replay fills its tensors anew."""

    is_capture = True

    def __init__(self) -> None:
        self.result = None
        self.is_invalid = False  # something was tried that CUDA forbids in a capture
        self.generators = {torch.default_generator._cdata: torch.default_generator}
        self._random_states: dict[Generator, Tensor] = {}
        self._drawing: set[int] = set()  # the generators that it draws from
        self._borrowed: list[StorageWeakRef] = []  # the memory that it reads, and does not own
        self._nodes: list[_Node] = []
        self._snapshots: dict[int, _Snapshot] = {}

    def register_generator_state(self, generator: Generator) -> None:
        self.generators[generator._cdata] = generator

    def draw_from(self, generator: Generator) -> None:
        if generator._cdata not in self.generators:
            raise RuntimeError(
                "Attempt to increase offset for a CUDA generator not in capture mode"
            )
        self._drawing.add(generator._cdata)

    def replay(self) -> None:
        """It counts as one launch. Torch takes two more for each generator, to set its state."""
        if self.is_capture and any(memory.expired() for memory in self._borrowed):
            raise CaptureError("a graph reads memory that has been freed")
        counters.count_launches("graph")
        counters.count_launches("fill_", 2 * len(self._drawing))
        for work, results in self._nodes:
            for kept, new in zip(results, tensors_in(work()), strict=True):
                if new is not kept:
                    kept.data.copy_(new)

    def record(self, work: Callable[[], object], operands: Iterable[Tensor]):
        """Runs `work`, which may read and write the CPU tensors `operands`, and keeps it."""
        for operand in operands:
            storage = operand.untyped_storage()
            if id(storage) not in self._snapshots:
                self._snapshots[id(storage)] = _Snapshot(storage, storage.clone())
                if hasattr(storage, "of_device"):
                    self._borrowed.append(storage.of_device)
        returned = work()
        results = list(tensors_in(returned))
        for result in results:
            storage = result.untyped_storage()
            self._snapshots.setdefault(id(storage), _Snapshot(storage, None))
        self._nodes.append(_Node(work, results))
        return returned

    def begin(self) -> None:
        """What is done on the device from now on is not done until a replay."""
        global _recording
        if _recording is not None:
            raise CaptureError("captures cannot nest")
        _recording = self
        self._random_states = {x: x.get_state() for x in self.generators.values()}

    def end(self) -> None:
        """A real capture runs nothing. This one had to, to learn the shapes of the results."""
        global _recording
        _recording = None
        for generator, state in self._random_states.items():
            generator.set_state(state)
        for storage, before in self._snapshots.values():
            if before is None or before.nbytes() != storage.nbytes():
                storage.fill_(UNWRITTEN)
            else:
                storage.copy_(before)
        self._snapshots.clear()


_recording: Graph | None = None


def being_recorded() -> Graph | None:
    return _recording


def is_capturing() -> bool:
    return _recording is not None and _recording.is_capture


def record_into(graph: Graph, function: Callable[[], object]) -> None:
    """Calls `function`. What it does on the device is not done until `graph` is replayed."""
    graph.begin()
    try:
        graph.result = function()
    finally:
        graph.end()


def capture(function: Callable[[], object], generator: Generator | None = None) -> Graph:
    """Records what `function` does on the device. CUDA must be told of a `generator` that it uses.

    Raises:
        CaptureError: At a wait, which includes a copy from memory that is not pinned.
    """
    graph = Graph()
    if generator is not None:
        graph.register_generator_state(generator)
    record_into(graph, function)
    return graph
