"""Gives drawn counts the spread that the level adds.

Futures are drawn at the forecast level, and are then scaled by their paths of it. So a renewal keeps
its date, and a market its hours, on every path.
"""

from typing import NamedTuple

import torch
from torch import Tensor


class Sums(NamedTuple):
    """Of the events in each future, [..., S] each."""

    counts: Tensor
    amounts: Tensor | None = None

    def __add__(self, other: "Sums") -> "Sums":  # type: ignore[override]
        if self.amounts is None or other.amounts is None:
            return Sums(self.counts + other.counts)
        return Sums(self.counts + other.counts, self.amounts + other.amounts)

    def repeated(self, futures: int) -> "Sums":
        """As that many futures, which is a multiple of S."""
        times = futures // self.counts.shape[-1]
        return Sums._make(None if x is None else x.tile(times) for x in self)


def central(values: Tensor, level: float, dim: int) -> tuple[Tensor, Tensor]:
    """The ends of the interval that leaves out at most (1 - level) / 2 of `values` on each side."""
    ordered = values.sort(dim).values
    outside = int((1 - level) / 2 * values.shape[dim] + 1e-9)
    return ordered.select(dim, outside), ordered.select(dim, -1 - outside)


def with_level(drawn: Sums, factors: Tensor) -> Sums:
    """Each future's sums, had the level been these `factors` [..., S] times its forecast.

    A Poisson count stays one in mean and variance.
    """
    counts = drawn.counts
    mean = counts.mean(-1, keepdim=True)
    scaled = (mean * factors + (counts - mean) * factors.sqrt()).clamp(min=0).round()
    if drawn.amounts is None:
        return Sums(scaled)
    usual = drawn.amounts.mean(-1, keepdim=True) / mean.clamp(min=1e-300)
    return Sums(scaled, torch.where(counts > 0, drawn.amounts * (scaled / counts), usual * scaled))
