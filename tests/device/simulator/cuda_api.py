"""The streams, graphs and memory figures of `torch.cuda`, as `torch.gpu`.

Work on these streams is done at once. They are here for the rules that tie a capture to its stream,
each as in the supported version of torch that is the least forgiving.
"""

import contextlib
from collections.abc import Iterator
from types import SimpleNamespace

import torch
from torch import Generator, Tensor

from tests.device.simulator import graphs, stream
from tests.device.simulator.graphs import CaptureError
from tests.device.simulator.memory import is_on_device

TOTAL_MEMORY = 2**36

_torch_backward = Tensor.backward


class Stream:
    def __init__(self, device: torch.device | None = None) -> None:
        self.workspace = object()  # cuBLAS's. Ending a graph that was captured here frees it

    def wait_stream(self, other: "Stream") -> None:
        stream.forbid_in_capture("waits for another stream")


class Pool:
    """What `graph_pool_handle` gives."""

    def __init__(self) -> None:
        self.graph_count = 0
        self.is_spent = False


_streams = [Stream()]  # the default one, and last the current one
unfinished_pools: set[Pool] = set()  # from which the allocator serves a capture
_stuck_generators: set[int] = set()  # those that take an invalid capture to be going on


@contextlib.contextmanager
def _on_stream(chosen: Stream) -> Iterator[None]:
    _streams.append(chosen)
    try:
        yield
    finally:
        _streams.pop()


class CUDAGraph(graphs.Graph):
    _pool: Pool | None = None

    def capture_begin(self, pool: Pool, capture_error_mode: str) -> None:
        if len(_streams) == 1:
            raise RuntimeError("CUDA graphs must be captured on a non-default stream")
        if pool.is_spent or pool in unfinished_pools:
            raise RuntimeError("use_count > 0 INTERNAL ASSERT FAILED")
        self._stream = _streams[-1]
        self._workspace = self._stream.workspace
        self._pool = pool
        pool.graph_count += 1
        unfinished_pools.add(pool)
        self.begin()

    def capture_end(self) -> None:
        self.end()
        if self.is_invalid:
            _stuck_generators.update(self.generators)
            raise RuntimeError("operation failed due to a previous error during capture")
        _stuck_generators.difference_update(self.generators)
        unfinished_pools.remove(self._pool)

    def replay(self) -> None:
        if self._pool is None:
            raise RuntimeError("Called CUDAGraph::replay without a preceding successful capture")
        if self._workspace is not self._stream.workspace:
            raise CaptureError("a graph uses the cuBLAS workspace that another graph's end freed")
        super().replay()

    def reset(self) -> None:
        if self._pool is not None:
            self._stream.workspace = object()
            self._pool.graph_count -= 1
            self._pool.is_spent = self._pool.graph_count == 0
            self._pool = None


def check_draw(generator: Generator) -> None:
    if graphs.is_capturing():
        graphs.being_recorded().draw_from(generator)
    elif generator._cdata in _stuck_generators:
        raise RuntimeError("Offset increment outside graph capture encountered unexpectedly")


def _backward(root: Tensor, *arguments: object, **keywords: object) -> None:
    """A leaf's node keeps the stream of its first use for as long as it lives."""
    if is_on_device(root):
        for node in _leaf_nodes(root):
            if node.metadata.setdefault("stream", _streams[-1]) is not _streams[-1]:
                stream.forbid_in_capture("accumulates a gradient on another stream")
    _torch_backward(root, *arguments, **keywords)


def _leaf_nodes(root: Tensor) -> list[torch.autograd.graph.Node]:
    seen = set()
    waiting = [root.grad_fn]
    while waiting:
        node = waiting.pop()
        if node is not None and node not in seen:
            seen.add(node)
            waiting += [earlier for earlier, _ in node.next_functions]
    return [node for node in seen if hasattr(node, "variable")]


def _set_sync_debug_mode(mode: str) -> None:
    stream.sync_debug_mode = mode


def _end_allocating(index: int, pool: Pool) -> None:
    unfinished_pools.remove(pool)


def install() -> None:
    Tensor.backward = _backward
    api = {
        "CUDAGraph": CUDAGraph,
        "Stream": Stream,
        "stream": _on_stream,
        "current_stream": lambda device=None: _streams[-1],
        "synchronize": lambda device=None: stream.wait("synchronize"),
        "graph_pool_handle": Pool,
        "default_generators": [torch.default_generator],
        "get_sync_debug_mode": lambda: stream.sync_debug_mode,
        "set_sync_debug_mode": _set_sync_debug_mode,
        "empty_cache": lambda: None,
        "memory_reserved": lambda device: 0,
        "mem_get_info": lambda device: (TOTAL_MEMORY, TOTAL_MEMORY),
        "memory": SimpleNamespace(_cuda_endAllocateToPool=_end_allocating),
    }
    for name, value in api.items():
        setattr(torch.gpu, name, value)
