"""Thinning in PyTorch, with the steps and the random numbers of csrc/thinning/recurrence.h."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from tppkernels.ops.thinning.families import Intensity, Steps
from tppkernels.ops.thinning.random import Streams

NEVER = 1e37  # the longest gap, since gaps are float32
MAX_RATE = 1e33  # so that a sum over types stays finite
ROUNDING_MARGIN = 1 + 1e-5  # of a bound

# In place of a type.
NO_EVENT = -1
INVALID = -2  # a rate or a bound was NaN

Rates = Callable[[Tensor, Tensor], Tensor]  # (draws, tau) -> [n, K]
Bounds = Callable[[Tensor, Tensor, Tensor], Tensor]  # (draws, start, end) -> [n], on the total rate


class Stretch(NamedTuple):
    """Where each event may fall: none came before `start`, and one after `horizon` does not count."""

    start: Tensor
    horizon: Tensor

    def of(self, rows: Tensor) -> "Stretch":
        return Stretch(self.start[rows], self.horizon[rows].clamp(max=NEVER))


def _choose_type(rates: Tensor, target: Tensor) -> Tensor:
    """The type whose share of the running sum holds `target`; K if it lies beyond."""
    return (rates.cumsum(1) <= target[:, None]).sum(1)


class _Thinning:
    """The state of many draws. Each is at a time `t`, in a window with a bound on its rate.

    A window depends only on earlier draws, so its width changes the cost and never the law.
    """

    def __init__(self, rates: Rates, bounds: Bounds, stretch: Stretch, random: Streams) -> None:
        self.rates = rates
        self.bounds = bounds
        self.random = random
        self.horizon = stretch.horizon
        self.t = stretch.start.clone()
        self.types = torch.full_like(self.horizon, NO_EVENT, dtype=torch.int64)
        self.needs_window = torch.ones_like(self.horizon, dtype=torch.bool)
        self.width = torch.ones_like(self.t)
        self.least_width = torch.zeros_like(self.t)
        self.end = torch.zeros_like(self.t)
        self.bound = torch.zeros_like(self.t)

    def run(self) -> tuple[Tensor, Tensor]:
        undecided = torch.nonzero(self.horizon > self.t)[:, 0]
        while len(undecided):
            without_window = undecided[self.needs_window[undecided]]
            if len(without_window):
                self._open_windows(without_window)
                undecided = undecided[self.types[undecided] == NO_EVENT]
            self._advance(undecided)
            has_time_left = self.t[undecided] < self.horizon[undecided]
            undecided = undecided[(self.types[undecided] == NO_EVENT) & has_time_left]
        return self.t.masked_fill(self.types < 0, math.inf), self.types

    def _open_windows(self, draws: Tensor) -> None:
        # Float32 cannot tell closer times apart.
        self.least_width[draws] = self.t[draws] * 2.0**-22 + 1e-36
        self.width[draws] = torch.maximum(self.width[draws], self.least_width[draws])
        self.end[draws] = torch.minimum(self.t[draws] + self.width[draws], self.horizon[draws])
        bound = self.bounds(draws, self.t[draws], self.end[draws])
        self.bound[draws] = bound.double() * ROUNDING_MARGIN
        self.needs_window[draws] = False
        self.types[draws[self.bound[draws].isnan()]] = INVALID

    def _advance(self, draws: Tensor) -> None:
        """To the next proposal, or to the window's end if that comes first."""
        wait = self.random.exponential(draws)
        is_inside = wait < self._proposals_left(draws)
        self._leave_windows(draws[~is_inside])
        proposed = draws[is_inside]
        if len(proposed):
            self.t[proposed] += wait[is_inside] / self.bound[proposed]
            self._accept_or_reject(proposed)

    def _proposals_left(self, draws: Tensor) -> Tensor:
        """How many are expected in the rest of the window."""
        return self.bound[draws] * (self.end[draws] - self.t[draws])

    def _leave_windows(self, draws: Tensor) -> None:
        self.t[draws] = self.end[draws]
        self.needs_window[draws] = True
        was_nearly_empty = self.bound[draws] * self.width[draws] < 0.25
        self.width[draws] *= torch.where(was_nearly_empty, 4, 2)

    def _accept_or_reject(self, draws: Tensor) -> None:
        rates = self.rates(draws, self.t[draws]).double().clamp(max=MAX_RATE)
        total = rates.sum(1)
        chosen = _choose_type(rates, self.random.uniform(draws) * self.bound[draws])
        chosen = torch.where(chosen < rates.shape[1], chosen, NO_EVENT)
        self.types[draws] = chosen.masked_fill(total.isnan(), INVALID)
        is_loose = (self.types[draws] == NO_EVENT) & (2 * total < self.bound[draws])
        self._narrow_windows(draws[is_loose])

    def _narrow_windows(self, draws: Tensor) -> None:
        """After a loose bound. The rest of a window that cannot be narrowed is skipped."""
        is_narrowest = self.width[draws] == self.least_width[draws]
        self.t[draws] = torch.where(is_narrowest, self.end[draws], self.t[draws])
        self.width[draws] /= torch.where(self._proposals_left(draws) > 2, 4, 1)
        self.needs_window[draws] = True


def thin(rates: Rates, bounds: Bounds, stretch: Stretch, random: Streams) -> tuple[Tensor, Tensor]:
    """Ogata's thinning on look-ahead windows: a gap and a type for each draw."""
    return _Thinning(rates, bounds, stretch, random).run()


def _draw_from_steps(
    steps: Steps, rows: Tensor, stretch: Stretch, random: Streams
) -> tuple[Tensor, Tensor]:
    """Needs no thinning: the event comes where the rate's integral reaches one exponential draw."""
    draws = torch.arange(len(rows), device=rows.device)
    knots = steps.knots.double()
    edges = torch.cat([knots, knots.new_tensor([NEVER])])
    edges = edges.clamp(stretch.start[:, None], stretch.horizon[:, None])
    totals = steps.rates.double().sum(2)[rows]
    integrals = torch.nn.functional.pad((totals * edges.diff()).cumsum(1), (1, 0))  # to each edge

    wait = random.exponential(draws)
    has_no_event = wait >= integrals[:, -1]
    piece = ((integrals <= wait[:, None]).sum(1) - 1).clamp(max=len(knots) - 1)
    total = totals[draws, piece]
    gaps = edges[draws, piece] + (wait - integrals[draws, piece]) / total

    types = _choose_type(steps.rates[rows, piece].double(), random.uniform(draws) * total)
    types = types.clamp(max=steps.num_types - 1)
    types = types.masked_fill(gaps.isnan(), INVALID).masked_fill(has_no_event, NO_EVENT)
    return gaps.masked_fill(has_no_event, math.inf), types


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
        return _draw_from_steps(intensity, rows, stretch, random)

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
    all_draws = torch.arange(intensity.batch_size * samples, device=seed.device)
    parts = []
    for draws in all_draws.split(intensity.rows_at_once):
        rows = draws // samples
        random = Streams(seed, rows, draws % samples)
        parts.append(_draw(intensity, rows, stretch.of(rows), random))
    gaps, types = zip(*parts, strict=True)
    return torch.cat(gaps), torch.cat(types)
