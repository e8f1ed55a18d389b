"""The times and types of a batch, checked once for every attention that uses them."""

import functools
import math
import sys
from collections.abc import Callable, Iterable
from typing import TypeVar

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from tppkernels.ops.runtime import checks, deferred, modes
from tppkernels.ops.timeline import compacting, derived, jagged, layout, padding, scanning
from tppkernels.ops.timeline.derived import Derived, Padding, TritonLayout
from tppkernels.ops.timeline.layout import Events, Layout, Mask, Summary

Kept = TypeVar("Kept", bound=Derived)
_OPTIONAL_TENSORS = ("next_times", "key_padding_mask", "order")  # beside those of `Events`


class Timeline:
    """The events of a batch, checked and laid out once.

    Pass it to any attention or layer in place of `times`, and leave out the other arguments that it
    was given. It keeps copies, so later changes to the tensors do not reach it. On a GPU, building
    it waits for the device, and the layers that share it do not.

    Args:
        times: `[B, L]`, not decreasing along a sequence. If it is jagged, so are the others, and
            the sequences are packed.
        types: `[B, L]` integers from 0, or None for one type.
        lengths: `[B]`, for right-padded sequences.
        offsets: `[S + 1]`, for `S` sequences packed end to end with `B = 1`: their starts, and
            then `L`. It excludes `lengths`.
        key_padding_mask: `[B, L]`, True or `-inf` at padding, in any pattern. The Timeline then
            holds each row's real events at its front.
        next_times: `[B, L]`, when each event's query is asked. None is before its own event.

    Raises:
        ValueError: for a wrong shape or value. It names the argument, and the place of a bad value.
        TypeError: for an argument of the wrong type or dtype.

    Examples:
        >>> times = torch.tensor([[0.0, 1.0, 2.5], [0.0, 4.0, torch.nan]])
        >>> timeline = tk.Timeline(times, lengths=torch.tensor([3, 2]))
        >>> timeline
        Timeline(times=[2, 3], lengths=[2])
        >>> x = torch.randn(2, 3, 8)
        >>> for layer in [tk.HawkesAttention(8, 2, 1), tk.LagBiasAttention(8, 2)]:
        ...     x = x + layer(x, timeline)
        >>> x.shape
        torch.Size([2, 3, 8])
    """

    prefix = ""  # of the arguments' names, in errors
    is_ordered = True
    padding_attends = False  # whether a masked query still sees keys, as in nn.MultiheadAttention

    times: Tensor  # [B, L] float64, with 0 in the padding
    types: Tensor | None  # [B, L] int32, with 0 in the padding
    lengths: Tensor | None
    offsets: Tensor | None
    next_times: Tensor | None = None  # like `times`
    # With a mask, all of the above are compacted: see compacting.py.
    key_padding_mask: Tensor | None = None  # [B, L] bool
    order: Tensor | None = None  # [B, L]: the position that each event was given at
    summary: Summary | None  # None where a tracer hid the values
    _derived: dict[Mask | type[Padding], Derived]  # each mask has the ranges of self-attention
    _type_limit: float = math.inf  # the fewest types of any lag kernel in a CUDA graph
    _is_unchecked = False  # see `unchecked_timeline`

    def __init__(
        self,
        times: Tensor,
        types: Tensor | None = None,
        lengths: Tensor | None = None,
        offsets: Tensor | None = None,
        *,
        key_padding_mask: Tensor | None = None,
        next_times: Tensor | None = None,
    ) -> None:
        if jagged.is_jagged(times):
            rows = jagged.Rows.of("times", times, may_pack=True)
            lengths, offsets = rows.lengths_and_offsets(
                times, lengths=lengths, offsets=offsets, key_padding_mask=key_padding_mask
            )
            times = rows.dense("times", times)
            types = rows.dense("types", types)
            next_times = rows.dense("next_times", next_times)
        events = scanning.checked_events(self.prefix, times, types, lengths, offsets)
        if key_padding_mask is not None:
            self.key_padding_mask = compacting.checked_padding(key_padding_mask, events)
            events, self.order = compacting.compacted(events, self.key_padding_mask)
        self._scan(events)
        self._derived = {}
        if next_times is not None:
            self._set_next_times(next_times)

    def _scan(self, events: Events) -> None:
        times = events.times
        self.lengths = events.lengths
        self.offsets = events.offsets
        if modes.is_eager(times) and not times.requires_grad:
            scan = scanning.scan(events, self.prefix, self.is_ordered, self.order)
            self.times, self.types, self.summary = scan
            return
        self.times, clean_types = scanning.scan_op(
            times.detach(), *events[1:], self.prefix, self.is_ordered, self.order
        )
        self.types = None if events.types is None else clean_types
        self.summary = None
        if times.requires_grad or modes.is_transformed():
            # Adds 0, through which gradients and tangents reach the given times.
            tracked = checks.zero_padding(times.double(), events.lengths)
            self.times = self.times + (tracked - tracked.detach())

    def _set_next_times(self, given: Tensor) -> None:
        batch, size = self.times.shape
        checks.tensor("next_times", given, "real", self.times.device, B=batch, L=size)
        next_times = self._zero_at_given_padding(given.to(torch.float64, copy=True))
        own_times = self._zero_at_given_padding(self.as_given(self.times.detach()))
        checked = next_times.detach(), own_times, given.dtype
        if self.summary is not None and modes.is_eager(given):
            self.summary = self.summary._replace(longest_wait=scanning.longest_wait(*checked))
        else:
            self.summary = None
            next_times = next_times * scanning.check_next_times_op(*checked)
        self.next_times = self.compacted(next_times).contiguous()

    def _zero_at_given_padding(self, values: Tensor) -> Tensor:
        """Of one number for each event, [B, L]."""
        return self.zero_given_padding(values[..., None])[..., 0]

    @property
    def events(self) -> Events:
        return Events(self.times, self.types, self.lengths, self.offsets)

    @property
    def asked_times(self) -> Tensor:
        """[B, L]: when each event's query is asked."""
        return self.times if self.next_times is None else self.next_times

    def places(self) -> Tensor:
        """[B, L]: for each position as it was given, where its event lies in this Timeline."""
        if self.key_padding_mask is not None:
            return compacting.places_of(self.key_padding_mask)
        return torch.arange(self.times.shape[1], device=self.times.device).expand_as(self.times)

    def positions(self) -> Tensor:
        """[B, L], in the given order: how many real events of its sequence come before each."""
        places = self.places()
        if self.offsets is not None:
            start, _ = layout.sequence_bounds(self.events)
            places = places - self.as_given(start)
        return places.clamp(min=0)

    def compacted(self, values: Tensor, dim: int = 1) -> Tensor:
        """From the given order of the events, along `dim`, to this Timeline's."""
        return values if self.order is None else compacting.take(values, self.order, dim)

    def as_given(self, values: Tensor) -> Tensor:
        """The reverse, along dimension 1. Masked positions get the values of a neighbour."""
        if self.order is None:
            return values
        return compacting.take(values, self.places().clamp(min=0), dim=1)

    def ranges_as_given(self, ranges: Tensor, causal: bool) -> Tensor:
        """For queries in the given order, from the ranges of this Timeline's events."""
        is_blind = self.key_padding_mask
        if is_blind is None:
            return ranges
        if self.padding_attends:
            if not causal:
                return self.as_given(ranges)
            is_blind = self.places() < 0
        return self.as_given(ranges).masked_fill(is_blind[..., None], 0)

    def as_queries(self) -> "Timeline":
        """Its events in the given order, each at the time when its query is asked."""
        if self.order is None and self.next_times is None:
            return self
        times = self.as_given(self.asked_times)
        types = None if self.types is None else self.as_given(self.types)
        if self.order is None:
            queries = _assemble(Events(times, types, self.lengths, self.offsets))
        else:
            queries = _assemble(Events(times, types), key_padding_mask=self.key_padding_mask)
        if not torch.compiler.is_compiling():
            queries.summary = self.summary
        return queries

    def zero_given_padding(self, values: Tensor) -> Tensor:
        """As `zero_padding`, for values in the given order."""
        if self.key_padding_mask is None:
            return self.zero_padding(values)
        return torch.where(self.key_padding_mask[..., None], 0, values)

    def zero_padding(self, values: Tensor) -> Tensor:
        """`values` [B, L, C] with 0 in the padding, whatever was there."""
        if self.lengths is None:
            return values
        if modes.is_watched():
            return checks.zero_padding(values, self.lengths)
        kept = None if values.is_cpu else self.triton_layout()
        return padding.zeroed(values, (kept or self._derive(Padding, Padding)).is_real)

    def ranges_for(self, mask: Mask, backend: str | None = None) -> tuple[Tensor, float]:
        """`layout.find_ranges` for self-attention, and a bound on the reach. It never waits.

        `backend` is the one that the attention was asked for.
        """
        assert self.summary is not None
        found = self._derive(mask, derived.ranges_of, mask, backend)
        reach = found.exact_reach if self.next_times is None else None
        return found.ranges, self.summary.reach(mask) if reach is None else reach

    def triton_layout(self) -> Layout | None:
        """One that `ranges_for` has left. Only its ranges depend on the mask that it was for."""
        for kept in self._derived.values():
            if isinstance(kept, TritonLayout):
                return kept.layout
        return None

    def _derive(
        self, key: Mask | type[Padding], make: Callable[..., Kept], *options: object
    ) -> Kept:
        """`make(events, *options)`, unless that is kept under `key`."""
        kept = self._derived.get(key)
        if kept is None:
            kept = make(self.events, *options)
            if not self._is_capturing():
                self._derived[key] = kept
        return kept  # type: ignore[return-value]  # each key has one kind

    def _is_capturing(self) -> bool:
        """Cache nothing while a CUDA graph is captured: results are empty until a replay."""
        if self._is_unchecked:  # it ends with the capture, and so does what it caches
            return False
        return not self.times.is_cpu and deferred.is_capturing(self.times.device)

    @functools.cached_property
    def _reach_limits(self) -> dict[Mask, float]:
        """The longest lag that captured CUDA graphs can handle, under each mask that they use."""
        return {}

    def limit_reach(self, mask: Mask, limit: float) -> None:
        """If a CUDA graph is being captured, `copy_` will refuse lags past `limit` under `mask`."""
        if self._is_capturing():
            self._reach_limits[mask] = min(limit, self._reach_limits.get(mask, math.inf))

    def copy_(self, other: "Timeline") -> "Timeline":
        """Takes on the events of `other` in place, so that a CUDA graph's next replay sees them.

        It does not wait for a GPU that it writes to. Do not call it between a forward pass and its
        backward pass.

        Args:
            other: a `Timeline` with the same shapes, on any device.

        Returns:
            This Timeline.

        Raises:
            ValueError: if the shapes differ, or if a call that was captured on this Timeline could
                not handle the events: its table ends too early, or it has too few types. Nothing
                is changed then.
            TypeError: if `other` is not a `Timeline`.

        Examples:
            >>> timeline = tk.Timeline(torch.tensor([[0.0, 1.0]]))
            >>> next_batch = tk.Timeline(torch.tensor([[3.0, 5.0]]))
            >>> timeline.copy_(next_batch).times.tolist()  # and then graph.replay()
            [[3.0, 5.0]]
        """
        self._check_copy(other)
        is_to_gpu = not self.times.is_cpu
        if is_to_gpu and other.times.is_cpu:
            other = other.pin_memory()
        with torch.inference_mode():  # in which tensors of either mode can be written
            for name, source in _tensors_by_name(other).items():
                getattr(self, name).copy_(source, non_blocking=is_to_gpu)
            self.summary = other.summary
            for kept in self._derived.values():
                kept.refresh(self.events)
        return self

    def _check_copy(self, other: "Timeline") -> None:
        if not isinstance(other, Timeline):
            raise TypeError(f"other must be a Timeline, got {type(other).__name__}")
        if _shapes(other) != _shapes(self):
            raise ValueError(f"other must have the shapes of {self}, got {other}")
        if self.summary is None or other.summary is None:
            raise ValueError(
                "copy_ takes no Timeline that was traced, or whose times need a gradient"
            )
        if self._is_capturing():
            raise ValueError("copy_ cannot be captured in a CUDA graph: call it between replays")
        self._check_captured_limits(other.summary)

    def _check_captured_limits(self, summary: Summary) -> None:
        """Refuses events with more types or longer lags than the captured calls can handle."""
        if summary.largest_type >= self._type_limit:
            raise ValueError(
                f"other has the type {summary.largest_type:.0f}, but a lag kernel that was "
                f"captured on this Timeline has {self._type_limit} types"
            )
        for mask, limit in self._reach_limits.items():
            if (reach := summary.reach(mask)) > limit:
                raise ValueError(
                    f"other may have lags up to {reach:g}, but a call that was captured on this "
                    f"Timeline serves lags up to {limit:g}. Capture it on events that reach as far"
                )

    def to(self, device: torch.device | str | int, non_blocking: bool = False) -> "Timeline":
        """The same events on another device. They are not checked again.

        Args:
            device: where to put them.
            non_blocking: as in `Tensor.to`: whether to return without waiting for the copy.

        Returns:
            A `Timeline` on `device`. It is this one, if that is there already.

        Raises:
            TypeError: if `device` is a dtype. Times stay float64.

        Examples:
            >>> device = "cuda" if torch.cuda.is_available() else "cpu"
            >>> tk.Timeline(torch.tensor([[0.0, 1.0]])).to(device).times.tolist()
            [[0.0, 1.0]]
        """
        if isinstance(device, torch.dtype):
            raise TypeError(f"device must be a device, got {device}: times stay float64")
        return self._mapped(lambda x: x.to(device, non_blocking=non_blocking))

    def pin_memory(self) -> "Timeline":
        """The same events in pinned memory. `DataLoader(pin_memory=True)` calls it.

        Returns:
            A `Timeline` that can be copied to a GPU without waiting.

        Examples:
            >>> timeline = tk.Timeline(torch.tensor([[0.0, 1.0]]))
            >>> if torch.cuda.is_available():
            ...     timeline = timeline.pin_memory().to("cuda", non_blocking=True)
        """
        return self._mapped(Tensor.pin_memory)

    def _mapped(self, move: Callable[[Tensor], Tensor]) -> "Timeline":
        moved = pytree.tree_map(move, self)
        if moved.times is self.times:
            # A second Timeline on the same memory would have caches that `copy_` does not update.
            return self
        moved.summary = self.summary
        return moved

    def without_types(self) -> "Timeline":
        """The same events, all of one type. It is a view, which a later `copy_` leaves invalid."""
        untyped = self._view()
        untyped.types = None
        return untyped

    def _view(self) -> "Timeline":
        """Another Timeline on the same tensors and caches."""
        view = _assemble(self.events, self.next_times, self.key_padding_mask, self.order)
        if not torch.compiler.is_compiling():
            view.summary = self.summary
            view._derived = self._derived
            view._reach_limits = self._reach_limits
        return view

    def types_for(self, phi_name: str, num_types: int) -> Tensor:
        """[B, L] int32, checked against the number of types that a lag kernel has."""
        if self.types is None:
            if num_types != 1:
                raise ValueError(
                    f"{self.prefix}types is None, but {phi_name} has {num_types} types"
                )
            if not modes.is_watched() and (kept := self.triton_layout()) is not None:
                return kept.zero_types
            return torch.zeros_like(self.times, dtype=torch.int32)
        if modes.is_watched() or self.summary is None:
            return checks.clean_types(self.prefix + "types", self.types, None, num_types)
        if self.summary.largest_type >= num_types:
            given = self._zero_at_given_padding(self.as_given(self.types))
            checks.types_fit(self.prefix + "types", given.int(), num_types)
        if self._is_capturing():
            self._type_limit = min(self._type_limit, num_types)
        return self.types

    def __getstate__(self) -> dict[str, object]:
        """Without what was derived, whose classes `torch.load` would refuse."""
        return {name: value for name, value in vars(self).items() if name != "_derived"}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, _derived={})

    def __repr__(self) -> str:
        parts = [f"{name}={shape}" for name, shape in _shapes(self).items()]
        return f"Timeline({', '.join(parts)})"


