"""Settings that are too large for memory get an error, before the system kills the process."""

import contextlib
import math
import os
import threading
from collections.abc import Iterator
from pathlib import Path

import torch
from torch import Tensor, nn

from python_models.errors import InputError

TRAINING_COPIES = 12  # of the weights: gradients, Adam's two, the average, the best, and a save's
_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")
_OUT_OF_MEMORY_MESSAGES = (
    "can't allocate memory",
    "not enough memory",
    "size calculation overflow",
    "multiplication overflow",
    "std::bad_alloc",
)
SMALLER_MODEL = "Lower a width, a depth, context or batch_size (`settings`)."
FEWER_DRAWS = "Ask for fewer `samples` or events."


def available() -> float:
    """The machine's memory in bytes, or the container's if that is less."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(ValueError, OSError):
        limits.append(int(_CONTAINER_LIMIT.read_text()))
    return min(limits)


def require(size: float, what: str, advice: str) -> None:
    if size > (limit := available()):
        raise InputError(f"{what} would need over {limit / 2**30:,.0f} GiB of memory. {advice}")


@contextlib.contextmanager
def advising(advice: str) -> Iterator[None]:
    """Explains torch's failure to allocate memory. It can decorate a function."""
    try:
        yield
    except torch.OutOfMemoryError as error:  # of a GPU, for which callers catch this class
        if advice in str(error):
            raise
        raise torch.OutOfMemoryError(f"{error} {advice}") from None
    except RuntimeError as error:
        if not any(words in str(error) for words in _OUT_OF_MEMORY_MESSAGES):
            raise
        raise InputError(f"there is not enough memory. {advice}") from None


@contextlib.contextmanager
def counting_weights(copies: int) -> Iterator[None]:
    """Stops a model from being built, once this many copies of its weights outgrow memory."""
    building_thread = threading.get_ident()
    size = 0

    def count(module: nn.Module, name: str, weights: Tensor) -> None:
        nonlocal size
        if threading.get_ident() == building_thread:
            size += copies * weights.nbytes
            require(size, "the model", SMALLER_MODEL)

    with nn.modules.module.register_module_parameter_registration_hook(count):
        yield


@contextlib.contextmanager
def counting_activations() -> Iterator[None]:
    """Stops a forward pass on the CPU, once what it keeps for the backward pass outgrows memory."""
    limit = available() / 2
    counted: set[int] = set()  # the addresses of storages, which several tensors may share
    size = 0

    def count(tensor: Tensor) -> Tensor:
        nonlocal size
        storage = tensor.untyped_storage()
        if tensor.is_cpu and storage.data_ptr() not in counted:
            counted.add(storage.data_ptr())
            size += storage.nbytes()
        if size > limit:
            require(math.inf, "a training step", SMALLER_MODEL)
        return tensor.detach()

    with torch.autograd.graph.saved_tensors_hooks(count, lambda tensor: tensor):
        yield
