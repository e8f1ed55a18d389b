"""The keys and values that a causal layer has seen, for decoding."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from tppkernels.ops.runtime import checks, modes
from tppkernels.ops.timeline.timeline import Timeline


class Slots(NamedTuple):
    """Right-padded events, with the slots along the second dimension."""

    k: Tensor  # [B, slots, heads, D]
    v: Tensor
    times: Tensor  # [B, slots] float64
    types: Tensor  # [B, slots] int32


class History(NamedTuple):
    slots: Slots
    lengths: Tensor  # [B]
    used: int  # how many slots are in use: no row is longer
    dropped: Tensor | None = None  # [B]: how many events a window has let go

    def events_so_far(self) -> Tensor:
        return self.lengths if self.dropped is None else self.lengths + self.dropped

    def used_slots(self) -> Slots:
        return Slots(*(x[:, : self.used] for x in self.slots))


class Cache:
    """What one causal layer has seen, so that it can go on from there.

    Pass it as `cache=` with each new stretch of events. The results are those of one pass over
    all of them. Rows may bring different numbers of events, through `lengths`. A layer with a
    `window` keeps only what it can still see. Each layer needs a cache of its own.

    Decode under `torch.no_grad()`: with gradients on, each step copies the cache. With
    `store=False`, a layer answers as if the events were added, and leaves the cache as it was.

    Examples:
        >>> layer = tk.HawkesAttention(8, num_heads=2, num_types=3)
        >>> x, times = torch.randn(1, 4, 8), torch.tensor([[0.0, 1.0, 1.5, 4.0]])
        >>> types = torch.tensor([[0, 2, 1, 0]])
        >>> cache = tk.Cache()
        >>> with torch.no_grad():
        ...     first = layer(x[:, :3], times[:, :3], types[:, :3], cache=cache)
        ...     last = layer(x[:, 3:], times[:, 3:], types[:, 3:], cache=cache)
        >>> torch.allclose(last, layer(x, times, types)[:, 3:], atol=1e-3)
        True
    """

    # What quick_step.py keeps from one step to the next. Neither is saved.
    step_rule: object = None
    stepper: object = None

    def __init__(self) -> None:
        self.history: History | None = None
        self.owner: nn.Module | None = None

    def select(self, rows: Tensor) -> "Cache":
        """A new cache of some rows, for beam search or for several futures of one history.

        Args:
            rows: `[n]` integers, indices into the batch. They may repeat.

        Returns:
            A cache of n rows, for the same layer. This one stays as it is.

        Raises:
            TypeError: if `rows` is not an integer tensor.
            ValueError: if it has the wrong shape, or a row is out of range.

        Examples:
            One history goes on in three ways:

            >>> layer, cache = tk.LagBiasAttention(8, num_heads=2), tk.Cache()
            >>> out = layer(torch.randn(1, 2, 8), torch.tensor([[0.0, 1.0]]), cache=cache)
            >>> futures = cache.select(torch.tensor([0, 0, 0]))
            >>> new_times = torch.tensor([[1.5], [2.0], [9.0]])
            >>> layer(torch.randn(3, 1, 8), new_times, cache=futures).shape
            torch.Size([3, 1, 8])
        """
        checks.tensor("rows", rows, "integer", None, n=None)
        chosen = Cache()
        chosen.owner = self.owner
        chosen.step_rule = self.step_rule
        if self.history is not None:
            slots, lengths, used, dropped = self.history
            last = len(lengths) - 1
            checks.within("rows", rows, 0, last, f"must be between 0 and {last}")
            rows = rows.long()
            dropped = None if dropped is None else dropped[rows]
            chosen.history = History(Slots(*(x[rows] for x in slots)), lengths[rows], used, dropped)
        return chosen

    def __copy__(self) -> "Cache":
        """Two caches must not share their spare slots."""
        count = 0 if self.history is None else len(self.history.lengths)
        return self.select(torch.arange(count))

    def __getstate__(self) -> dict[str, object]:
        """A deep or pickled copy forgets the layer, so that a copy of the layer can use it."""
        return {"history": self.history, "owner": None}


def extended(
    history: History | None, k: Tensor, v: Tensor, new: Timeline, window: int | None
) -> History:
    """The history with new events after it. They may fill the old one's spare slots."""
    types = torch.zeros_like(new.times, dtype=torch.int32) if new.types is None else new.types
    added = Slots(
        new.compacted(k.transpose(1, 2)), new.compacted(v.transpose(1, 2)), new.times, types
    )
    batch, count = new.times.shape
    counts = torch.full((batch,), count, device=k.device) if new.lengths is None else new.lengths
    if history is None:
        return History(added, counts, count)
    held = history.slots.k
    if not _are_alike(held, added.k):
        raise ValueError(f"cache holds {_describe(held)}, but x gives {_describe(added.k)}")

    history = with_room(history, count, window)
    rows = torch.arange(batch, device=k.device)[:, None]
    places = history.lengths[:, None] + torch.arange(count, device=k.device)
    for slots, x in zip(history.slots, added, strict=True):
        slots[rows, places] = x
    return history._replace(lengths=history.lengths + counts, used=history.used + count)


