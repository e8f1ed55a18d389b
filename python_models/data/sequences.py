"""Event sequences in memory: flat arrays, and spans over them."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypedDict, Unpack

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from python_models import devices
from python_models.clock.clock import REAL_TIME, Clock
from python_models.clock.ticks import Tick
from python_models.data import batching
from python_models.data.arrays import ranges as ranges
from python_models.data.covariates import Covariates
from python_models.data.pauses import Listed, Pauses

Array = NDArray[Any]
AMOUNT = -1  # its column among an event's features, in data that has amounts


class _Original(NamedTuple):
    """What a batch on a GPU was copied from."""

    batch: "EventBatch"  # in pinned memory
    versions: list[int]  # of the copy's tensors. A write in place raises them


@dataclass(frozen=True)
class EventBatch:
    """Right-padded sequences, in the data's own time unit, and in the model time of `clock`."""

    times: Tensor  # [B, L] float64
    types: Tensor  # [B, L]; K stands for a type that the model does not know
    lengths: Tensor  # [B]
    history: Tensor | None = None  # [B]: this many first events are not scored; 1 by default
    ends: Tensor | None = None  # [B]: observation went on until then without another event
    features: Tensor | None = None  # [B, L, F], NaN where missing
    owners: Tensor | None = None  # [B]: the sequence of the data set that each row is from
    covariates: Covariates | None = None  # looked up by `owners`
    begins: Tensor | None = None  # [B]: silence before then is given, and not scored
    watched: Tensor | None = None  # [B]: the end of observation, of a row that stops earlier too
    skipped: Tensor | None = None  # [B]: how many events its sequence had before the row
    opened: Tensor | None = None  # [B]: the time of its sequence's first event
    recalled: Tensor | None = None  # [B, R]: when some types last came before the row, or -inf
    pauses: Pauses | None = None  # looked up by `owners`
    clock: Clock = REAL_TIME
    goes_on: bool = False  # it is known that no row's sequence ends
    longest_span: float = math.inf  # no row of its data set lasts longer
    foreseen_at: Tensor | None = None  # [B]: its clock's `held_from`
    # Set by `to`. `dataclasses.replace` drops it.
    _original: _Original | None = field(default=None, init=False, repr=False, compare=False)
    # Set by `over_checked`, and dropped in the same way: the versions of its tensors then.
    _checked: list[int] | None = field(default=None, init=False, repr=False, compare=False)

    @property
    def is_checked(self) -> bool:
        """Whether it is as `over_checked` made it, so that its values need not be read."""
        return self._checked is not None and self._checked == self._versions()

    @property
    def readable(self) -> "EventBatch":
        """The same batch on the host, if `to` made this one from there; or else this one.

        Read values from it, to spare a wait for the GPU.
        """
        original = self._original
        if original is None or original.versions != self._versions():
            return self
        return original.batch

    @property
    def last_times(self) -> Tensor:
        """[B, 1]"""
        return self.times.gather(1, self.lengths[:, None] - 1)

    @property
    def silence(self) -> Tensor:
        """[B, 1]: the time from each row's last event to its end."""
        last = self.last_times
        return torch.zeros_like(last) if self.ends is None else self.ends[:, None] - last

    @property
    def waited(self) -> Tensor:
        """[B, L]: how much of the wait after each event is over when scoring begins."""
        if self.begins is None:
            return torch.zeros_like(self.times)
        return (self.begins[:, None] - self.times).clamp(min=0) * self.exposed

    @property
    def exposed(self) -> Tensor:
        """[B, L], true at i if the wait after event i is scored: a gap, or the last silence."""
        return self.scored.scatter(1, self.lengths[:, None] - 1, True)

    def without_silence(self) -> "EventBatch":
        return replace(self, begins=None, ends=None)

    def real_gaps(self, gaps: Tensor) -> Tensor:
        """[B, L, Q]: how long in real time these gaps after each event are."""
        return self.clock.real_gaps(self.times[..., None], gaps)

    @property
    def scored(self) -> Tensor:
        """[B, L], true at i if event i + 1 is scored."""
        following = torch.arange(1, self.times.shape[1] + 1, device=self.times.device)
        first = 1 if self.history is None else self.history[:, None]
        return (following >= first) & (following < self.lengths[:, None])

    @property
    def count(self) -> int:
        return int(self.scored.sum())

    def _map(self, function: Callable[[Tensor], Tensor]) -> "EventBatch":
        mapped: dict[str, Any] = {name: function(x) for name, x in self._tensors().items()}
        clock = self.clock.since(mapped.get("opened")).of_owners(mapped.get("owners"))
        return replace(self, **mapped, clock=clock.foreseen_at(mapped.get("foreseen_at")))

    def _tensors(self) -> dict[str, Tensor]:
        return {name: x for name, x in vars(self).items() if isinstance(x, Tensor)}

    def _versions(self) -> list[int]:
        return [x._version for x in self._tensors().values()]

    def tensors(self) -> list[Tensor]:
        return list(self._tensors().values())

    def over_checked(self, tensors: Sequence[Tensor]) -> "EventBatch":
        """With others in place of its `tensors()`. They will only ever hold checked batches."""
        remaining = iter(tensors)
        batch = self._map(lambda _: next(remaining))
        object.__setattr__(batch, "_checked", batch._versions())
        return batch

    def to(self, device: torch.device) -> "EventBatch":
        """From the host to a GPU, it does not wait for the copy."""
        is_on_host = all(x.is_cpu for x in self._tensors().values())
        if is_on_host and torch.device(device).type == "cpu":
            return self
        if not (is_on_host and devices.is_gpu(torch.device(device))):
            return self._map(lambda x: x.to(device))
        with torch.inference_mode(False):  # whose tensors would have no versions
            pinned = self._map(lambda x: x.contiguous().pin_memory())
            moved = pinned._map(lambda x: x.to(device, non_blocking=True))
        object.__setattr__(moved, "_original", _Original(pinned, moved._versions()))
        return moved

    def __getitem__(self, rows: slice | Tensor) -> "EventBatch":
        return self._map(lambda x: x[rows])

    def __len__(self) -> int:
        return len(self.lengths)


