"""The one roll-out engine: S futures of each history, in bounded memory."""

import math
import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from python_models import devices, notes
from python_models.data import batching
from python_models.data.sequences import Array, EventBatch, Sequences
from python_models.events.base import EventModel
from python_models.events.event_model import GPU_HISTORY_EVENTS
from python_models.forecasting import look_back, stamps
from python_models.forecasting.futures import Futures
from python_models.training import memory
from tppkernels.ops.runtime import deferred


class ChunkSize(NamedTuple):
    """The most that is held at once."""

    futures: int
    future_events: int  # in all those futures
    history_events: int  # with their padding


CPU_CHUNK = ChunkSize(2**13, 2**23, batching.BATCH_EVENTS)
# So that each step has much to do. Futures that do not fit in the GPU's memory are drawn in parts.
GPU_CHUNK = ChunkSize(2**18, 2**24, GPU_HISTORY_EVENTS)
EVENT_BYTES = 160  # while futures are drawn and become a table

_Chunk = tuple[int, Array]  # its number, which seeds its draws, and its rows of the histories


class _Group(NamedTuple):
    """Futures that have come equally far: `samples` of each row of `batch`."""

    batch: EventBatch
    samples: int
    futures: Tensor  # [rows x samples]: their numbers
    done: int  # how many events each has

    def parts(self, rows: int) -> list["_Group"]:
        """The same futures, in groups of at most `rows` histories."""
        return [
            self._replace(
                batch=self.batch[n : n + rows],
                futures=self.futures[n * self.samples : (n + rows) * self.samples],
            )
            for n in range(0, len(self.batch), rows)
        ]


