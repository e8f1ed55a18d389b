"""Draws the futures of one chunk of histories, a span of steps at a time.

After each span, a future that goes on becomes a history itself, so memory stays bounded.
"""

import math
import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from python_models import devices
from python_models.data.sequences import EventBatch
from python_models.events.abilities import LimitsHistories
from python_models.events.base import EventModel, IntensityModel, Step
from python_models.events.drawing import StepsFromLaw, encode, features_ahead
from python_models.forecasting.closed_forms import ClosedForms, closed_forms
from python_models.forecasting.cohort import Cohort
from python_models.forecasting.futures import Futures
from python_models.forecasting.terminal import up_to_terminal
from tppkernels.ops.runtime import deferred

HISTORY_EVENTS = 2**16  # that are encoded at once
GPU_HISTORY_EVENTS = 2**19  # if they do not fit, fewer are

Span = Step  # of several steps side by side, so that each field is [futures, n]


class _Group(NamedTuple):
    """Futures that have come equally far: `samples` of each row of `batch`."""

    batch: EventBatch
    samples: int
    futures: Tensor  # [rows x samples]: their numbers
    done: int  # how many events each has
    first_row: int = 0  # in the chunk, as long as none has any

    def parts(self, rows: int) -> list["_Group"]:
        """The same futures, in groups of at most `rows` histories."""
        return [
            self._replace(
                batch=self.batch[n : n + rows],
                futures=self.futures[n * self.samples : (n + rows) * self.samples],
                first_row=self.first_row + n,
            )
            for n in range(0, len(self.batch), rows)
        ]


