"""Several processes under torchrun. With one process, every function here does nothing."""

import atexit
import os
from collections.abc import Callable
from typing import Any, Protocol, Self, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from python_models.errors import InputError


class _Sliceable(Protocol):
    def __getitem__(self, part: slice, /) -> Self: ...


T = TypeVar("T")
Items = TypeVar("Items", bound=_Sliceable)


def _joined() -> bool:
    return dist.is_available() and dist.is_initialized()


def rank() -> int:
    return dist.get_rank() if _joined() else 0


def count() -> int:
    return dist.get_world_size() if _joined() else 1


def _leave() -> None:
    if _joined():
        dist.destroy_process_group()


def under_torchrun() -> bool:
    return int(os.environ.get("WORLD_SIZE", 1)) > 1


def _usable_device(device: str | torch.device | None) -> torch.device:
    if device is None:
        device = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(device)
        if device.type == "cuda" and device.index is None:
            device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)))
        torch.zeros(1, dtype=torch.float64, device=device).item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        first_sentence = str(error).splitlines()[0].split(". ")[0]
        raise InputError(f"`device={str(device)!r}` cannot be used: {first_sentence}") from None
    return device


def start(device: str | torch.device | None) -> torch.device:
    """Joins torchrun's group if there is one, and returns this process's device."""
    device = _usable_device(device)
    if device.type == "cuda":
        torch.cuda.set_device(device)
    if under_torchrun() and not _joined():
        dist.init_process_group("cpu:gloo,cuda:nccl" if device.type == "cuda" else "gloo")
        atexit.register(_leave)
    return device


def share(items: Items) -> Items:
    """This process's part of a list, array or tensor."""
    return items[rank() :: count()]


def total(values: Tensor) -> Tensor:
    """Sums over processes, in place."""
    if count() > 1:
        dist.all_reduce(values)
    return values


def gather(value: T) -> list[T]:
    """Every process's value, in order of rank."""
    values = [value] * count()
    if count() > 1:
        dist.all_gather_object(values, value)
    return values


def on_first(function: Callable[[], T]) -> T:
    """Runs on the first process alone. All get its result, or its error."""
    if count() == 1:
        return function()
    outcome: list[Any] = [None, None]  # the result and the error, which the broadcast fills in
    if rank() == 0:
        try:
            outcome = [function(), None]
        except (InputError, OSError) as error:
            outcome = [None, error]
    dist.broadcast_object_list(outcome)
    result, failure = outcome
    if failure is not None:
        raise failure
    return result
