"""CUDA graphs that share their memory and their stream. All calls of torch's graph API are here."""

import collections
import contextlib
import gc
import warnings
import weakref
from collections.abc import Callable, Iterator
from typing import TypeVar

import torch
from torch.cuda import CUDAGraph, Stream

from python_models import devices
from tppkernels.ops.runtime import deferred, environment

Result = TypeVar("Result")

SWITCH = "TPPKERNELS_GRAPHS"
ROOM_FOR_EAGER_WORK = 2  # the memory that must stay free, as a multiple of the pool's

# They are used again, since cuBLAS keeps a workspace for each stream that it has seen.
_idle_streams: dict[torch.device, list[Stream]] = collections.defaultdict(list)


def can_capture(device: torch.device) -> bool:
    if not devices.is_gpu(device) or environment.get(SWITCH) == "0":
        return False
    return hasattr(torch.get_device_module(device), "CUDAGraph") and not deferred.is_capturing(
        device
    )


class GraphPool:
    """A replay may overwrite the results of the pool's other graphs, so use them before the next.

    Its graphs end together, and no other pool has their stream. Ending one graph can free the
    cuBLAS workspace of its stream, which the others would still use.
    """

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self._cuda = torch.get_device_module(device)
        idle = _idle_streams[device]
        self._stream = idle.pop() if idle else self._cuda.Stream(device)
        self._graphs: list[CUDAGraph] = []
        self.clear()
        weakref.finalize(self, _give_back, self._graphs, self._stream, device).atexit = False

    def clear(self) -> None:
        """Ends all its graphs."""
        _end(self._graphs)
        self._handle = self._cuda.graph_pool_handle()  # one without graphs cannot be used again
        self._bytes = 0

    @property
    def default_generator(self) -> torch.Generator:
        return self._cuda.default_generators[self.device.index]

    @contextlib.contextmanager
    def on_own_stream(self) -> Iterator[None]:
        """The work inside comes after that before it, and before that after it.

        Run a step here before capturing it. cuBLAS sets itself up for each stream, and autograd ties
        a weight to the stream of its last use, for as long as any result of that use is alive.
        """
        outer = self._cuda.current_stream(self.device)
        self._stream.wait_stream(outer)
        try:
            with self._cuda.stream(self._stream):
                yield
        finally:
            outer.wait_stream(self._stream)

    def capture(
        self, step: Callable[[], Result], generator: torch.Generator | None
    ) -> tuple[CUDAGraph, Result]:
        """Records `step`, which does not run. Each replay fills the tensors of its result anew.

        After an error, `clear` the pool.
        """
        self._cuda.synchronize(self.device)
        self._cuda.empty_cache()  # a capture can neither use cached memory nor free it
        reserved = self._cuda.memory_reserved(self.device)
        with self.on_own_stream(), _without_garbage_collection():
            graph = self._begin(generator, self._handle)
            try:
                with self._refusing_waits():
                    result = step()
            finally:
                self._finish(graph, generator)
        self._bytes += self._cuda.memory_reserved(self.device) - reserved
        free, _ = self._cuda.mem_get_info(self.device)
        if free < ROOM_FOR_EAGER_WORK * self._bytes:
            raise torch.OutOfMemoryError("the graphs would leave too little memory for other work")
        return graph, result

    def _begin(self, generator: torch.Generator | None, handle: object) -> CUDAGraph:
        graph = self._cuda.CUDAGraph()
        self._graphs.append(graph)
        if generator is not None:
            graph.register_generator_state(generator)
        # By default, a call from any other thread, such as NCCL's watchdog, would spoil the capture.
        graph.capture_begin(pool=handle, capture_error_mode="thread_local")
        return graph

    def _finish(self, graph: CUDAGraph, generator: torch.Generator | None) -> None:
        try:
            with warnings.catch_warnings():  # as after a step that failed at once
                warnings.filterwarnings("ignore", "The CUDA Graph is empty")
                graph.capture_end()
        except RuntimeError:
            self._recover(generator)
            raise

    def _recover(self, generator: torch.Generator | None) -> None:
        """After a capture that CUDA has declared invalid, some versions of torch do not tidy up.

        The allocator goes on serving the capture, and generators refuse to draw until one ends well.
        """
        with contextlib.suppress(RuntimeError):
            self._cuda.memory._cuda_endAllocateToPool(self.device.index, self._handle)
        trivial = self._begin(generator, self._cuda.graph_pool_handle())
        torch.zeros(1, device=self.device)
        trivial.capture_end()

    @contextlib.contextmanager
    def _refusing_waits(self) -> Iterator[None]:
        """Has torch raise at a wait before CUDA sees it, so that the capture can still end well."""
        earlier = self._cuda.get_sync_debug_mode()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Synchronization debug mode is a prototype")
            self._cuda.set_sync_debug_mode("error")
        try:
            yield
        finally:
            self._cuda.set_sync_debug_mode(earlier)


@contextlib.contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """It might end an old graph, which CUDA forbids during a capture."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _end(graphs: list[CUDAGraph]) -> None:
    while graphs:
        graphs.pop().reset()


def _give_back(graphs: list[CUDAGraph], stream: Stream, device: torch.device) -> None:
    _end(graphs)
    _idle_streams[device].append(stream)