class QueryTimeline(Timeline):
    """Queries that are not the keys. They may come in any order."""

    prefix = "query_"
    is_ordered = False


def as_timeline(
    times: Tensor | Timeline,
    types: Tensor | None,
    lengths: Tensor | None,
    offsets: Tensor | None,
    key_padding_mask: Tensor | None = None,
    next_times: Tensor | None = None,
) -> Timeline:
    """A given Timeline may still get a mask or next times, if it has none."""
    if not isinstance(times, Timeline):
        return Timeline(
            times, types, lengths, offsets, key_padding_mask=key_padding_mask, next_times=next_times
        )
    timeline = times
    for name, value in (("types", types), ("lengths", lengths), ("offsets", offsets)):
        if value is not None:
            checks.not_a_mask(name, value)
            raise ValueError(f"{name} must be None beside a Timeline; give it to the Timeline")
    if key_padding_mask is not None:
        if timeline.key_padding_mask is not None:
            raise ValueError("key_padding_mask must be None beside a Timeline that has one")
        timeline = Timeline(
            *timeline.events, key_padding_mask=key_padding_mask, next_times=timeline.next_times
        )
    if next_times is not None:
        if timeline.next_times is not None:
            raise ValueError("next_times must be None beside a Timeline that has them")
        timeline = timeline._view()
        timeline._set_next_times(next_times)
    return timeline


