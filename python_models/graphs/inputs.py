"""What a CUDA graph reads: the tensors that hold its inputs, and bounds on their events."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from tppkernels.ops.timeline.layout import Summary

ALIGNMENT = 16  # in bytes. Triton compiles another kernel for a pointer that has less


def bounds_for(longest_span: float, largest_type: int) -> Summary:
    """Of a whole data set, so that a graph's table of phi reaches far enough for every batch."""
    span = longest_span * (1 + 1e-6)  # a GPU may round a lag upwards
    return Summary(span, longest_gap=span, largest_type=largest_type)


class StaticInputs:
    """Tensors on a GPU that lie in one block of memory, so that one copy fills them all."""

    def __init__(self, like: Sequence[Tensor], device: torch.device) -> None:
        sizes = [math.ceil(x.nbytes / ALIGNMENT) * ALIGNMENT for x in like]
        *self._starts, size = itertools.accumulate(sizes, initial=0)
        self.block = torch.empty(size, dtype=torch.uint8, device=device)
        self.tensors = [
            self.block[start : start + x.nbytes].view(x.dtype).view(x.shape)
            for start, x in zip(self._starts, like, strict=True)
        ]

    def fill(self, on_host: Sequence[Tensor]) -> None:
        """It does not wait for the GPU."""
        packed = torch.zeros(len(self.block), dtype=torch.uint8, device="cpu").pin_memory()
        as_bytes = packed.numpy()  # whose slices cost a fraction of a tensor's
        for start, values in zip(self._starts, on_host, strict=True):
            as_bytes[start : start + values.nbytes] = values.numpy().ravel().view(np.uint8)
        self.block.copy_(packed, non_blocking=True)
