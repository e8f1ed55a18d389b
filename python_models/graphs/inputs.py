"""The tensors from which a CUDA graph reads its inputs."""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

ALIGNMENT = 16  # in bytes. Triton compiles another kernel for a pointer that has less


class StaticInputs:
    """Tensors on a GPU that lie in one block of memory, so that one copy fills them all."""

    def __init__(self, like: Sequence[Tensor], device: torch.device) -> None:
        sizes = [math.ceil(x.nbytes / ALIGNMENT) * ALIGNMENT for x in like]
        *self._starts, size = itertools.accumulate(sizes, initial=0)
        self.block = torch.empty(size, dtype=torch.uint8, device=device)
        self.tensors = self._views(self.block, like)

    def _views(self, block: Tensor, like: Sequence[Tensor]) -> list[Tensor]:
        return [
            block[start : start + x.nbytes].view(x.dtype).view(x.shape)
            for start, x in zip(self._starts, like, strict=True)
        ]

    def fill(self, on_host: Sequence[Tensor]) -> None:
        """It does not wait for the GPU."""
        packed = torch.zeros(len(self.block), dtype=torch.uint8, device="cpu")
        for view, values in zip(self._views(packed, on_host), on_host, strict=True):
            view.copy_(values)
        self.block.copy_(packed.pin_memory(), non_blocking=True)
