"""Thinning in PyTorch, with the steps and the random numbers of csrc/thinning/recurrence.h."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from tppkernels.ops.thinning.families import Intensity, Steps
from tppkernels.ops.thinning.random import Streams

NEVER, MAX_RATE = 1e37, 1e33
NO_EVENT, INVALID = -1, -2


class Stretch(NamedTuple):
    """Where each event may fall: none came before `start`, and one after `horizon` does not count."""

    start: Tensor
    horizon: Tensor

    def of(self, rows: Tensor) -> "Stretch":
        return Stretch(self.start[rows], self.horizon[rows].clamp(max=NEVER))


def _choose_type(rates: Tensor, target: Tensor) -> Tensor:
    """The type whose share of the running sum holds `target`; K if it lies beyond."""
    return (rates.cumsum(1) <= target[:, None]).sum(1)


def thin(
    rates: Callable[[Tensor, Tensor], Tensor],
    bounds: Callable[[Tensor, Tensor, Tensor], Tensor],
    stretch: Stretch,
    random: Streams,
) -> tuple[Tensor, Tensor]:
    """rates(draws, tau) -> [n, K]; bounds(draws, start, end) -> [n], on the total rate."""
    horizon = stretch.horizon
    t = stretch.start.clone()
    width = torch.ones_like(t)
    end, bound, finest = (torch.zeros_like(t) for _ in range(3))
    types = torch.full_like(horizon, NO_EVENT, dtype=torch.int64)
    stale = torch.ones_like(horizon, dtype=torch.bool)
    live = torch.nonzero(horizon > t)[:, 0]
    while len(live):
        if len(new := live[stale[live]]):
            finest[new] = t[new] * 2.0**-22 + 1e-36
            width[new] = torch.maximum(width[new], finest[new])
            end[new] = torch.minimum(t[new] + width[new], horizon[new])
            bound[new], stale[new] = bounds(new, t[new], end[new]).double() * (1 + 1e-5), False
            types[new[bound[new].isnan()]] = INVALID
            live = live[types[live] == NO_EVENT]
        wait = random.exponential(live)
        inside = wait < bound[live] * (end[live] - t[live])
        passed, tried = live[~inside], live[inside]
        t[passed], stale[passed] = end[passed], True
        width[passed] *= torch.where(bound[passed] * width[passed] < 0.25, 4, 2)
        if len(tried):
            t[tried] += wait[inside] / bound[tried]
            now = rates(tried, t[tried]).double().clamp(max=MAX_RATE)
            chosen, total = _choose_type(now, random.uniform(tried) * bound[tried]), now.sum(1)
            types[tried] = torch.where(chosen < now.shape[1], chosen, NO_EVENT).masked_fill(
                total.isnan(), INVALID
            )
            loose = tried[(types[tried] == NO_EVENT) & (2 * total < bound[tried])]
            t[loose] = torch.where(width[loose] == finest[loose], end[loose], t[loose])
            width[loose] /= torch.where(bound[loose] * (end[loose] - t[loose]) > 2, 4, 1)
            stale[loose] = True
        live = live[(types[live] == NO_EVENT) & (t[live] < horizon[live])]
    return t.masked_fill(types < 0, math.inf), types


def _steps(steps: Steps, rows: Tensor, stretch: Stretch, random: Streams) -> tuple[Tensor, Tensor]:
    """One exponential, spent along the pieces."""
    every, knots = torch.arange(len(rows), device=rows.device), steps.knots.double()
    edges = torch.cat([knots, knots.new_tensor([NEVER])])
    edges = edges.clamp(stretch.start[:, None], stretch.horizon[:, None])
    totals = steps.rates.double().sum(2)[rows]
    spent = torch.nn.functional.pad((totals * edges.diff()).cumsum(1), (1, 0))
    wait = random.exponential(every)
    piece = ((spent <= wait[:, None]).sum(1) - 1).clamp(max=len(knots) - 1)
    total, none = totals[every, piece], wait >= spent[:, -1]
    gaps = edges[every, piece] + (wait - spent[every, piece]) / total
    types = _choose_type(steps.rates[rows, piece].double(), random.uniform(every) * total)
    types = types.clamp(max=steps.num_types - 1).masked_fill(none, NO_EVENT)
    return gaps.masked_fill(none, math.inf), types.masked_fill(gaps.isnan() & ~none, INVALID)


def _checked_rates(rates: Tensor, rows: Tensor, intensity: Intensity, method: str) -> Tensor:
    """What a method of a user's subclass returned for `rows`."""
    is_tensor = isinstance(rates, Tensor)
    if is_tensor and rates.dim() == 2 and len(rates) in (1, len(rows)):
        return rates
    got = list(rates.shape) if is_tensor else type(rates).__name__
    name = f"{type(intensity).__name__}.{method}"
    raise ValueError(f"{name} must return a tensor [n={len(rows)}, K], got {got}")


def _draw(
    intensity: Intensity, rows: Tensor, stretch: Stretch, random: Streams
) -> tuple[Tensor, Tensor]:
    if isinstance(intensity, Steps):
        return _steps(intensity, rows, stretch, random)

    def rates(draws: Tensor, tau: Tensor) -> Tensor:
        return _checked_rates(intensity(rows[draws], tau), draws, intensity, "__call__")

    def bounds(draws: Tensor, start: Tensor, end: Tensor) -> Tensor:
        of_types = intensity.upper_bound(rows[draws], start, end)
        # The default bound has the shape that `__call__` gives.
        is_default = type(intensity).upper_bound is Intensity.upper_bound
        method = "__call__" if is_default else "upper_bound"
        return _checked_rates(of_types, draws, intensity, method).clamp(max=MAX_RATE).sum(1)

    return thin(rates, bounds, stretch, random)


def thinning(
    intensity: Intensity, samples: int, stretch: Stretch, seed: Tensor
) -> tuple[Tensor, Tensor]:
    """Gaps and types, flat [B * S]."""
    parts = []
    for draws in torch.arange(intensity.batch_size * samples, device=seed.device).split(
        intensity.rows_at_once
    ):
        rows = draws // samples
        random = Streams(seed, rows, draws % samples)
        parts.append(_draw(intensity, rows, stretch.of(rows), random))
    gaps, types = zip(*parts, strict=True)
    return torch.cat(gaps), torch.cat(types)
