"""The one roll-out engine: S futures of each history, in bounded memory."""

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from python_models.data.sequences import Array, EventBatch, Sequences
from python_models.errors import Notice
from python_models.events.base import EventModel

FUTURES, FUTURE_EVENTS, HISTORY_EVENTS = 2**13, 2**23, 2**16  # held at once


class Futures(NamedTuple):
    times: Tensor  # [B, S, N] float64, since the last observed event
    types: Tensor  # [B, S, N]
    lengths: Tensor  # [B, S]
    weights: Tensor  # [B, S]: 1, or the inverse perplexity if the model gives one


def _span(
    model: EventModel,
    batch: EventBatch,
    samples: int,
    steps: int,
    left: Tensor,
    generator: torch.Generator,
) -> tuple[Tensor, ...]:
    """Gaps, types and surprises [B * S, n], until no future has time `left` [B] any more."""
    parts, left = [], left[:, None]
    for step in model.generate(batch, samples, steps, generator):
        surprise = torch.zeros_like(step.gaps) if step.surprise is None else step.surprise.double()
        parts.append((step.gaps, step.types, surprise))
        left = left - step.gaps
        if not (left >= 0).any():
            break
    return tuple(torch.stack(x, -1).flatten(0, 1) for x in zip(*parts, strict=True))


def _extended(batch: EventBatch, gaps: Tensor, types: Tensor, keep: int) -> EventBatch:
    """Each history followed by its new events [B, n], cut to the last `keep`."""
    lengths = batch.lengths + gaps.shape[1]
    width = min(int(lengths.max()), keep)
    steps = (lengths - width).clamp(min=0)[:, None] + torch.arange(width, device=gaps.device)
    steps, old = steps.minimum(lengths[:, None] - 1), batch.lengths[:, None]
    index = torch.where(steps < old, steps, steps - old + batch.times.shape[1])
    times = torch.cat([batch.times, batch.times.gather(1, old - 1) + gaps.cumsum(1)], 1)
    features = batch.features
    if features is not None:
        features = torch.nn.functional.pad(
            features, (0, 0, 0, gaps.shape[1]), value=math.nan
        ).take_along_dim(index[..., None], 1)
    types = torch.cat([batch.types, types], 1).gather(1, index)
    return replace(
        batch,
        times=times.gather(1, index),
        types=types,
        lengths=lengths.clamp(max=keep),
        features=features,
        history=None,
        ends=None,
    )


def _futures(
    model: EventModel,
    batch: EventBatch,
    samples: int,
    limit: int,
    windows: Tensor,
    generator: torch.Generator,
) -> Futures:
    shape, keep, device = (len(batch), samples), model.settings.context, model.device
    live = torch.arange(len(batch) * samples, device=device)
    windows = windows.clamp(max=1e300).repeat_interleave(samples)
    now = torch.zeros_like(windows)
    surprise = torch.zeros_like(windows)
    lengths = torch.zeros_like(live)
    pieces, done = [], 0
    while True:
        steps, left = min(model.span, limit - done), (windows - now)[live][::samples]
        size = max(HISTORY_EVENTS // batch.times.shape[1], 1)
        parts = [
            _span(model, batch[n : n + size], samples, steps, left[n : n + size], generator)
            for n in range(0, len(batch), size)
        ]
        gaps, types, surprises = (
            torch.cat(
                [torch.nn.functional.pad(x, (0, steps - x.shape[1]), value=fill) for x in column]
            )
            for column, fill in zip(zip(*parts, strict=True), (math.inf, 0, 0), strict=True)
        )
        times = now[live, None] + gaps.cumsum(1)
        inside = times <= windows[live, None]
        new = times.masked_fill(~inside, 0), types * inside
        pieces.append([x.new_zeros(len(now), steps).index_copy_(0, live, x) for x in new])
        lengths[live] += inside.sum(1)
        surprise[live] += (surprises * inside).sum(1)
        now[live], done, going = times[:, -1], done + steps, inside[:, -1].nonzero()[:, 0]
        if done == limit or not len(going):
            break
        batch = _extended(batch[going // samples], gaps[going], types[going], keep)
        live, samples = live[going], 1
    times, types = (torch.cat(x, 1)[:, : int(lengths.max())] for x in zip(*pieces, strict=True))
    weights = torch.exp(-surprise / lengths.clamp(min=1)) + 1e-300
    return Futures(*(x.unflatten(0, shape) for x in (times, types, lengths, weights)))


def roll_out(
    model: EventModel,
    histories: Sequences,
    samples: int,
    limit: int,
    windows: Array | None = None,
    seed: int = 0,
    share: Callable[[Any], Any] = list,
) -> Iterator[tuple[Array, Futures]]:
    """Yields rows of `histories`, none of them empty, and their futures on the CPU.

    A future has `limit` events, unless the process dies out. With `windows`, it has all events up
    to that long after the last observed one, and a notice tells of any that `limit` cut off.
    `share` picks this process's chunks; the draws do not depend on it.
    """
    histories, cut = histories.last(model.settings.context), 0
    at_once = min(FUTURES, FUTURE_EVENTS // max(limit, model.floats_per_event))
    for number, rows in share(list(enumerate(histories.plan(max(at_once // samples, 1))))):
        generator = torch.Generator(model.device)
        generator.manual_seed(int(np.random.default_rng([seed, number]).integers(2**62)))
        spans = torch.tensor(
            np.full(len(rows), np.inf) if windows is None else windows[rows], device=model.device
        )
        with torch.no_grad():
            futures = _futures(
                model, histories[rows].batch().to(model.device), samples, limit, spans, generator
            )
        cut += int((futures.lengths == limit).sum())
        yield rows, Futures(*(x.cpu() for x in futures))
    if cut and windows is not None:
        warn_cut_off(cut, limit)


def warn_cut_off(count: int, limit: int) -> None:
    message = f"{count:,} futures were cut off at {limit:,} events; the process may explode (--max-events)"
    warnings.warn(message, Notice, stacklevel=3)
