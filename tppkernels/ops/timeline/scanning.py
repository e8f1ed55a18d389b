"""Checks the arguments of a `Timeline`: first their shapes, and then, in one scan, their values."""

import math

import torch
from torch import Tensor

from tppkernels.ops.runtime import checks, native
from tppkernels.ops.runtime.library import register_check
from tppkernels.ops.timeline import layout, layout_cpu, resolution
from tppkernels.ops.timeline.layout import MAX_LENGTH, Events, Scan


def checked_events(
    prefix: str,
    times: Tensor,
    types: Tensor | None,
    lengths: Tensor | None,
    offsets: Tensor | None,
) -> Events:
    """Checks shapes, dtypes and devices. All but the times are converted to what `layout` takes."""
    batch, size = checks.tensor(prefix + "times", times, "real", None, B=None, L=None).shape
    device = times.device
    if size > MAX_LENGTH:
        raise ValueError(f"{prefix}times may have {MAX_LENGTH} events in a row, got {size}")
    if types is not None:
        checks.not_a_mask(prefix + "types", types)
        checks.tensor(prefix + "types", types, "integer", device, B=batch, L=size)
        types = native.dense_rows(types, torch.int64)
    if lengths is not None:
        checks.not_a_mask(prefix + "lengths", lengths)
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
    return Events(times, types, lengths, offsets)


def _int64_copy(counts: Tensor) -> Tensor:
    return counts.to(torch.int64, copy=True, memory_format=torch.contiguous_format)


def scan(events: Events, prefix: str, ordered: bool, order: Tensor | None) -> Scan:
    """As `layout.scan`, but it raises for a wrong value. See `layout.refuse`."""
    given_dtype = events.times.dtype
    events = Events(native.dense_rows(events.times, torch.float64), *events[1:])
    scanner = layout_cpu.scan if layout_cpu.can_take(events) else layout.scan
    result = scanner(events, ordered, given_dtype is torch.float32)
    if math.isnan(result.summary.span):
        layout.refuse(events, prefix, order)
    resolution.warn_if_coarse(prefix + "times", given_dtype, result.summary.coarse_share)
    return result


def _scan_tensors(
    times: Tensor,
    types: Tensor | None,
    lengths: Tensor | None,
    offsets: Tensor | None,
    prefix: str,
    ordered: bool,
    order: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """The types are 0 if there are none, as an op cannot leave a result out."""
    events = checked_events(prefix, times, types, lengths, offsets)
    times, types, _ = scan(events, prefix, ordered, order)
    if types is None:
        types = torch.zeros_like(times, dtype=torch.int32)
    return times, types


def _scan_fake(times: Tensor, *_: object) -> tuple[Tensor, Tensor]:
    shape = times.shape
    return times.new_empty(shape, dtype=torch.float64), times.new_empty(shape, dtype=torch.int32)


def _scan_unchecked(
    times: Tensor, types: Tensor | None, lengths: Tensor | None, *_: object
) -> tuple[Tensor, Tensor]:
    types = torch.zeros_like(times, dtype=torch.int64) if types is None else types
    return checks.zero_padding(times.double(), lengths), checks.zero_padding(types, lengths).int()


# `scan` as a registered op, which a tracer can record. It gives the times and the types.
scan_op = register_check(
    "scan_events(Tensor times, Tensor? types, Tensor? lengths, Tensor? offsets, str prefix, "
    "bool ordered, Tensor? order=None) -> (Tensor, Tensor)",
    _scan_tensors,
    _scan_fake,
    _scan_unchecked,
)


def longest_wait(next_times: Tensor, times: Tensor, given_dtype: torch.dtype) -> float:
    """From an event to its query. It raises for a wrong value. Padding must be 0 in both."""
    waits = next_times - times
    is_wrong = ~(next_times.isfinite() & (waits >= 0))
    longest = float(torch.where(is_wrong.any(), math.nan, layout.largest(waits)))
    if math.isnan(longest):
        rule = "must be finite, and not before `times` (give a last event its own time)"
        checks.refuse("next_times", next_times, is_wrong, rule)
    resolution.warn_if_coarse("next_times", given_dtype)
    return longest


def _check_next_times(next_times: Tensor, times: Tensor, given_dtype: torch.dtype) -> Tensor:
    longest_wait(next_times, times, given_dtype)
    return times.new_ones(())


# Returns 1 to be multiplied in, since a compiled graph drops an op whose result is unused.
check_next_times_op = register_check(
    "audit_next_times(Tensor next_times, Tensor times, ScalarType given_dtype) -> Tensor",
    _check_next_times,
    fake=lambda next_times, times, given_dtype: times.new_empty(()),
    unchecked=lambda next_times, times, given_dtype: times.new_ones(()),
)
