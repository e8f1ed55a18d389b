"""Thinning for anyone's PyTorch intensity, whose bound must be estimated and watched."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from tppkernels.ops.runtime import checks
from tppkernels.ops.thinning import reference
from tppkernels.ops.thinning.families import MAX_TYPES, Intensity, in_range
from tppkernels.ops.thinning.random import Streams

PROBES, MARGIN = 5, 1.5
PATIENCE = 512  # proposals under a constant bound; a rate that has died out would never end
REDRAWS = 16


class Callback(Intensity):
    """fn(rows [n], tau [n]) -> rates [n, K]. It is called on undecided rows only, without gradient.

    The bound on each window is 1.5 times the largest of five probes. `bound`, a number or [B],
    is used instead wherever the probes stay under it, for a draw's first 512 proposals: give
    one if the rate has spikes that probes could miss. If a rate is met above the bound in use,
    that row's bound is raised and all its samples are drawn again; after 16 rounds it is an error.
    """

    def __init__(
        self,
        fn: Callable[[Tensor, Tensor], Tensor],
        batch_size: int,
        num_types: int,
        bound: float | Tensor | None = None,
        *,
        device: torch.device | str | None = None,
        dtype: torch.dtype = torch.float32,
    ) -> None:
        if not callable(fn):
            raise TypeError(f"fn must be callable, got {type(fn).__name__}")
        checks.count("batch_size", batch_size, 0)
        checks.count("num_types", num_types, 1, MAX_TYPES)
        self.fn, self.batch_size, self.num_types, self.dtype = fn, batch_size, num_types, dtype
        self.bound = checks.per_row("bound", 0.0 if bound is None else bound, batch_size, device)
        self.device = self.bound.device

    def check(self) -> None:
        in_range("bound", self.bound, 0)

    def __call__(self, rows: Tensor, tau: Tensor) -> Tensor:
        rates = self.fn(rows, tau.to(self.dtype))
        checks.tensor("fn's result", rates, "real", self.device, n=len(rows), K=self.num_types)
        if len(bad := torch.nonzero(~(rates >= 0))):
            n, k = bad[0]
            raise ValueError(
                f"fn gave the rate {rates[n, k]} for row {rows[n]}, type {k}, at tau={tau[n]:g}"
            )
        return rates.double().clamp(max=reference.MAX_RATE)


class _Round:
    """One attempt at the draws `rows`. It notes the rows whose bound was too low."""

    def __init__(self, intensity: Callback, rows: Tensor, floor: Tensor, margin: float) -> None:
        self.intensity, self.rows, self.floor, self.margin = intensity, rows, floor[rows], margin
        self.proposals, self.in_use = torch.zeros_like(self.floor), torch.zeros_like(self.floor)
        self.exceeded = torch.zeros_like(floor)

    def bounds(self, draws: Tensor, start: Tensor, end: Tensor) -> Tensor:
        steps = torch.linspace(0, 1, PROBES, dtype=torch.float64, device=start.device)
        tau = torch.lerp(start[:, None], end[:, None], steps).flatten()
        rates = self.intensity(self.rows[draws].repeat_interleave(PROBES), tau)
        seen = rates.sum(1).view(-1, PROBES).amax(1)
        trusted = (seen <= self.floor[draws]) & (self.proposals[draws] < PATIENCE)
        self.in_use[draws] = torch.where(trusted, self.floor[draws], self.margin * seen)
        return self.in_use[draws]

    def rates(self, draws: Tensor, tau: Tensor) -> Tensor:
        rates = self.intensity(self.rows[draws], tau)
        total = rates.sum(1)
        above = total * (total > self.in_use[draws] * (1 + 1e-5))
        self.exceeded.scatter_reduce_(0, self.rows[draws], above, "amax")
        self.proposals[draws] += 1
        return rates


def thinning(
    intensity: Callback, samples: int, stretch: reference.Stretch, seed: Tensor
) -> tuple[Tensor, Tensor]:
    """Gaps and types, flat [B * S]."""
    draws = torch.arange(intensity.batch_size * samples, device=seed.device)
    gaps, types = torch.full_like(draws, math.inf, dtype=torch.float64), torch.empty_like(draws)
    floor = intensity.bound
    for attempt in range(REDRAWS):
        rows = draws // samples
        watch = _Round(intensity, rows, floor, MARGIN * (1 + attempt))
        random = Streams(seed + attempt, rows, draws % samples)
        gaps[draws], types[draws] = reference.thin(
            watch.rates, watch.bounds, stretch.of(rows), random
        )
        floor = torch.maximum(floor, MARGIN * watch.exceeded)
        draws = draws[watch.exceeded[rows] > 0]
        if not len(draws):
            return gaps, types
    raise ValueError(
        f"fn keeps exceeding its bound in row {int(draws[0]) // samples}. Pass a higher `bound`."
    )
