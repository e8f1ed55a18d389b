"""Checks whose answer lies on a GPU. They are read later, in a wait that happens anyway."""

import collections
import contextlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

MAX_PENDING = 1024  # reached only by a program that never builds another Timeline


class _Check(NamedTuple):
    value: Tensor  # one number
    judge: Callable[[float], None]


_pending: dict[torch.device, list[_Check]] = collections.defaultdict(list)


def is_capturing(device: torch.device) -> bool:
    """Whether work on `device` is being recorded as a CUDA graph, which forbids any wait."""
    if device.type != "cuda":
        return False
    with torch.cuda.device(device):
        return torch.cuda.is_current_stream_capturing()


def check_later(value: Tensor, judge: Callable[[float], None]) -> None:
    """Has the next `read` on the same device call `judge` with the number in `value`.

    A CUDA graph goes unchecked: `value` holds nothing until the graph is replayed.
    """
    if is_capturing(value.device):
        return
    _pending[value.device].append(_Check(value.detach().view(1), judge))
    if len(_pending[value.device]) >= MAX_PENDING:
        read(value.new_empty(0))


def read(values: Tensor) -> list[float]:
    """The numbers of a vector. The same wait for the device also runs every pending check."""
    checks = _pending.pop(values.device, None)
    if checks is None:
        return values.tolist()
    numbers = torch.cat([values, *(check.value for check in checks)]).tolist()
    for check, number in zip(checks, numbers[len(values) :], strict=True):
        check.judge(number)
    return numbers[: len(values)]


@contextlib.contextmanager
def set_aside(device: torch.device) -> Iterator[None]:
    """The pending checks do not run inside, and those that are added inside are dropped after."""
    earlier = _pending.pop(device, None)
    try:
        yield
    finally:
        _pending.pop(device, None)
        if earlier is not None:
            _pending[device] = earlier
