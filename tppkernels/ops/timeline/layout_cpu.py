"""Launches csrc/timeline, which does the work of layout.py in one pass."""

import torch
from torch import Tensor

from tppkernels.ops.runtime import native
from tppkernels.ops.timeline import layout
from tppkernels.ops.timeline.layout import Events, Mask, Scan, Summary


def can_take(events: Events) -> bool:
    return events.times.is_cpu and events.times.numel() > 0 and bool(native.runnable_isas())


def scan(events: Events, ordered: bool, was_float32: bool = False) -> Scan:
    if events.offsets is not None:
        layout.check_offsets(events.offsets, events.times.shape[1])
    times = torch.empty_like(events.times, memory_format=torch.contiguous_format)
    types = None if events.types is None else torch.empty_like(times, dtype=torch.int32)
    summary = native.cpu().scan_events(native.machine(), events, ordered, was_float32, times, types)
    return Scan(times, types, Summary(*summary))


def find_ranges(
    keys: Events, queries: Events | None, visible: Tensor | None, mask: Mask
) -> tuple[Tensor, float]:
    """The ranges and their reach, which is NaN if `visible` is wrong."""
    batch, size = (queries or keys).times.shape
    ranges = keys.times.new_empty(batch, size, 2, dtype=torch.int32)
    reach = native.cpu().find_ranges(native.machine(), keys, queries, visible, mask, ranges)
    return ranges, reach
