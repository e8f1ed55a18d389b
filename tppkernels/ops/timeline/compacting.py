"""Turns padding in any pattern into padding on the right, which is what the kernels know.

Keys are moved: each row's real events go to its front, in their order. Queries stay where they are,
and each takes the range of keys that was found for its event.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from tppkernels.ops.runtime import checks, modes
from tppkernels.ops.runtime.library import register_check
from tppkernels.ops.timeline import layout
from tppkernels.ops.timeline.layout import Events

# A float mask hides where it is at most this. It is -10,000, as bfloat16 rounds it.
HIDDEN = -9984.0


def is_hidden(mask: Tensor) -> Tensor:
    return mask if mask.dtype is torch.bool else mask <= HIDDEN


def is_soft(mask: Tensor) -> Tensor:
    """Where a float mask neither hides a key nor leaves it alone."""
    return (mask != 0) & ~is_hidden(mask)


def _padding_of_floats(mask: Tensor) -> Tensor:
    checks.refuse(
        "key_padding_mask", mask, is_soft(mask), "must be 0 at events and -inf at padding"
    )
    return is_hidden(mask)


_padding_of_floats_op = register_check(
    "padding_of_floats(Tensor mask) -> Tensor",
    _padding_of_floats,
    fake=lambda mask: torch.empty_like(mask, dtype=torch.bool),
    unchecked=is_hidden,
)


def checked_padding(mask: Tensor, events: Events) -> Tensor:
    """A new bool tensor [B, L], true where `mask` or the events' lengths say that there is padding."""
    batch, size = events.times.shape
    device = events.times.device
    checks.tensor("key_padding_mask", mask, "bool or floating-point", device, B=batch, L=size)
    is_padding = mask if mask.dtype is torch.bool else _padding_of_floats_op(mask.detach())
    if modes.is_eager(mask):  # compacting would hide their faults
        checks.lengths_fit("lengths", events.lengths, size)
        if events.offsets is not None:
            layout.check_offsets(events.offsets, size)
    if events.lengths is None:
        return is_padding.clone()
    return is_padding | ~checks.present(events.lengths, size)


def places_of(is_padding: Tensor) -> Tensor:
    """[B, L]: where each event goes. Padding has the place of the last event before it, or -1."""
    return (~is_padding).long().cumsum(1) - 1


def compacted(events: Events, is_padding: Tensor) -> tuple[Events, Tensor]:
    """The events without their padding, and the `order` [B, L] of the positions that they came from.

    The padding of a packed row becomes one more sequence at its end.
    """
    places = places_of(is_padding)
    lengths = (~is_padding).long().sum(1)
    position = torch.arange(places.shape[1], device=places.device).expand_as(places)
    padding_before = position - places - 1
    targets = torch.where(is_padding, lengths[:, None] + padding_before, places)
    order = torch.zeros_like(targets).scatter(1, targets, position)

    times = events.times.masked_fill(is_padding, 0).gather(1, order)
    types = events.types
    if types is not None:
        types = types.masked_fill(is_padding, 0).gather(1, order)
    if events.offsets is None:
        return Events(times, types, lengths), order
    events_before = pad(places[0] + 1, (1, 0))
    starts = events_before[events.offsets.clamp(0, places.shape[1])]
    return Events(times, types, offsets=torch.cat([starts, events.offsets[-1:]])), order


def take(values: Tensor, places: Tensor, dim: int) -> Tensor:
    """Each row's entries at its `places` [B, L] along `dim`. It copies whole vectors at a time."""
    batch, size = places.shape
    row_starts = size * torch.arange(batch, device=places.device)[:, None]
    by_event = values.transpose(1, dim)
    taken = by_event.flatten(0, 1).index_select(0, (places + row_starts).flatten())
    return taken.view(by_event.shape).transpose(1, dim)