def _assemble(
    events: Events,
    next_times: Tensor | None = None,
    key_padding_mask: Tensor | None = None,
    order: Tensor | None = None,
) -> Timeline:
    """From events that were checked before."""
    timeline = Timeline.__new__(Timeline)
    timeline.times, timeline.types, timeline.lengths, timeline.offsets = events
    timeline.next_times = next_times
    timeline.key_padding_mask = key_padding_mask
    timeline.order = order
    timeline.summary = None
    timeline._derived = {}
    return timeline


def unchecked_timeline(events: Events, bounds: Summary) -> Timeline:
    """Of valid events that lie within `bounds`, for one step. Building it can be captured."""
    times = checks.zero_padding(events.times, events.lengths).contiguous()
    types = events.types
    if types is not None:
        types = checks.zero_padding(types, events.lengths).int().contiguous()
    timeline = _assemble(events._replace(times=times, types=types))
    timeline.summary = bounds
    timeline._is_unchecked = True
    return timeline


def _tensors_by_name(timeline: Timeline) -> dict[str, Tensor]:
    fields = {name: getattr(timeline, name) for name in (*Events._fields, *_OPTIONAL_TENSORS)}
    return {name: tensor for name, tensor in fields.items() if tensor is not None}


def _shapes(timeline: Timeline) -> dict[str, list[int]]:
    return {name: list(x.shape) for name, x in _tensors_by_name(timeline).items()}


