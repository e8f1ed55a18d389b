"""The one place where Triton kernels are launched, and the check of what they are given."""

import functools
from typing import Protocol

import torch
import triton
import triton.language as tl
from torch import Tensor

from tppkernels.ops.runtime.native import view


class Compiled(Protocol):
    """What Triton gives back from a launch."""

    n_spills: int


def run(
    kernel: triton.JITFunction, count: int, device: torch.device, **arguments: object
) -> Compiled:
    launch = kernel[(count,)]
    if device.type != "cuda" or device.index == torch.cuda.current_device():
        return launch(**arguments)
    with torch.cuda.device(device):
        return launch(**arguments)


@functools.lru_cache(maxsize=None, typed=True)
def constant(value: int | tl.dtype) -> tl.constexpr:
    """For a field of a tuple. Triton looks a kernel up sooner if it is given the same object again."""
    return tl.constexpr(value)


def dense(name: str, tensor: Tensor, like: Tensor, dtype: torch.dtype, *shape: int) -> Tensor:
    """Contiguous and checked, for a kernel that works out its own offsets."""
    tensor = tensor.contiguous()
    view(name, tensor, dtype, *shape, device=like.device.type)
    return tensor
