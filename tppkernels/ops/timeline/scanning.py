"""Checks the arguments of a `Timeline`: first their shapes, and then, in one scan, their values."""

import math

import torch
from torch import Tensor

from tppkernels.ops.runtime import checks, native
from tppkernels.ops.runtime.library import register_check
from tppkernels.ops.timeline import layout, layout_cpu
from tppkernels.ops.timeline.layout import Events, Scan

MAX_LENGTH = 2**30 - 1


def checked_events(
    prefix: str,
    times: Tensor,
    types: Tensor | None,
    lengths: Tensor | None,
    offsets: Tensor | None,
) -> Events:
    """Checks shapes, dtypes and devices, and converts to what `layout` takes."""
    batch, size = checks.tensor(prefix + "times", times, "real", None, B=None, L=None).shape
    device = times.device
    if size > MAX_LENGTH:
        raise ValueError(f"{prefix}times may have {MAX_LENGTH} events in a row, got {size}")
    if types is not None:
        checks.tensor(prefix + "types", types, "integer", device, B=batch, L=size)
        types = native.dense_rows(types, torch.int64)
    if lengths is not None:
        checks.tensor(prefix + "lengths", lengths, "integer", device, B=batch)
        lengths = _int64_copy(lengths)
    if offsets is not None:
        checks.tensor("offsets", offsets, "integer", device, **{"S + 1": None})
        if offsets.shape[0] == 0:
            raise ValueError("offsets must start at 0, but is empty")
        if batch != 1:
            raise ValueError(f"offsets needs one row of packed sequences, but B is {batch}")
        if lengths is not None:
            raise ValueError("offsets and lengths exclude each other: packing has no padding")
        offsets = _int64_copy(offsets)
    return Events(native.dense_rows(times, torch.float64), types, lengths, offsets)


def _int64_copy(counts: Tensor) -> Tensor:
    return counts.to(torch.int64, copy=True, memory_format=torch.contiguous_format)


def scan(events: Events, prefix: str, ordered: bool) -> Scan:
    """As `layout.scan`, but it raises for a wrong value. `prefix` starts the arguments' names."""
    scanner = layout_cpu.scan if layout_cpu.can_take(events) else layout.scan
    result = scanner(events, ordered)
    if math.isnan(result.summary.span):
        layout.refuse(events, prefix)
    return result


def _scan_tensors(
    times: Tensor,
    types: Tensor | None,
    lengths: Tensor | None,
    offsets: Tensor | None,
    prefix: str,
    ordered: bool,
) -> tuple[Tensor, Tensor]:
    """The types are 0 if there are none, as an op cannot leave a result out."""
    events = checked_events(prefix, times, types, lengths, offsets)
    times, types, _ = scan(events, prefix, ordered)
    if types is None:
        types = torch.zeros_like(times, dtype=torch.int32)
    return times, types


def _scan_fake(times: Tensor, *_: object) -> tuple[Tensor, Tensor]:
    shape = times.shape
    return times.new_empty(shape, dtype=torch.float64), times.new_empty(shape, dtype=torch.int32)


# `scan` as a registered op, which a tracer can record. It gives the times and the types.
scan_op = register_check(
    "scan_events(Tensor times, Tensor? types, Tensor? lengths, Tensor? offsets, str prefix, "
    "bool ordered) -> (Tensor, Tensor)",
    _scan_tensors,
    _scan_fake,
)
