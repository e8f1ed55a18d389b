"""Event sequences in memory: flat arrays, and spans over them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from python_models.data import batching

Array = NDArray[Any]


@dataclass(frozen=True)
class EventBatch:
    """Right-padded sequences, in the data's own time unit."""

    times: Tensor  # [B, L] float64
    types: Tensor  # [B, L]; K stands for a type that the model does not know
    lengths: Tensor  # [B]
    history: Tensor | None = None  # [B]: this many first events are not scored; 1 by default
    ends: Tensor | None = None  # [B]: observation went on until then without another event
    features: Tensor | None = None  # [B, L, F], NaN where missing
    owners: Tensor | None = None  # [B]: the sequence of the data set that each row is from
    covariates: Any = None  # a `Covariates`, looked up by `owners`

    @property
    def scored(self) -> Tensor:
        """[B, L], true at i if event i + 1 is scored."""
        following = torch.arange(1, self.times.shape[1] + 1, device=self.times.device)
        first = 1 if self.history is None else self.history[:, None]
        return (following >= first) & (following < self.lengths[:, None])

    @property
    def count(self) -> int:
        return int(self.scored.sum())

    def _map(self, function: Any) -> "EventBatch":
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(self, **{k: function(x) for k, x in values.items() if torch.is_tensor(x)})

    def to(self, device: torch.device) -> "EventBatch":
        return self._map(lambda x: x.to(device))

    def __getitem__(self, rows: slice | Tensor) -> "EventBatch":
        return self._map(lambda x: x[rows])

    def __len__(self) -> int:
        return len(self.lengths)


def ranges(starts: Array, stops: Array) -> Array:
    """All of arange(start, stop), one after another."""
    sizes = np.maximum(stops - starts, 0)
    return np.arange(sizes.sum()) + np.repeat(starts - (np.cumsum(sizes) - sizes), sizes)


@dataclass(frozen=True)
class Sequences:
    """Span n holds events [starts[n], stops[n]), and scores those from firsts[n] on.

    Splits and windows are other spans over the same arrays, so nothing is copied.
    """

    times: Array  # float64
    types: Array
    starts: Array
    firsts: Array
    stops: Array
    owners: Array
    ends: Array | None = None  # of observation, per span; NaN where it is the last event
    features: Array | None = None  # [events, F]
    covariates: Any = None  # a `Covariates`

    @classmethod
    def from_lengths(
        cls, times: Array, types: Array, lengths: ArrayLike, **more: Any
    ) -> "Sequences":
        sizes = np.asarray(lengths, dtype=np.int64)
        stops = np.cumsum(sizes)
        starts = stops - sizes
        spans = (starts, np.minimum(starts + 1, stops), stops, np.arange(len(sizes)))
        return cls(np.asarray(times, np.float64), np.asarray(types, np.int32), *spans, **more)

    @classmethod
    def from_lists(cls, times: Sequence[Any], types: Sequence[Any], **more: Any) -> "Sequences":
        flat = (np.concatenate([np.zeros(0), *parts]) for parts in (times, types))
        return cls.from_lengths(*flat, lengths=[len(x) for x in times], **more)  # type: ignore[misc]

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, rows: Array | slice) -> "Sequences":
        spans = {
            name: getattr(self, name)[rows] for name in ("starts", "firsts", "stops", "owners")
        }
        return replace(self, **spans, ends=None if self.ends is None else self.ends[rows])

    @property
    def lengths(self) -> Array:
        return self.stops - self.starts

    @property
    def count(self) -> int:
        """The number of scored events."""
        return int((self.stops - self.firsts).sum())

    def scored(self) -> Array:
        """The index of every scored event."""
        return ranges(self.firsts, self.stops)

    def gaps(self) -> Array:
        """The time before every scored event."""
        index = self.scored()
        return self.times[index] - self.times[index - 1]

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
        starts = np.where(
            self.lengths > context, np.maximum(self.starts, self.firsts - overlap), self.starts
        )
        pieces = np.maximum(-(-(self.stops - starts - overlap) // step), 1)
        pieces[(self.lengths == 0) | ((self.firsts == self.stops) & ~self._open_ended())] = 0
        parent = np.repeat(np.arange(len(self)), pieces)
        position = ranges(np.zeros_like(pieces), pieces)
        whole, begin = self[parent], starts[parent] + position * step
        stops = np.minimum(begin + context, whole.stops)
        ends = None if whole.ends is None else np.where(stops == whole.stops, whole.ends, np.nan)
        firsts = np.where(position == 0, whole.firsts, begin + overlap)
        return replace(whole, starts=begin, firsts=firsts, stops=stops, ends=ends)

    def _open_ended(self) -> Array:
        return np.zeros(len(self), bool) if self.ends is None else ~np.isnan(self.ends)

    def batch(self) -> EventBatch:
        """All spans, none of them empty, as one batch. Padding repeats the last event."""
        steps = np.arange(self.lengths.max(initial=0))
        index = np.minimum(self.starts[:, None] + steps, self.stops[:, None] - 1)
        ends = None if self.ends is None else np.fmax(self.ends, self.times[self.stops - 1])
        features = None if self.features is None else self.features[index]
        parts = (self.times[index], self.types[index].astype(np.int64), self.lengths)
        more = (self.firsts - self.starts, ends, features, self.owners)
        tensors: list[Any] = [None if x is None else torch.tensor(x) for x in (*parts, *more)]
        tensors.append(self.covariates)
        return EventBatch(*tensors)

    def plan(self, batch_size: int, rng: np.random.Generator | None = None) -> list[Array]:
        """The rows of each batch. Rows of like length go together; `rng` shuffles."""
        return batching.of_like_lengths(self.lengths, batch_size, rng)

    def steps(self, batch_size: int, rng: np.random.Generator) -> list[Array]:
        """The rows of each training step.

        Where silence is scored, a sequence's length tells its rate, so lengths must be mixed.
        """
        alike = self.ends is None and self.lengths.max() <= 2 * self.lengths.mean()
        deal = batching.of_like_lengths if alike else batching.of_mixed_lengths
        return deal(self.lengths, batch_size, rng)

    def passes(self) -> list["Sequences"]:
        """One training step's spans, in the parts that go through the model together."""
        return [self[rows] for rows in batching.passes(self.lengths)]

    def batches(self, batch_size: int) -> Iterator[EventBatch]:
        return (self[rows].batch() for rows in self.plan(batch_size))
