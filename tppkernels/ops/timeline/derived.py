"""What a Timeline works out from its events once, and keeps for every later call.

A CUDA graph may read any of these tensors, so each is refreshed in place when the events change.
"""

from collections.abc import Callable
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
    """Of self-attention under a mask. `find` also gives their reach, if that takes no wait."""

    def __init__(
        self,
        events: Events,
        mask: Mask,
        find: Callable[[Events, Mask], tuple[Tensor, float | None]],
    ) -> None:
        self.mask = mask
        self.find = find
        self.ranges, self.exact_reach = find(events, mask)

    def refresh(self, events: Events) -> None:
        ranges, self.exact_reach = self.find(events, self.mask)
        self.ranges.copy_(ranges)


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
    if layout_cpu.can_take(events):
        return Ranges(events, mask, _find_on_cpu)
    wants_triton = backend != "reference" and events.times.numel() > 0
    if wants_triton and backends.may_use(OP, "triton", events.times.device):
        return TritonLayout(events, mask)
    return Ranges(events, mask, _find_in_pytorch)


def _find_on_cpu(events: Events, mask: Mask) -> tuple[Tensor, float]:
    return layout_cpu.find_ranges(events, None, None, mask)


def _find_in_pytorch(events: Events, mask: Mask) -> tuple[Tensor, None]:
    return layout.find_ranges(events, None, None, mask), None


backends.register(OP, ("triton",), probe.PROBE, dtypes=(torch.float32,))
