"""The one roll-out engine: S futures of each history, in bounded memory."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from python_models import devices
from python_models.data.sequences import Array, EventBatch, Sequences
from python_models.errors import notify
from python_models.events.base import EventModel
from python_models.forecasting import stamps
from python_models.forecasting.futures import Futures
from python_models.training import memory
from tppkernels.ops.thinning.reference import INVALID

FUTURES, FUTURE_EVENTS = 2**13, 2**23  # held at once
EVENT_BYTES = 160  # while futures are drawn and become a table


class _Group(NamedTuple):
    """Futures that have come equally far: `samples` of each row of `batch`."""

    batch: EventBatch
    samples: int
    futures: Tensor  # [rows x samples]: their numbers
    done: int  # how many events each has

    def parts(self, rows: int) -> list["_Group"]:
        return [
            self._replace(
                batch=self.batch[n : n + rows],
                futures=self.futures[n * self.samples : (n + rows) * self.samples],
            )
            for n in range(0, len(self.batch), rows)
        ]


class _Span(NamedTuple):
    """The next n events of a group's futures, [futures, n] each."""

    gaps: Tensor
    types: Tensor
    surprises: Tensor | None
    amounts: Tensor | None
    mean_amounts: Tensor | None

    def of(self, rows: Tensor) -> "_Span":
        return _Span(*(None if x is None else x[rows] for x in self))  # type: ignore[arg-type]


def _stacked(steps: tuple[Tensor | None, ...]) -> Tensor | None:
    known = [x.flatten() for x in steps if x is not None]
    return torch.stack(known, -1) if known else None


def _span(
    model: EventModel, group: _Group, steps: int, left: Tensor, generator: torch.Generator
) -> _Span:
    """Up to `steps` events, while futures have time `left` [futures].

    It stops early once the few that go on cost less as histories of their own.
    """
    batch = group.batch
    parts: list[_Span] = []
    silence = batch.silence.repeat_interleave(group.samples)
    counted = 0  # of the parts, that `left` allows for
    for step in model.generate(batch, group.samples, steps, generator):
        gaps = step.gaps.flatten().double()
        if not parts:  # a model that ignores silence draws as if the last event had just happened
            gaps = gaps.maximum(silence) if model.heeds_silence else gaps + silence
        parts.append(_Span(gaps, step.types, step.surprise, step.amounts, step.mean_amounts))
        if not _is_time_to_look(len(parts), model.device):
            continue
        left = left - torch.stack([part.gaps for part in parts[counted:]]).sum(0)
        counted = len(parts)
        going = int((left >= 0).sum())
        events_to_encode = going * (batch.times.shape[1] + len(parts))
        events_of_two_steps = 2 * len(left)
        if going < len(left) and events_to_encode <= events_of_two_steps:
            break
    span = _Span(*map(_stacked, zip(*parts, strict=True)))  # type: ignore[arg-type]
    if ((span.types == INVALID) | span.gaps.isnan()).any():  # a GPU draws without checking
        raise ValueError("the model's intensity became NaN during a roll-out")
    return span


def _is_time_to_look(steps: int, device: torch.device) -> bool:
    """To count the futures that go on means a wait for a GPU. Most that end do so early."""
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
    gaps, types = span.gaps, span.types
    old = batch.lengths[:, None]
    lengths = batch.lengths + gaps.shape[1]
    cut = (lengths - model.context).clamp(min=0)
    steps = cut[:, None] + torch.arange(int((lengths - cut).max()), device=gaps.device)
    steps = steps.minimum(lengths[:, None] - 1)
    index = torch.where(steps < old, steps, steps - old + batch.times.shape[1])
    joined = replace(
        batch,
        times=torch.cat([batch.times, batch.last_times + gaps.cumsum(1)], 1),
        types=torch.cat([batch.types, types], 1),
    )
    places = torch.arange(joined.times.shape[1], device=gaps.device)
    real = (places < old) | (places >= batch.times.shape[1])
    features = batch.features
    if features is not None:
        last = features.take_along_dim(old[..., None] - 1, 1).expand(-1, gaps.shape[1], -1)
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
        recalled=_recalled(model, joined, real & (places < index[:, :1])),
    )


