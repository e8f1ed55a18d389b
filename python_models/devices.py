"""Helpers that act differently on a GPU, mostly so that the host need not wait for it."""

import torch
from torch import Tensor

from tppkernels.ops.runtime import deferred, modes


def is_gpu(device: torch.device) -> bool:
    return device.type not in ("cpu", "meta")


def send(values: Tensor, device: torch.device) -> Tensor:
    """`values.to(device)`. From the host to a GPU, the copy is queued and not waited for."""
    if values.is_cpu and is_gpu(device):
        if deferred.is_capturing(device):  # a replay would read pinned memory that has been freed
            raise RuntimeError("a copy from the host cannot be captured in a CUDA graph")
        return values.contiguous().pin_memory().to(device, non_blocking=True)
    return values.to(device)


@modes.cached_when_eager
def constant(values: tuple[float, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """A vector that is copied to its device once. It is shared, so do not write to it."""
    return torch.tensor(values, dtype=dtype, device=device)


def may_have_any(mask: Tensor) -> bool:
    """For skipping work. On a GPU it is always true, as asking costs more than the work."""
    return not mask.is_cpu or bool(mask.any())


def sum_where(mask: Tensor, values: Tensor) -> Tensor:
    """`values[mask].sum()`, where a GPU need not tell the host how many values that is."""
    if mask.is_cpu:
        return values[mask].sum()
    return torch.where(mask, values, 0).sum()


def running_total(gaps: Tensor) -> Tensor:
    """Along the last dimension. A GPU sums in parallel, so after a gap of 0 its total may fall."""
    totals = gaps.cumsum(-1)
    return totals if gaps.is_cpu else totals.cummax(-1).values


def seed(value: int, device: torch.device) -> None:
    """Seeds the CPU and `device`. `torch.manual_seed` would seed every other GPU too."""
    torch.default_generator.manual_seed(value)
    if device.type == "cuda":
        with torch.cuda.device(device):
            torch.cuda.manual_seed(value)