def _are_alike(a: Tensor, b: Tensor) -> bool:
    has_same_sizes = a.shape[0] == b.shape[0] and a.shape[2:] == b.shape[2:]
    return has_same_sizes and a.dtype == b.dtype and a.device == b.device


def _describe(k: Tensor) -> str:
    batch, _, heads, dim = k.shape
    return f"{batch} rows of {heads} heads x {dim} channels, {k.dtype} on {k.device}"


def _may_write(slots: Tensor) -> bool:
    """Whether the slots may be changed in place.

    They may not where autograd may save them, nor outside inference mode if they were made in it.
    """
    if torch.is_grad_enabled() or modes.is_traced():
        return False
    return torch.is_inference_mode_enabled() or not slots.is_inference()


def with_room(history: History, count: int, window: int | None) -> History:
    """With slots that `count` more events may be written to. A copy gets spare ones, if it can."""
    held = history.slots.k
    if _may_write(held) and history.used + count < held.shape[1]:
        return history
    if window is not None and history.used > window:
        history = _last_events(history, window)
    slots, lengths, used, dropped = history
    if modes.is_eager(lengths) and len(lengths):
        used = int(lengths.max())
    spare = used if _may_write(slots.k) else 0

    def lengthened(x: Tensor) -> Tensor:
        empty_slots = x.new_zeros(x.shape[0], count + spare, *x.shape[2:])
        return torch.cat([x[:, :used], empty_slots], 1)

    return History(Slots(*(lengthened(x) for x in slots)), lengths, used, dropped)


def _last_events(history: History, window: int) -> History:
    """Each row's last `window - 1` events, after its first, from which GSM counts its time."""
    slots, lengths, _, _ = history
    rows = torch.arange(lengths.shape[0], device=lengths.device)[:, None]
    slot = torch.arange(window, device=lengths.device)
    dropped = (lengths[:, None] - window).clamp(min=0)
    places = torch.where(slot > 0, slot + dropped, 0)
    kept = Slots(*(x[rows, places] for x in slots))
    kept_lengths = lengths.clamp(max=window)
    return History(kept, kept_lengths, window, history.events_so_far() - kept_lengths)


def check_order(history: History, new: Timeline) -> None:
    """Raises if a row's new events start before its last one."""
    if history.used == 0 or new.times.shape[1] == 0:
        return
    lengths = history.lengths[:, None]
    last = history.slots.times.gather(1, (lengths - 1).clamp(min=0))
    is_early = ((new.times < last) & (lengths > 0)).float()
    is_early = new.zero_given_padding(new.as_given(is_early)[..., None])[..., 0] > 0
    rule = "must not be before the last event in the cache"
    checks.refuse("times", new.as_given(new.times), is_early, rule)
