"""What a Timeline works out from its events once, and keeps for every later call.

A CUDA graph may read any of these tensors, so each is refreshed in place when the events change.
"""

from typing import Protocol

import torch
from torch import Tensor

from tppkernels.ops.runtime import backends
from tppkernels.ops.timeline import layout, layout_cpu, layout_triton, probe
from tppkernels.ops.timeline.layout import Events, Mask

OP = "timeline"


class Derived(Protocol):
    def refresh(self, events: Events) -> None:
        """Takes on new events of the same shapes, without waiting."""


class Padding:
    def __init__(self, events: Events) -> None:
        with torch.inference_mode(False):  # autograd saves it
            self.is_real = layout.is_real(events)

    def refresh(self, events: Events) -> None:
        self.is_real.copy_(layout.is_real(events))


class Ranges:
    """Of self-attention under a mask, from the CPU kernel or from plain PyTorch."""

    def __init__(self, events: Events, mask: Mask) -> None:
        self.mask = mask
        self.ranges, self.exact_reach = self._find(events)

    def refresh(self, events: Events) -> None:
        ranges, self.exact_reach = self._find(events)
        self.ranges.copy_(ranges)

    def _find(self, events: Events) -> tuple[Tensor, float | None]:
        if layout_cpu.can_take(events):
            return layout_cpu.find_ranges(events, None, None, self.mask)
        return layout.find_ranges(events, None, None, self.mask), None


class TritonLayout:
    """The ranges too, and from the same launch all else that a layer needs of the events."""

    exact_reach = None  # reading it would be a wait

    def __init__(self, events: Events, mask: Mask) -> None:
        self.mask = mask
        self.layout = layout_triton.lay_out(events, mask)
        self.ranges = self.layout.ranges

    def refresh(self, events: Events) -> None:
        layout_triton.write_layout(events, self.mask, self.layout)
        # So that a backward pass notices, as it would after one of PyTorch's own operators.
        torch.autograd.graph.increment_version(self.layout)


def ranges_of(events: Events, mask: Mask, backend: str | None) -> Ranges | TritonLayout:
    """`backend` is the one that the attention was asked for."""
    wants_triton = backend != "reference" and not layout_cpu.can_take(events)
    if wants_triton and events.times.numel() and backends.may_use_triton(OP, events.times.device):
        return TritonLayout(events, mask)
    return Ranges(events, mask)


backends.register(OP, ("triton",), probe.PROBE, dtypes=(torch.float32,))