@dataclass
class _Room:
    """How many futures are drawn at once. It shrinks when a GPU runs out of memory."""

    futures: int = sys.maxsize

    def rows_for(self, group: _Group) -> int:
        return max(self.futures // group.samples, 1)


class _Span(NamedTuple):
    """The next n events of a group's futures, [futures, n] each."""

    gaps: Tensor
    types: Tensor
    surprises: Tensor | None
    amounts: Tensor | None
    mean_amounts: Tensor | None

    @classmethod
    def joined(cls, steps: list["_Span"]) -> "_Span":
        """From single steps, each with one value for every future."""
        return cls(
            gaps=_stacked([step.gaps for step in steps]),
            types=_stacked([step.types for step in steps]),
            surprises=_stacked_if_given([step.surprises for step in steps]),
            amounts=_stacked_if_given([step.amounts for step in steps]),
            mean_amounts=_stacked_if_given([step.mean_amounts for step in steps]),
        )

    def of(self, rows: Tensor) -> "_Span":
        return _Span._make(None if x is None else x[rows] for x in self)


def _stacked(steps: list[Tensor]) -> Tensor:
    return torch.stack([step.flatten() for step in steps], -1)


def _stacked_if_given(steps: list[Tensor | None]) -> Tensor | None:
    given = [step for step in steps if step is not None]
    return _stacked(given) if given else None


def _draw_span(
    model: EventModel, group: _Group, steps: int, left: Tensor, generator: torch.Generator
) -> _Span:
    """Up to `steps` events, while futures have time `left` [futures].

    It stops early once the few that go on cost less as histories of their own.
    """
    batch = group.batch
    parts: list[_Span] = []
    silence = batch.silence.repeat_interleave(group.samples)
    counted = 0  # how many of the parts have been taken off `left`
    for step in model.generate(batch, group.samples, steps, generator):
        gaps = step.gaps.flatten().double()
        if not parts:  # a model that ignores silence draws as if the last event had just happened
            gaps = gaps.maximum(silence) if model.heeds_silence else gaps + silence
        parts.append(_Span(gaps, step.types, step.surprise, step.amounts, step.mean_amounts))
        if not _is_time_to_count(len(parts), model.device):
            continue
        left = left - torch.stack([part.gaps for part in parts[counted:]]).sum(0)
        counted = len(parts)
        going = int((left >= 0).sum())
        events_to_encode = going * (batch.times.shape[1] + len(parts))
        events_of_two_steps = 2 * len(left)
        if going < len(left) and events_to_encode <= events_of_two_steps:
            break
    span = _Span.joined(parts)
    # A GPU draws without checking. This wait settles the checks that its draws left for later.
    [nan_gaps] = deferred.read(span.gaps.isnan().sum()[None].double())
    if nan_gaps:
        raise ValueError("the model's intensity became NaN during a roll-out")
    return span


def _is_time_to_count(steps: int, device: torch.device) -> bool:
    """Whether to count the futures that go on.

    On a GPU that means a wait, so it is done less often as steps go by: most that end do so early.
    """
    return not devices.is_gpu(device) or steps in (1, 2, 4) or steps % 8 == 0


def _recalled(model: EventModel, batch: EventBatch, dropped: Tensor) -> Tensor | None:
    """`batch.recalled`, once the events where `dropped` [B, L] is true are out of sight."""
    if batch.recalled is None:
        return None
    times = batch.times.masked_fill(~dropped, -math.inf)
    last = [
        times.masked_fill(batch.types != kind, -math.inf).amax(1) for kind in model.recalled_types
    ]
    return batch.recalled.maximum(torch.stack(last, 1))


def _extended(model: EventModel, batch: EventBatch, span: _Span) -> EventBatch:
    """Each history followed by its new events [B, n], cut to the model's context."""
    device = span.gaps.device
    new_events = span.gaps.shape[1]
    # The new events go after the padding, and `index` then closes the hole that this leaves.
    joined = replace(
        batch,
        times=torch.cat([batch.times, batch.last_times + devices.running_total(span.gaps)], 1),
        types=torch.cat([batch.types, span.types], 1),
    )
    old_width = batch.times.shape[1]
    old_lengths = batch.lengths[:, None]
    lengths = batch.lengths + new_events
    cut = (lengths - model.context).clamp(min=0)
    kept = cut[:, None] + torch.arange(int((lengths - cut).max()), device=device)
    kept = kept.minimum(lengths[:, None] - 1)
    index = torch.where(kept < old_lengths, kept, kept - old_lengths + old_width)

    places = torch.arange(joined.times.shape[1], device=device)
    real = (places < old_lengths) | (places >= old_width)
    dropped = real & (places < index[:, :1])
    features = batch.features
    if features is not None:
        last = features.take_along_dim(old_lengths[..., None] - 1, 1).expand(-1, new_events, -1)
        ahead = model.features_ahead(last, span.amounts)
        features = torch.cat([features, last * math.nan if ahead is None else ahead], 1)
        features = features.take_along_dim(index[..., None], 1)
    return replace(
        batch,
        times=joined.times.gather(1, index),
        types=joined.types.gather(1, index),
        lengths=lengths - cut,
        features=features,
        history=None,
        begins=None,
        ends=None,
        skipped=cut if batch.skipped is None else batch.skipped + cut,
        recalled=_recalled(model, joined, dropped),
    )


class _DrawnEvents:
    """The events of all futures so far, in tensors that grow as the futures do."""

    def __init__(self, count: int, limit: int, device: torch.device) -> None:
        self.limit = limit
        self.lengths = torch.zeros(count, dtype=torch.int64, device=device)
        self.surprise = torch.zeros(count, dtype=torch.float64, device=device)
        self.fields: dict[str, Tensor] = {}  # [futures, n] each, named as in `Futures`

    def add(self, group: _Group, span: _Span, times: Tensor, inside: Tensor) -> None:
        """Appends the events of a group's span, at `times`, that lie `inside` their windows."""
        new = {"times": times, "types": span.types}
        if span.amounts is not None and span.mean_amounts is not None:
            new |= {"amounts": span.amounts, "mean_amounts": span.mean_amounts}
        stop = group.done + times.shape[1]
        for name, values in new.items():
            field = self.fields.get(name, values.new_zeros(len(self.lengths), 0))
            if stop > field.shape[1]:
                room = min(2 * stop, self.limit)
                field = torch.nn.functional.pad(field, (0, room - field.shape[1]))
            field[group.futures, group.done : stop] = values.masked_fill(~inside, 0)
            self.fields[name] = field
        self.lengths[group.futures] += inside.sum(1)
        if span.surprises is not None:
            self.surprise[group.futures] += (span.surprises.double() * inside).sum(1)

    def as_futures(self, histories: int, samples: int) -> Futures:
        """On the CPU."""
        longest = int(self.lengths.max())
        weights = torch.exp(-self.surprise / self.lengths.clamp(min=1)) + 1e-300
        fields = {name: field[:, :longest] for name, field in self.fields.items()}
        flat = Futures(lengths=self.lengths, weights=weights, **fields)
        return flat.changed(lambda x: x.unflatten(0, (histories, samples)).cpu(), Futures._fields)


@torch.no_grad()
def _draw_futures(
    model: EventModel,
    batch: EventBatch,
    samples: int,
    limit: int,
    windows: Tensor,
    generator: torch.Generator,
    room: _Room,
) -> Futures:
    """The futures of one batch. They are on the model's clock, as `windows` [B] are."""
    windows = windows.clamp(max=1e300).repeat_interleave(samples)
    now = torch.zeros_like(windows)
    events = _DrawnEvents(len(windows), limit, model.device)
    numbers = torch.arange(len(windows), device=model.device)
    waiting = [_Group(batch, samples, futures=numbers, done=0)]
    while waiting:
        group = waiting.pop()
        most_rows = min(model.histories_at_once(group.batch), room.rows_for(group))
        if len(group.batch) > most_rows:
            waiting += group.parts(most_rows)
            continue
        live = group.futures
        steps = min(model.span, limit - group.done)
        try:
            span = _draw_span(model, group, steps, (windows - now)[live], generator)
        except torch.OutOfMemoryError:
            if len(group.batch) == 1:
                raise
            room.futures = len(live) // 2
            waiting.append(group)
            continue
        times = now[live, None] + devices.running_total(span.gaps)
        inside = times <= windows[live, None]
        events.add(group, span, times, inside)
        now[live] = times[:, -1]

        # Each future that goes on becomes a history itself.
        done = group.done + times.shape[1]
        going = inside[:, -1].nonzero()[:, 0]
        if done < limit and len(going):
            histories = group.batch[going // group.samples]
            longer = _extended(model, histories, span.of(going))
            waiting.append(_Group(longer, samples=1, futures=live[going], done=done))
    return events.as_futures(len(batch), samples)


def _plan(model: EventModel, histories: Sequences, samples: int, limit: int) -> list[Array]:
    """The rows of each chunk. They do not depend on a GPU's memory, so all processes agree."""
    most = GPU_CHUNK if devices.is_gpu(model.device) else CPU_CHUNK
    futures = min(most.futures, most.future_events // max(limit, model.floats_per_event))
    if limit > model.span:  # each future may then become a history, with a copy of its context
        futures = min(futures, max(most.future_events // model.context, CPU_CHUNK.futures))
    rows = max(futures // samples, 1)
    return batching.of_like_lengths(histories.lengths, rows, most_events=most.history_events)


def warn_cut_off(count: int, limit: int) -> None:
    notes.warn(
        f"{count:,} futures were cut off at {limit:,} events; "
        "the process may explode (`max_events`)"
    )


def roll_out(
    model: EventModel,
    histories: Sequences,
    samples: int,
    limit: int,
    windows: Array | None = None,
    seed: int = 0,
    share: Callable[[list[_Chunk]], Iterable[_Chunk]] = list,
    on_cut_off: Callable[[int, int], None] = warn_cut_off,
) -> Iterator[tuple[Array, Futures]]:
    """Yields rows of `histories`, none of them empty, and their futures on the CPU.

    Futures begin at the histories' `ends`, given the silence until then. Their times are on the
    file's clock, and count from the last observed event.

    A future has `limit` events, unless it ends. With `windows`, it has all events up to that long
    after the last observed one, and `on_cut_off` is told of any that `limit` cut off.
    `share` picks this process's chunks; the draws do not depend on it.
    """
    histories = model.histories(histories)
    look_back.warn_if_scope_is_bypassed(model, histories)
    durations = np.full(len(histories), np.inf) if windows is None else windows
    if windows is None and not model.can_end:
        memory.require(samples * limit * EVENT_BYTES, "the futures", memory.FEWER_DRAWS)
    plan = _plan(model, histories, samples, limit)
    room = _Room()
    cut_off = 0
    for number, rows in share(list(enumerate(plan))):
        generator = torch.Generator(model.device)
        generator.manual_seed(int(np.random.default_rng([seed, number]).integers(2**62)))
        chunk = histories[rows]
        on_model_clock = stamps.on_model_clock(durations[rows], chunk)
        chunk_windows = torch.tensor(on_model_clock, device=model.device)
        batch = chunk.batch().to(model.device)
        futures = _draw_futures(model, batch, samples, limit, chunk_windows, generator, room)
        cut_off += int((futures.lengths == limit).sum())
        yield rows, stamps.as_stamped(futures, chunk, durations[rows])
    if cut_off and windows is not None:
        on_cut_off(cut_off, limit)