def _flatten(timeline: Timeline) -> tuple[list[Tensor], list[str]]:
    tensors = _tensors_by_name(timeline)
    return list(tensors.values()), list(tensors)


def _flatten_with_keys(
    timeline: Timeline,
) -> tuple[list[tuple[pytree.KeyEntry, Tensor]], list[str]]:
    tensors = _tensors_by_name(timeline)
    return [(pytree.GetAttrKey(name), x) for name, x in tensors.items()], list(tensors)


def _unflatten(tensors: Iterable[Tensor], names: list[str]) -> Timeline:
    fields = dict(zip(names, tensors, strict=True))
    optional = [fields.pop(name, None) for name in _OPTIONAL_TENSORS]
    return _assemble(Events(**fields), *optional)


# So that torch.load takes one, as among the example inputs of an exported program.
torch.serialization.add_safe_globals([Timeline, Summary, Mask])

# Files of version 0.2 name these modules. `weights_only` looks up the class, and pickle the module.
_MODULES_IN_0_2 = {
    Timeline: "tppkernels.ops.attention.timeline",
    Summary: "tppkernels.ops.attention.layout",
    Mask: "tppkernels.ops.attention.layout",
}
for _class, _module in _MODULES_IN_0_2.items():
    torch.serialization.add_safe_globals([(_class, f"{_module}.{_class.__name__}")])
    sys.modules[_module] = sys.modules[_class.__module__]

# So that torch.export and torch.func take a Timeline as an argument.
pytree.register_pytree_node(
    Timeline,
    _flatten,
    _unflatten,
    serialized_type_name="tppkernels.Timeline",
    flatten_with_keys_fn=_flatten_with_keys,
)
