"""The keys and values that a causal layer has seen, for decoding."""

from typing import NamedTuple

import torch
from torch import Tensor

from tppkernels.ops.attention.timeline import Timeline


class Slots(NamedTuple):
    """Right-padded events, with the slots along the second dimension."""

    k: Tensor  # [B, slots, heads, D]
    v: Tensor
    times: Tensor  # [B, slots] float64
    types: Tensor  # [B, slots] int32


class History(NamedTuple):
    slots: Slots
    lengths: Tensor  # [B]
    used: int  # no row is longer


class Cache:
    """What one causal layer has seen, so that it can go on from there.

    Pass it as `cache=` with each new stretch of events. The results are those of one pass over
    all of them. Rows may bring different numbers of events, through `lengths`. A layer with a
    `window` keeps only what it can still see. Each layer needs a cache of its own.

    Example:
        cache = tk.Cache()
        layer(x[:, :50], times[:, :50], types[:, :50], cache=cache)
        layer(x[:, 50:51], times[:, 50:51], types[:, 50:51], cache=cache)
    """

    def __init__(self) -> None:
        self.history: History | None = None
        self.owner: int | None = None  # the id of its layer

    def select(self, rows: Tensor) -> "Cache":
        """A new cache of these rows, which may repeat: for beam search, or several futures."""
        chosen = Cache()
        chosen.owner = self.owner
        if self.history is not None:
            slots, lengths, used = self.history
            chosen.history = History(Slots(*(x[rows] for x in slots)), lengths[rows], used)
        return chosen

    def __getstate__(self) -> dict[str, object]:
        """A copy may serve a copy of the layer."""
        return {"history": self.history, "owner": None}

    def extended(
        self, layer: object, k: Tensor, v: Tensor, new: Timeline, window: int | None
    ) -> History:
        """The history with new events after it. The cache changes only with `keep`."""
        types = torch.zeros_like(new.times, dtype=torch.int32) if new.types is None else new.types
        added = Slots(k.transpose(1, 2), v.transpose(1, 2), new.times, types)
        batch, count = new.times.shape
        counts = (
            torch.full((batch,), count, device=k.device) if new.lengths is None else new.lengths
        )
        if self.history is None:
            return History(added, counts, count)
        self._check(layer, self.history.slots.k, added.k)

        slots, lengths, used = self.history
        if used + count > slots.times.shape[1] or _may_be_saved(slots, added):
            if window is not None and used > window:
                slots, lengths, used = _last_events(self.history, window)
            spare = 0 if _may_be_saved(slots, added) else used
            slots = Slots(*(_with_room(x[:, :used], count + spare) for x in slots))
        rows = torch.arange(batch, device=k.device)[:, None]
        places = lengths[:, None] + torch.arange(count, device=k.device)
        for held, x in zip(slots, added, strict=True):
            held[rows, places] = x
        return History(slots, lengths + counts, used + count)

    def keep(self, layer: object, history: History) -> None:
        self.owner = id(layer)
        self.history = history

    def _check(self, layer: object, held: Tensor, added: Tensor) -> None:
        if self.owner is not None and self.owner != id(layer):
            raise ValueError("cache belongs to another layer: each needs a Cache of its own")
        if _describe(held) != _describe(added):
            raise ValueError(f"cache holds {_describe(held)}, but x gives {_describe(added)}")


def _describe(k: Tensor) -> str:
    batch, _, heads, dim = k.shape
    return f"{batch} rows of {heads} heads x {dim} channels, {k.dtype} on {k.device}"


def _may_be_saved(held: Slots, added: Slots) -> bool:
    """Whether the slots must not be written in place, as autograd or inference mode owns them."""
    if held.k.is_inference() and not torch.is_inference_mode_enabled():
        return True
    return held.k.requires_grad or added.k.requires_grad


def _with_room(x: Tensor, room: int) -> Tensor:
    return torch.cat([x, x.new_zeros(x.shape[0], room, *x.shape[2:])], 1)


def _last_events(history: History, window: int) -> History:
    """Each row's last `window - 1` events, after its first, from which GSM counts its time."""
    slots, lengths, _ = history
    rows = torch.arange(len(lengths), device=lengths.device)[:, None]
    slot = torch.arange(window, device=lengths.device)
    dropped = (lengths[:, None] - window).clamp(min=0)
    places = torch.where(slot > 0, slot + dropped, 0)
    return History(Slots(*(x[rows, places] for x in slots)), lengths.clamp(max=window), window)