def _futures(
    model: EventModel,
    batch: EventBatch,
    samples: int,
    limit: int,
    windows: Tensor,
    generator: torch.Generator,
) -> Futures:
    """On the model's clock, as `windows` [B] are."""
    windows = windows.clamp(max=1e300).repeat_interleave(samples)
    numbers = torch.arange(len(windows), device=model.device)
    now = torch.zeros_like(windows)
    surprise = torch.zeros_like(windows)
    lengths = torch.zeros_like(numbers)
    events: dict[str, Tensor] = {}  # [futures, n] each, named as in `Futures`
    waiting = [_Group(batch, samples, numbers, 0)]
    while waiting:
        group = waiting.pop()
        if len(group.batch) > (rows := model.histories_at_once(group.batch)):
            waiting += group.parts(rows)
            continue
        live = group.futures
        steps = min(model.span, limit - group.done)
        span = _span(model, group, steps, (windows - now)[live], generator)
        drawn = now[live, None] + span.gaps.cumsum(1)
        inside = drawn <= windows[live, None]
        done = group.done + drawn.shape[1]
        new = {"times": drawn, "types": span.types}
        if span.amounts is not None and span.mean_amounts is not None:
            new |= {"amounts": span.amounts, "mean_amounts": span.mean_amounts}
        for name, values in new.items():
            kept = events.get(name, values.new_zeros(len(windows), 0))
            if done > kept.shape[1]:
                kept = torch.nn.functional.pad(kept, (0, min(2 * done, limit) - kept.shape[1]))
            kept[live, group.done : done] = values.masked_fill(~inside, 0)
            events[name] = kept
        lengths[live] += inside.sum(1)
        if span.surprises is not None:
            surprise[live] += (span.surprises.double() * inside).sum(1)
        now[live] = drawn[:, -1]
        going = inside[:, -1].nonzero()[:, 0]
        if done < limit and len(going):
            histories = group.batch[going // group.samples]
            longer = _extended(model, histories, span.of(going))
            waiting.append(_Group(longer, 1, live[going], done))
    longest = int(lengths.max())
    weights = torch.exp(-surprise / lengths.clamp(min=1)) + 1e-300
    drawn_events = {name: x[:, :longest] for name, x in events.items()}
    futures = Futures(lengths=lengths, weights=weights, **drawn_events)
    return futures.changed(lambda x: x.unflatten(0, (len(batch), samples)).cpu(), Futures._fields)


def warn_cut_off(count: int, limit: int) -> None:
    message = f"{count:,} futures were cut off at {limit:,} events; the process may explode (`max_events`)"
    notify(message)


def roll_out(
    model: EventModel,
    histories: Sequences,
    samples: int,
    limit: int,
    windows: Array | None = None,
    seed: int = 0,
    share: Callable[[Any], Any] = list,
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
    durations = np.full(len(histories), np.inf) if windows is None else windows
    at_once = min(FUTURES, FUTURE_EVENTS // max(limit, model.floats_per_event))
    if windows is None and not model.can_end:
        memory.require(samples * limit * EVENT_BYTES, "the futures", memory.FEWER_DRAWS)
    cut = 0
    for number, rows in share(list(enumerate(histories.plan(max(at_once // samples, 1))))):
        generator = torch.Generator(model.device)
        generator.manual_seed(int(np.random.default_rng([seed, number]).integers(2**62)))
        some = histories[rows]
        spans = torch.tensor(stamps.on_model_clock(durations[rows], some), device=model.device)
        with torch.no_grad():
            futures = _futures(
                model, some.batch().to(model.device), samples, limit, spans, generator
            )
        cut += int((futures.lengths == limit).sum())
        yield rows, stamps.as_stamped(futures, some, durations[rows])
    if cut and windows is not None:
        on_cut_off(cut, limit)