@dataclass
class Room:
    """How many futures are drawn at once. It shrinks when a GPU runs out of memory."""

    futures: int = sys.maxsize

    def rows_for(self, model: EventModel, group: _Group) -> int:
        """How many of the group's histories one call of `generate` may be given."""
        events = GPU_HISTORY_EVENTS if devices.is_gpu(model.device) else HISTORY_EVENTS
        rows = min(events // group.batch.times.shape[1], self.futures // group.samples)
        if isinstance(model, LimitsHistories):
            rows = min(rows, model.histories_at_once(group.batch))
        return max(rows, 1)


def _as_span(steps: list[Step]) -> Span:
    def stacked(field: tuple[Tensor | None, ...]) -> Tensor | None:
        given = [values.flatten() for values in field if values is not None]
        return torch.stack(given, -1) if given else None

    return Span._make(map(stacked, zip(*steps, strict=True)))


def _take_span(model: EventModel, group: _Group, steps: Iterator[Step], left: Tensor) -> Span:
    """Takes steps while futures have time `left` [futures].

    It stops early once the few that go on cost less as histories of their own.
    """
    batch = group.batch
    taken: list[Step] = []
    silence = batch.silence.repeat_interleave(group.samples)
    counted = 0  # how many of the steps have been taken off `left`
    for step in steps:
        gaps = step.gaps.flatten().double()
        if not taken:  # a model that ignores silence draws as if the last event had just happened
            gaps = gaps.maximum(silence) if model.heeds_silence else gaps + silence
        taken.append(step._replace(gaps=gaps))
        if not _is_time_to_count(len(taken), model.device):
            continue
        left = left - torch.stack([step.gaps for step in taken[counted:]]).sum(0)
        counted = len(taken)
        going = int((left >= 0).sum())
        events_to_encode = going * (batch.times.shape[1] + len(taken))
        events_of_two_steps = 2 * len(left)
        if going < len(left) and events_to_encode <= events_of_two_steps:
            break
    span = _as_span(taken)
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


def _extended(model: EventModel, batch: EventBatch, span: Span) -> EventBatch:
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
        ahead = features_ahead(model.statistics, last, span.amounts)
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


class _GrowingFutures:
    """The events of all futures so far, in tensors that grow as the futures do."""

    def __init__(self, count: int, limit: int, device: torch.device) -> None:
        self.limit = limit
        self.lengths = torch.zeros(count, dtype=torch.int64, device=device)
        self.surprise = torch.zeros(count, dtype=torch.float64, device=device)
        self.fields: dict[str, Tensor] = {}  # [futures, n] each, named as in `Futures`

    def add(self, group: _Group, span: Span, times: Tensor, inside: Tensor) -> None:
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
        if span.surprise is not None:
            self.surprise[group.futures] += (span.surprise.double() * inside).sum(1)

    def as_futures(self, histories: int, samples: int) -> Futures:
        """On the CPU."""
        longest = int(self.lengths.max())
        weights = torch.exp(-self.surprise / self.lengths.clamp(min=1)) + 1e-300
        fields = {name: field[:, :longest] for name, field in self.fields.items()}
        flat = Futures(lengths=self.lengths, weights=weights, **fields)
        return flat.changed(lambda x: x.unflatten(0, (histories, samples)).cpu(), Futures._fields)


class Spans:
    """Draws up to `limit` events of `samples` futures of each history of a cohort."""

    def __init__(
        self,
        model: EventModel,
        cohort: Cohort,
        samples: int,
        limit: int,
        with_closed_forms: bool,
    ) -> None:
        self.model = model
        self.cohort = cohort
        self.samples = samples
        self.limit = limit
        self.with_closed_forms = with_closed_forms
        self._closed_forms: dict[int, ClosedForms] = {}  # by the first row that each is of

    @property
    def closed_forms(self) -> ClosedForms | None:
        """After `draw`, if they were asked for and the model has a law."""
        parts = [part for _, part in sorted(self._closed_forms.items())]
        return ClosedForms.joined(parts) if parts else None

    def _keep_closed_forms(
        self, model: IntensityModel, group: _Group, steps: Iterator[Step]
    ) -> None:
        """They share the encoding of the histories with the `steps`, unless a user's code draws those."""
        batch = group.batch
        is_shared = (
            isinstance(steps, StepsFromLaw) and steps.model is model and steps.batch is batch
        )
        encoded = (
            steps.history if isinstance(steps, StepsFromLaw) and is_shared else encode(model, batch)
        )
        cohort = self.cohort.of(slice(group.first_row, group.first_row + len(batch)))
        self._closed_forms[group.first_row] = closed_forms(model, cohort, batch, encoded)

    def _next_span(self, group: _Group, left: Tensor, generator: torch.Generator) -> Span:
        model = self.model
        most_steps = min(model.span, self.limit - group.done)
        steps = model.generate(group.batch, group.samples, most_steps, generator)
        if self.with_closed_forms and group.done == 0 and isinstance(model, IntensityModel):
            self._keep_closed_forms(model, group, steps)
        if model.statistics.terminal_types:
            steps = up_to_terminal(steps, group.batch, model.statistics)
        return _take_span(model, group, steps, left)

    @torch.no_grad()
    def draw(self, generator: torch.Generator, room: Room) -> Futures:
        """The futures in model time, on the CPU."""
        model = self.model
        batch = self.cohort.histories.batch().to(model.device)
        windows = torch.tensor(self.cohort.model_durations(), device=model.device)
        windows = windows.clamp(max=1e300).repeat_interleave(self.samples)
        now = torch.zeros_like(windows)
        events = _GrowingFutures(len(windows), self.limit, model.device)
        numbers = torch.arange(len(windows), device=model.device)
        waiting = [_Group(batch, self.samples, futures=numbers, done=0)]
        while waiting:
            group = waiting.pop()
            most_rows = room.rows_for(model, group)
            if len(group.batch) > most_rows:
                waiting += group.parts(most_rows)
                continue
            live = group.futures
            try:
                span = self._next_span(group, (windows - now)[live], generator)
            except torch.OutOfMemoryError:
                if len(group.batch) == 1:
                    raise
                room.futures = len(live) // 2
                waiting.append(group)  # its first part replaces any closed forms of the whole
                continue
            times = now[live, None] + devices.running_total(span.gaps)
            inside = times <= windows[live, None]
            events.add(group, span, times, inside)
            now[live] = times[:, -1]

            done = group.done + times.shape[1]
            going = inside[:, -1].nonzero()[:, 0]
            if done < self.limit and len(going):
                going_span = Span._make(None if x is None else x[going] for x in span)
                longer = _extended(model, group.batch[going // group.samples], going_span)
                waiting.append(_Group(longer, samples=1, futures=live[going], done=done))
        return events.as_futures(len(batch), self.samples)
