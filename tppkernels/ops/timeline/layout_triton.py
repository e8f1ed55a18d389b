"""Launches triton_kernel.py, which does in one launch what layout.py does in twenty or more."""

import math

import torch
from torch import Tensor

from tppkernels.ops.runtime import probes
from tppkernels.ops.timeline.layout import MAX_LENGTH, Events, Layout, Mask
from tppkernels.ops.triton_loops import hardware

EVENTS_PER_PROGRAM = 128


def lay_out(events: Events, mask: Mask) -> Layout:
    """As `layout.lay_out`. There must be at least one position."""
    with torch.inference_mode(False):  # autograd saves `is_real`
        result = _empty_layout(events.times, *events.times.shape)
    probes.poison_in_a_check([result.ranges, result.split_times, result.zero_types])
    write_layout(events, mask, result)
    return result


def write_layout(events: Events, mask: Mask, into: Layout) -> None:
    _launch(events, events.times, mask, into)


def split_times(events: Events, key_times: Tensor) -> Tensor:
    """[B, L, 2] float32, counted from the first of `key_times` [B, Lk], where Lk is not 0."""
    result = events.times.new_empty(*events.times.shape, 2, dtype=torch.float32)
    _launch(events, key_times, None, _empty_layout(result, 0, 0)._replace(split_times=result))
    return result


def _empty_layout(like: Tensor, batch: int, length: int) -> Layout:
    return Layout(
        ranges=like.new_empty(batch, length, 2, dtype=torch.int32),
        split_times=like.new_empty(batch, length, 2, dtype=torch.float32),
        is_real=like.new_empty(batch, length, 1, dtype=torch.bool),
        zero_types=like.new_empty(batch, length, dtype=torch.int32),
    )


def _launch(events: Events, key_times: Tensor, mask: Mask | None, into: Layout) -> None:
    """Without a `mask` it writes the split times alone. What it is not to touch is given as empty."""
    from tppkernels.ops.timeline import triton_kernel  # only now, as Triton is slow to import
    from tppkernels.ops.triton_loops import programs

    times, _, lengths, offsets = events
    batch, length = times.shape
    key_count = key_times.shape[1]
    sequences = 0 if offsets is None else len(offsets) - 1
    if key_count == 0 or (offsets is not None and key_count != length):
        raise ValueError(f"times {list(times.shape)} cannot count from {key_count} keys")

    def checked(name: str, tensor: Tensor | None, dtype: torch.dtype, *shape: int) -> Tensor:
        if tensor is None:
            return times.new_empty(0, dtype=dtype)
        return programs.dense(name, tensor, times, dtype, *shape)

    masked_shape = (0, 0) if mask is None else (batch, length)
    causal, window, max_lag = mask or Mask(causal=False)
    programs.run(
        triton_kernel.lay_out,
        batch * math.ceil(length / EVENTS_PER_PROGRAM),
        times.device,
        times=checked("times", times, torch.float64, batch, length),
        length=length,
        key_times=checked("key_times", key_times, torch.float64, batch, key_count),
        key_count=key_count,
        lengths=checked("lengths", lengths, torch.int64, batch),
        has_lengths=int(lengths is not None),  # the interpreter takes no bool
        offsets=checked("offsets", offsets, torch.int64, sequences + 1),
        sequences=sequences,
        sequence_rounds=sequences.bit_length(),
        split_times=checked("split_times", into.split_times, torch.float32, batch, length, 2),
        has_mask=int(mask is not None),
        causal=int(causal),
        window=MAX_LENGTH if window is None else window,
        max_lag=0.0 if max_lag is None else float(max_lag),
        lag_rounds=0 if max_lag is None else length.bit_length(),
        ranges=checked("ranges", into.ranges, torch.int32, *masked_shape, 2),
        is_real=checked("is_real", into.is_real, torch.bool, *masked_shape, 1),
        zero_types=checked("zero_types", into.zero_types, torch.int32, *masked_shape),
        BLOCK=EVENTS_PER_PROGRAM,
        **hardware.of(times.device).compiler_options(),
    )
