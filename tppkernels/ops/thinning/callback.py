"""Thinning for anyone's PyTorch intensity, whose bound must be estimated and watched."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from tppkernels.ops.runtime import checks
from tppkernels.ops.thinning import reference
from tppkernels.ops.thinning.families import MAX_TYPES, Intensity, in_range
from tppkernels.ops.thinning.random import Streams

PROBES = 5  # evaluations of the rate on each window
MARGIN = 1.5  # an estimated bound is this many times the largest rate seen
PATIENCE = 512  # proposals under a constant bound; a rate that has died out would never end
MAX_ROUNDS = 16


class Callback(Intensity):
    """The rates that a function gives, such as any PyTorch model. Their bound is estimated.

    The bound on each window is 1.5 times the largest total rate at five probes. If a rate is met
    above the bound in use, that row's bound is raised and all its samples are drawn again. After
    16 rounds, `thinning` raises a `ValueError`, as it does for a rate that is negative or NaN.

    Args:
        fn: from `rows` `[n]` and `tau` `[n]` to the rates `[n, K]` of those rows, `tau` after their
            last events. It is called without gradient, and only for draws that are undecided.
        batch_size: B, the number of rows.
        num_types: K, the number of event types.
        bound: on the sum of a row's rates, a number or `[B]`. Give one if the rate has spikes that
            probes could miss. It replaces the estimate wherever the probes stay under it, for a
            draw's first 512 proposals.
        device: where `fn` takes and gives its tensors. By default that of `bound`, or torch's
            default device.
        dtype: of `tau`, and of the gaps that `thinning` returns.

    Raises:
        TypeError: if `fn` is not callable, or a size is not an integer.
        ValueError: if a size is out of range, or `bound` has the wrong shape.

    Examples:
        At the rate `2 tau`, the mean gap is `sqrt(pi) / 2`, or 0.886:

        >>> rising = tk.intensity.Callback(lambda rows, tau: 2 * tau[:, None], 1, 1)
        >>> gaps, types = tk.thinning(rising, num_samples=10_000)
        >>> round(gaps.mean().item(), 1)
        0.9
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
        self.fn = fn
        self.batch_size = batch_size
        self.num_types = num_types
        self.dtype = dtype
        self.bound = checks.per_row("bound", 0.0 if bound is None else bound, batch_size, device)
        self.device = self.bound.device

    def check(self) -> None:
        in_range("bound", self.bound, low=0)

    def __call__(self, rows: Tensor, tau: Tensor) -> Tensor:
        rates = self.fn(rows, tau.to(self.dtype))
        checks.tensor("fn's result", rates, "real", self.device, n=len(rows), K=self.num_types)
        negative_or_nan = torch.nonzero(~(rates >= 0))
        if len(negative_or_nan):
            n, k = negative_or_nan[0]
            raise ValueError(
                f"fn gave the rate {rates[n, k]} for row {rows[n]}, type {k}, at tau={tau[n]:g}"
            )
        return rates.double().clamp(max=reference.MAX_RATE)


class _Round:
    """One try at n draws, of the rows `rows` [n]. It notes the rows whose bound was too low."""

    def __init__(
        self, intensity: Callback, rows: Tensor, constant_bounds: Tensor, margin: float
    ) -> None:
        self.intensity = intensity
        self.rows = rows
        self.margin = margin
        self.constant_bounds = constant_bounds[rows]
        self.proposals = torch.zeros_like(self.constant_bounds)
        self.bounds_in_use = torch.zeros_like(self.constant_bounds)
        # [B]: each row's highest total rate above the bound in use, or 0 if there was none.
        self.excessive_rates = torch.zeros_like(constant_bounds)

    def bounds(self, draws: Tensor, start: Tensor, end: Tensor) -> Tensor:
        shares = torch.linspace(0, 1, PROBES, dtype=torch.float64, device=start.device)
        tau = torch.lerp(start[:, None], end[:, None], shares).flatten()
        rates = self.intensity(self.rows[draws].repeat_interleave(PROBES), tau)
        highest = rates.sum(1).view(-1, PROBES).amax(1)
        constant = self.constant_bounds[draws]
        uses_constant = (highest <= constant) & (self.proposals[draws] < PATIENCE)
        self.bounds_in_use[draws] = torch.where(uses_constant, constant, self.margin * highest)
        return self.bounds_in_use[draws]

    def rates(self, draws: Tensor, tau: Tensor) -> Tensor:
        rates = self.intensity(self.rows[draws], tau)
        total = rates.sum(1)
        is_excessive = total > self.bounds_in_use[draws] * reference.ROUNDING_MARGIN
        self.excessive_rates.scatter_reduce_(0, self.rows[draws], total * is_excessive, "amax")
        self.proposals[draws] += 1
        return rates


def thinning(
    intensity: Callback, samples: int, stretch: reference.Stretch, seed: Tensor
) -> tuple[Tensor, Tensor]:
    """Gaps and types, flat [B * S]."""
    draws = torch.arange(intensity.batch_size * samples, device=seed.device)
    gaps = torch.full_like(draws, math.inf, dtype=torch.float64)
    types = torch.empty_like(draws)
    constant_bounds = intensity.bound
    for number in range(MAX_ROUNDS):
        rows = draws // samples
        this_round = _Round(intensity, rows, constant_bounds, margin=MARGIN * (1 + number))
        random = Streams(seed + number, rows, draws % samples)
        gaps[draws], types[draws] = reference.thin(
            this_round.rates, this_round.bounds, stretch.of(rows), random
        )
        constant_bounds = torch.maximum(constant_bounds, MARGIN * this_round.excessive_rates)
        draws = draws[this_round.excessive_rates[rows] > 0]
        if not len(draws):
            return gaps, types
    row = int(draws[0]) // samples
    raise ValueError(f"fn keeps exceeding its bound in row {row}. Pass a higher `bound`.")