def _tensor(values: Array | Tensor | None) -> Tensor | None:
    return None if values is None else torch.tensor(values)


class _Extras(TypedDict, total=False):
    """The fields of `Sequences` that whole sequences may have beside their events."""

    ends: Array | None
    features: Array | None
    covariates: Covariates | None
    begins: Array | None
    pauses: Pauses | None
    opens: bool
    terminal: tuple[int, ...]
    clock: Clock
    goes_on: bool


_PER_SPAN = (
    "starts",
    "firsts",
    "stops",
    "owners",
    "origins",
    "ends",
    "begins",
    "watched",
    "recalled",
)


@dataclass(frozen=True)
class Sequences:
    """Span n holds events [starts[n], stops[n]), and scores those from firsts[n] on.

    Splits and windows are other spans over the same arrays, so nothing is copied.

    Where it is known when watching began, a sequence's first entry is its *opening*: no event, but
    a mark at that time, of the type K that no model knows. The law after it is the first event's.
    """

    times: Array  # float64
    types: Array
    starts: Array
    firsts: Array
    stops: Array
    owners: Array  # the sequence of the data set that each span is from
    origins: Array  # the first event of each span's sequence
    ends: Array | None = None  # of observation, per span; NaN where it is the last event
    features: Array | None = None  # [events, F]
    covariates: Covariates | None = None
    begins: Array | None = None  # per span; silence before then is given, and not scored
    watched: Array | None = None  # per window: the `ends` of the span that it was cut from
    recalled: Array | None = None  # [spans, R]; see `recalling`
    pauses: Pauses | None = None  # by owner. They may lie after `ends` too
    opens: bool = False  # whether every sequence begins with an opening
    terminal: tuple[int, ...] = ()  # the types that end a sequence
    clock: Clock = REAL_TIME  # if `stamps` are set, all other times are in its model time
    stamps: Array | None = None  # the times as the file has them, if `times` are not
    goes_on: bool = False  # it is known that no span's sequence ends

    @classmethod
    def from_lengths(
        cls, times: Array, types: Array, lengths: ArrayLike, **extras: Unpack[_Extras]
    ) -> "Sequences":
        """Whole sequences, from their events one after another. Each is scored after its first."""
        sizes = np.asarray(lengths, dtype=np.int64)
        stops = np.cumsum(sizes)
        starts = stops - sizes
        return cls(
            times=np.asarray(times, np.float64),
            types=np.asarray(types, np.int32),
            starts=starts,
            firsts=np.minimum(starts + 1, stops),
            stops=stops,
            owners=np.arange(len(sizes)),
            origins=starts,
            **extras,
        )

    @classmethod
    def from_lists(
        cls,
        times: Sequence[Array | list[float]],
        types: Sequence[ArrayLike],
        **extras: Unpack[_Extras],
    ) -> "Sequences":
        """Whole sequences, from a list of times and a list of types for each."""
        all_times = np.concatenate([np.zeros(0), *times])
        all_types = np.concatenate([np.zeros(0), *types])
        return cls.from_lengths(all_times, all_types, [len(x) for x in times], **extras)

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, rows: Array | slice) -> "Sequences":
        given = {name: getattr(self, name) for name in _PER_SPAN}
        chosen = {name: x[rows] for name, x in given.items() if x is not None}
        return replace(self, **chosen, clock=self.clock.of_rows(rows))

    @property
    def lengths(self) -> Array:
        return self.stops - self.starts

    @property
    def count(self) -> int:
        """The number of scored events."""
        return int((self.stops - self.firsts).sum())

    @property
    def as_stamped(self) -> Array:
        """The time of every event, as the file has it."""
        return self.times if self.stamps is None else self.stamps

    @property
    def last_stamps(self) -> Array:
        """Of each span's last event."""
        return self.as_stamped[self.stops - 1]

    @property
    def tick(self) -> Tick | None:
        return self.clock.tick

    def until(self) -> Array:
        """Each span's end, or else its last event."""
        last = self.times[self.stops - 1]
        return last if self.ends is None else np.fmax(self.ends, last)

    def have_ended(self) -> Array:
        """Whether each span's last event is a terminal one."""
        return np.isin(self.types[self.stops - 1], self.terminal)

    def at_risk_until(self) -> Array:
        """`until`, or the terminal event, after which silence tells nothing."""
        if not self.terminal:
            return self.until()
        return np.where(self.have_ended(), self.times[self.stops - 1], self.until())

    def time_watched(self, begins: Array, ends: Array, rows: Array | slice = slice(None)) -> Array:
        """From each begin to its end, less the pauses of the span in `rows` that each is of."""
        if self.pauses is None:
            return ends - begins
        paused = self.pauses.time_between(self.owners[rows], begins, ends)
        return (ends - begins - paused).clip(min=0)

    def now(self) -> Array:
        """`until`, in real time."""
        return self.clock.to_real(self.until())

    def on(self, clock: Clock, model_times: Array) -> "Sequences":
        """These sequences, which are as stamped, with the `model_times` of their events on `clock`."""
        clock = clock.since(model_times[self.origins]) if self.opens else clock
        clock = clock.of_owners(self.owners)
        return replace(
            self,
            times=model_times,
            begins=None if self.begins is None else clock.to_model(self.begins),
            ends=None if self.ends is None else clock.to_model(self.ends),
            pauses=self.pauses and self._pauses_on(clock, self.pauses),
            clock=clock,
            stamps=self.as_stamped,
        )

    def _pauses_on(self, clock: Clock, pauses: Pauses) -> Pauses:
        if clock.is_steady:
            return pauses
        if not clock.differs_by_sequence:
            starts, stops = clock.to_model(pauses.starts), clock.to_model(pauses.stops)
            return replace(pauses, starts=starts, stops=stops)
        # Each sequence then has a clock of its own, and so pauses of its own.
        first = self.times[np.minimum(self.origins, len(self.times) - 1)]  # one may be empty
        own = pauses.listed(self.owners, first, np.full(len(self), np.inf))
        clock = clock.of_rows(own.rows)
        starts, stops = clock.to_model(own.starts), clock.to_model(own.stops)
        return Pauses.of(
            np.arange(len(pauses.group_of_owner)), self.owners[own.rows], starts, stops
        )

    def recalling(self, types: Sequence[int]) -> "Sequences":
        """With the time of the last event of each of `types` that came before each span."""
        if not types:
            return self
        recalled = np.empty((len(self), len(types)))
        for column, kind in enumerate(types):
            events = np.append(-1, np.flatnonzero(self.types == kind))
            last = events[np.searchsorted(events, self.starts) - 1]
            recalled[:, column] = np.where(last >= self.origins, self.times[last], -np.inf)
        return replace(self, recalled=recalled)

    def events(self) -> Array:
        """The index of every event of the spans. Openings are none."""
        return ranges(np.maximum(self.starts, self.origins + self.opens), self.stops)

    def scored(self) -> Array:
        """The index of every scored event."""
        return ranges(self.firsts, self.stops)

    def gaps(self) -> Array:
        """The time before every scored event."""
        index = self.scored()
        return self.times[index] - self.times[index - 1]

    def start_times_of_scored(self) -> Array:
        """For every scored event, the time at which its sequence starts."""
        return np.repeat(self.times[self.origins], self.stops - self.firsts)

    def silences(self) -> Array:
        """The length of every scored silence."""
        is_silent = self.open_ended() & (self.lengths > 0)
        return (self.until() - self.times[self.stops - 1])[is_silent]

    def watched_gaps(self) -> Array:
        """`gaps`, less their pauses."""
        index = self.scored()
        rows = np.repeat(np.arange(len(self)), self.stops - self.firsts)
        return self.time_watched(self.times[index - 1], self.times[index], rows)

    def amounts(self) -> Array:
        """Of every event of the spans, in data that has amounts."""
        assert self.features is not None
        return self.features[self.events(), AMOUNT]

    def last(self, events: int) -> "Sequences":
        """At most the last `events` of each span."""
        starts = np.maximum(self.starts, self.stops - events)
        return replace(self, starts=starts, firsts=np.clip(self.firsts, starts + 1, self.stops))

    def windows(self, context: int) -> "Sequences":
        """Spans of at most `context` events that score each scored event exactly once.

        A window that is cut from a longer span opens with a quarter of `context` as history.
        """
        overlap = max(context // 4, 1)
        step = context - overlap
        with_short_history = np.maximum(self.starts, self.firsts - overlap)
        starts = np.where(self.lengths > context, with_short_history, self.starts)
        counts = np.maximum((self.stops - starts - overlap + step - 1) // step, 1)
        nothing_to_score = (self.firsts == self.stops) & ~self.open_ended()
        counts[(self.lengths == 0) | nothing_to_score] = 0

        parent = np.repeat(np.arange(len(self)), counts)
        position = ranges(np.zeros_like(counts), counts)
        whole = self[parent]
        begin = starts[parent] + position * step
        stops = np.minimum(begin + context, whole.stops)
        ends = None if whole.ends is None else np.where(stops == whole.stops, whole.ends, np.nan)
        firsts = np.where(position == 0, whole.firsts, begin + overlap)
        return replace(
            whole, starts=begin, firsts=firsts, stops=stops, ends=ends, watched=whole.ends
        )

    def without_silence(self) -> "Sequences":
        """Each span as if it were watched from its first event to its last."""
        return replace(self, begins=None, ends=None)

    def intervals(self) -> Listed:
        """The intervals in which each span is scored."""
        rows = np.flatnonzero(self.lengths)
        spans = self[rows]
        starts = spans.times[spans.firsts - 1]
        starts = starts if spans.begins is None else np.maximum(starts, spans.begins)
        ends = np.maximum(spans.at_risk_until(), starts)
        if self.pauses is None:
            return Listed(rows, starts, ends)
        watched = self.pauses.watched(spans.owners, starts, ends)
        return watched._replace(rows=rows[watched.rows])

    def open_ended(self) -> Array:
        """Whether silence is scored after each span's last event."""
        if self.ends is None:
            return np.zeros(len(self), bool)
        return ~np.isnan(self.ends) & ~self.have_ended()

    def batch(self, least_length: int = 0) -> EventBatch:
        """All spans, none of them empty, as one batch. Padding repeats the last event."""
        steps = np.arange(self.lengths.max(initial=least_length))
        index = np.minimum(self.starts[:, None] + steps, self.stops[:, None] - 1)
        ends = None if self.ends is None else self.at_risk_until()
        return EventBatch(
            times=torch.from_numpy(self.times[index]),
            types=torch.from_numpy(self.types[index].astype(np.int64)),
            lengths=torch.from_numpy(self.lengths),
            history=torch.from_numpy(self.firsts - self.starts),
            ends=_tensor(ends),
            features=_tensor(None if self.features is None else self.features[index]),
            owners=torch.tensor(self.owners),
            covariates=self.covariates,
            begins=_tensor(self.begins),
            watched=_tensor(self.ends if self.watched is None else self.watched),
            skipped=torch.from_numpy(self.starts - self.origins),
            opened=torch.from_numpy(self.times[self.origins]),
            recalled=_tensor(self.recalled),
            foreseen_at=_tensor(self.clock.held_from),
            pauses=self.pauses,
            clock=self.clock,
            goes_on=self.goes_on,
        )

    def plan(self, batch_size: int, rng: np.random.Generator | None = None) -> list[Array]:
        """The rows of each batch. Rows of like length go together; `rng` shuffles."""
        return batching.of_like_lengths(self.lengths, batch_size, rng)

    def steps(self, batch_size: int, rng: np.random.Generator) -> list[Array]:
        """The rows of each training step.

        Where silence is scored, a sequence's length tells its rate, so lengths must be mixed.
        """
        alike = self.ends is None and self.lengths.max() <= 2 * self.lengths.mean()
        if alike:
            return batching.of_like_lengths(self.lengths, batch_size, rng)
        return batching.of_mixed_lengths(self.lengths, batch_size, rng)

    def passes(self) -> list["Sequences"]:
        """One training step's spans, in the parts that go through the model together."""
        parts = batching.passes(self.lengths)
        return [self] if len(parts) == 1 else [self[rows] for rows in parts]

    @functools.cached_property
    def _longest_length(self) -> int:
        return int(self.lengths.max())

    @functools.cached_property
    def _longest_span(self) -> float:
        return float((self.times[self.stops - 1] - self.times[self.starts]).max())

    def bucketed(self, rows: Array) -> EventBatch | None:
        """`rows` as one batch, padded to a bucket of length. None if that wastes too much memory.

        No rows are added, since a model's loss need not be 0 on any row. With pauses it is None
        too: they are looked up on the host, which a CUDA graph would not repeat.
        """
        if self.pauses is not None:
            return None
        part = self[rows]
        length = min(batching.bucket(int(part.lengths.max())), self._longest_length)
        if len(part) * length > batching.BUCKET_EVENTS and len(part.passes()) > 1:
            return None
        return replace(part.batch(length), longest_span=self._longest_span)

    def batches(self, batch_size: int) -> Iterator[EventBatch]:
        return (self[rows].batch() for rows in self.plan(batch_size))
