"""The one place where Triton kernels are launched, and the check of what they are given."""

import contextlib
from typing import Protocol

import torch
import triton
from torch import Tensor

from tppkernels.ops.runtime.native import view


class Compiled(Protocol):
    """What Triton gives back from a launch."""

    n_spills: int


def run(
    kernel: triton.JITFunction, count: int, device: torch.device, **arguments: object
) -> Compiled:
    with torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext():
        return kernel[(count,)](**arguments)


def dense(name: str, tensor: Tensor, like: Tensor, dtype: torch.dtype, *shape: int) -> Tensor:
    """Contiguous and checked, for a kernel that works out its own offsets."""
    tensor = tensor.contiguous()
    view(name, tensor, dtype, *shape, device=like.device.type)
    return tensor
