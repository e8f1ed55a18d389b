"""A piecewise constant intensity, plus windows in which one type has a further rate."""

import torch
from torch import Tensor

from python_models.events.laws.base import Law
from python_models.events.laws.steps import StepsLaw, step_masses


class WindowsLaw(Law):
    """`steps`, and for tau in [opens, closes), [..., W] each, `heights` more for `types` [W]."""

    closed_form = True

    def __init__(
        self, steps: StepsLaw, opens: Tensor, closes: Tensor, heights: Tensor, types: Tensor
    ) -> None:
        super().__init__(steps.like)
        self.steps, self.heights, self.types = steps, heights, types
        self.with_terms_of(steps)
        self.opens, self.closes = opens.clamp(min=0), closes.clamp(min=0)

    def log_rates(self, tau: Tensor) -> Tensor:
        base, tau = self.steps.log_rates(tau), tau[..., None]
        inside = (tau >= self.opens[..., None, :]) & (tau < self.closes[..., None, :])
        more = torch.zeros_like(base).index_add(-1, self.types, inside * self.heights[..., None, :])
        return torch.where(more > 0, base.logaddexp(more.clamp(min=1e-30).log()), base)

    def integral(self, tau: Tensor) -> Tensor:
        spent = tau[..., None].clamp(self.opens, self.closes) - self.opens
        return self.steps.integral(tau) + (spent * self.heights).sum(-1)

    def jumps(self) -> Tensor:
        return torch.cat([self.steps.jumps(), self.opens, self.closes], -1)

    def hazards(self, edges: Tensor) -> Tensor:
        hazards = self.steps.hazards(edges)
        heights = self.heights.expand_as(self.opens)
        for window in range(self.opens.shape[-1]):
            inside = edges.clamp(self.opens[..., window, None], self.closes[..., window, None])
            hazards = hazards + inside.diff() * heights[..., window, None]
        return hazards

    def expectations(self, reach: float) -> tuple[Tensor, Tensor]:
        knots = self.jumps().sort().values
        rates = self.rates(knots)
        totals = rates.sum(-1)
        time_alive = step_masses(knots, totals) / totals
        return time_alive.sum(-1), (time_alive[..., None] * rates).sum(-2)

    def sample_after(
        self, start: Tensor | None, generator: torch.Generator | None
    ) -> tuple[Tensor, Tensor]:
        """The first event of the steps and of every window, which are independent processes."""
        gaps, types = self.steps.sample_after(start, generator)
        waits = torch.empty_like(self.opens).exponential_(generator=generator)
        opens = self.opens if start is None else self.opens.maximum(start.float()[..., None])
        times = opens + waits / self.heights
        first, window = times.masked_fill(times >= self.closes, torch.inf).min(-1)
        return gaps.minimum(first), torch.where(first < gaps, self.types[window], types)
