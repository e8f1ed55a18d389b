"""A piecewise constant intensity, plus windows in which one type has a further rate."""

from collections.abc import Callable

import torch
from torch import Tensor

from python_models.events.laws.base import Law
from python_models.events.laws.steps import StepsLaw, step_masses


class WindowsLaw(Law):
    """The rates of `steps`, plus W windows.

    For tau in [opens, closes), which are [..., W] each, a window adds its entry of `heights` to the
    rate of its entry of `types` [W]. If a later level has moved the windows, `foresee` gives the law
    without that.
    """

    closed_form = True

    def __init__(
        self,
        steps: StepsLaw,
        opens: Tensor,
        closes: Tensor,
        heights: Tensor,
        types: Tensor,
        foresee: Callable[[], "WindowsLaw"] | None = None,
    ) -> None:
        super().__init__(steps.like)
        self.steps = steps
        self.heights = heights
        self.types = types
        self.foresee = foresee
        self.with_terms_of(steps)
        self.opens = opens.clamp(min=0)
        self.closes = closes.clamp(min=0)

    def foreseen(self) -> "WindowsLaw":
        return self if self.foresee is None else self.foresee()

    def _raised(self, base: Tensor, tau: Tensor) -> Tensor:
        """The log rates `base` [..., Q, K] at tau [..., Q], with those of the windows."""
        tau = tau[..., None]
        inside = (tau >= self.opens[..., None, :]) & (tau < self.closes[..., None, :])
        more = torch.zeros_like(base).index_add(-1, self.types, inside * self.heights[..., None, :])
        return torch.where(more > 0, base.logaddexp(more.clamp(min=1e-30).log()), base)

    def _integral_of_windows(self, tau: Tensor) -> Tensor:
        spent = tau[..., None].clamp(self.opens, self.closes) - self.opens
        return (spent * self.heights).sum(-1)

    def log_rates(self, tau: Tensor) -> Tensor:
        return self._raised(self.steps.log_rates(tau), tau)

    def integral(self, tau: Tensor) -> Tensor:
        return self.steps.integral(tau) + self._integral_of_windows(tau)

    def log_rates_and_integral(self, tau: Tensor) -> tuple[Tensor, Tensor]:
        base, integral = self.steps.log_rates_and_integral(tau)
        log_rates = self._raised(base[..., None, :], tau[..., None]).squeeze(-2)
        return log_rates, integral + self._integral_of_windows(tau)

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
