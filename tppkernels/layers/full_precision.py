"""Buffers that survive `.half()`."""

from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor, nn


def buffer_dtype() -> torch.dtype:
    return torch.promote_types(torch.get_default_dtype(), torch.float32)


class FullPrecisionBuffers(nn.Module):
    """A module whose own buffers stay at least float32, as half precision cannot hold them."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        before = dict(self.named_buffers(recurse=False))
        super()._apply(fn, recurse)
        for name, buffer in before.items():
            converted = self.get_buffer(name)
            if converted.element_size() < 4:
                setattr(self, name, buffer.to(converted.device, torch.float32))
        return self
