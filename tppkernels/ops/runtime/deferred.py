"""Values that a GPU has yet to write, and checks of them that are left to a later wait."""

import collections
import contextlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

MAX_PENDING = 1024  # reached only by a program that never builds another Timeline


def is_capturing(device: torch.device) -> bool:
    """Whether work on `device` is being recorded as a CUDA graph, which forbids any wait."""
    if device.type != "cuda":
        return False
    if device.index == torch.cuda.current_device():
        return torch.cuda.is_current_stream_capturing()
    with torch.cuda.device(device):
        return torch.cuda.is_current_stream_capturing()


def record_event(device: torch.device) -> torch.cuda.Event | None:
    """Marks the work that the current stream has been given. None where there are no streams."""
    return torch.cuda.current_stream(device).record_event() if device.type == "cuda" else None


class Queued:
    """A tensor that is kept for a later call, which may come on another stream.

    The user cannot see it, and so cannot make that stream wait for it.
    """

    def __init__(self, tensor: Tensor) -> None:
        self._tensor = tensor
        self._written = record_event(tensor.device)

    def get(self) -> Tensor:
        """The tensor, safe to read on the current stream. The host does not wait."""
        written = self._written
        # A capture forbids asking, and begins by waiting for the whole device.
        if written is None or is_capturing(self._tensor.device):
            return self._tensor
        if written.query():
            self._written = None
        else:
            wait_for_event(written, self._tensor.device)
        return self._tensor


def wait_for_event(event: torch.cuda.Event, device: torch.device) -> None:
    """Holds the current stream back until `event`."""
    torch.cuda.current_stream(device).wait_event(event)


_read_by_graphs: dict[int, object] = {}  # by id


def keep_for_graphs(constant: object, device: torch.device) -> None:
    """If a CUDA graph is being captured, keeps a cached `constant` alive for good.

    The graph reads its memory without owning it, and the cache may drop it.
    """
    if is_capturing(device):
        _read_by_graphs[id(constant)] = constant


_graph_revision = 0


def graph_revision() -> int:
    """A CUDA graph that was captured at another revision is to be captured anew."""
    return _graph_revision


def outdate_graphs() -> None:
    """For a check which finds that a choice that graphs hold fixed, such as knots, must change."""
    global _graph_revision
    _graph_revision += 1


class CapturedCheck(NamedTuple):
    """The arguments of a `check_later` in a CUDA graph. Call it with them after each replay."""

    value: Tensor
    judge: Callable[[float], None]


# Not one for each thread, as a backward pass has its own. A process captures one graph at a time.
_collectors: list[list[CapturedCheck]] = []


@contextlib.contextmanager
def collecting_captured_checks() -> Iterator[list[CapturedCheck]]:
    """Gives a list, which gains each check of a CUDA graph that is captured inside."""
    _collectors.append([])
    try:
        yield _collectors[-1]
    finally:
        _collectors.pop()


class _Check(NamedTuple):
    value: Queued  # one number
    judge: Callable[[float], None]


_pending: dict[torch.device, list[_Check]] = collections.defaultdict(list)
_alarms: dict[torch.device, dict[str, _Check]] = collections.defaultdict(dict)  # by message


def check_later(value: Tensor, judge: Callable[[float], None]) -> None:
    """Has the next `read` on the same device call `judge` with the number in `value`.

    In a CUDA graph, `value` holds nothing until a replay. So the graph goes unchecked, unless it is
    captured inside `collecting_captured_checks`.
    """
    if is_capturing(value.device):
        if _collectors:
            _collectors[-1].append(CapturedCheck(value.detach(), judge))
        return
    _pending[value.device].append(_Check(Queued(value.detach().view(1)), judge))
    if len(_pending[value.device]) >= MAX_PENDING:
        read(value.new_empty(0))


def alarm(device: torch.device, message: str) -> Tensor:
    """A flag [1] for kernels to set. The next `read` then clears it, and raises with `message`.

    It costs a call no launch, and it works in a replayed CUDA graph, if it was asked for before.
    """
    if message in _alarms[device]:
        return _alarms[device][message].value.get()
    with torch.inference_mode(False):
        flag = torch.zeros(1, dtype=torch.float32, device=device)

    def judge(value: float) -> None:
        if value:
            flag.zero_()
            raise ValueError(message)

    if not is_capturing(device):
        _alarms[device][message] = _Check(Queued(flag), judge)
    return flag


class Reading:
    """A copy of a vector and of all pending checks' values. Making it does not wait for the device."""

    def __init__(self, values: Tensor) -> None:
        self.count = len(values)
        self.checks = [*_alarms[values.device].values(), *_pending.pop(values.device, ())]
        self.numbers = torch.cat([values, *(check.value.get() for check in self.checks)])


def finish(readings: Sequence[Reading]) -> Iterator[list[float]]:
    """Waits once. For each reading in turn, it runs the checks and gives the vector's numbers."""
    if not readings:
        return
    copies = [reading.numbers for reading in readings]
    numbers = iter((torch.cat(copies) if len(copies) > 1 else copies[0]).tolist())
    for reading in readings:
        values = list(itertools.islice(numbers, reading.count))
        for check in reading.checks:
            check.judge(next(numbers))
        yield values


def read(values: Tensor) -> list[float]:
    """The numbers of a vector. The same wait for the device also runs every pending check."""
    has_checks = _alarms[values.device] or _pending.get(values.device)
    return next(finish([Reading(values)])) if has_checks else values.tolist()


def discard(device: torch.device) -> None:
    """Forgets the checks of work that was given up, so that they are not held against later work."""
    _pending.pop(device, None)
    for check in _alarms[device].values():
        check.value.get().zero_()


@contextlib.contextmanager
def set_aside(device: torch.device) -> Iterator[None]:
    """The pending checks do not run inside, and those that are added inside are dropped after."""
    earlier = _pending.pop(device, None)
    alarms = _alarms.pop(device, {})
    try:
        yield
    finally:
        _alarms[device] = alarms
        _pending.pop(device, None)
        if earlier is not None:
            _pending[device] = earlier
