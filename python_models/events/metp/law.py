"""An intensity that is constant on steps of equal length after the last event."""

from collections.abc import Callable

import torch
from torch import Tensor

import tppkernels as tk
from python_models.events.laws.base import log_softplus
from python_models.events.laws.families import SoftplusLaw
from python_models.events.laws.steps import StepsLaw

# (events [n], counted through the flattened batch; steps [n] or [n, Q]) -> logits [n, (Q,) K]
Logits = Callable[[Tensor, Tensor], Tensor]


class TimeStepLaw(SoftplusLaw):
    """Step m covers (m, m + 1] step lengths; the last of `max_steps` has no end.

    `ahead` gives the logits as they can be known at the last event, for the mean gap.
    """

    def __init__(
        self, like: Tensor, step_length: float, max_steps: int, logits: Logits, ahead: Logits
    ) -> None:
        super().__init__(like)
        self.step_length = step_length
        self.max_steps = max_steps
        self.of_steps = logits
        self.ahead = ahead
        self.events = torch.arange(like.numel(), device=like.device)

    def foreseen(self) -> "TimeStepLaw":
        return TimeStepLaw(self.like, self.step_length, self.max_steps, self.ahead, self.ahead)

    def _step(self, tau: Tensor) -> Tensor:
        return ((tau / self.step_length - 1e-3).ceil() - 1).clamp(0, self.max_steps - 1).long()

    def logits(self, tau: Tensor) -> Tensor:
        steps = self._step(tau).flatten(0, -2)
        return self.of_steps(self.events[:, None], steps).view(*tau.shape, -1)

    def integral(self, tau: Tensor) -> Tensor:
        """The sum over every step of every gap, laid end to end."""
        last = self._step(tau).flatten()
        tau = tau.flatten()
        # Given the size, a GPU is waited for once, and not twice.
        event = self.events.repeat_interleave(last + 1, output_size=int((last + 1).sum()))
        starts = (last + 1).cumsum(0) - last - 1  # of each gap's steps, among all
        step = torch.arange(len(event), device=tau.device) - starts[event]
        into_step = tau[event] - step * self.step_length
        spent = torch.where(step < last[event], self.step_length, into_step)
        total = torch.nn.functional.softplus(self.of_steps(event, step)).sum(-1)
        return torch.zeros_like(tau).index_add(0, event, total * spent).view_as(self.like)

    def _table(self, logits: Logits) -> tuple[Tensor, Tensor]:
        """Where the steps begin, and the log rates [events, steps, K] in all of them."""
        steps = torch.arange(self.max_steps, device=self.like.device)
        values = logits(self.events[:, None], steps.expand(len(self.events), -1))
        return steps * self.step_length, log_softplus(values)

    def expectations(self, reach: float) -> tuple[Tensor, Tensor]:
        knots, log_rates = self._table(self.ahead)
        totals = log_rates.logsumexp(-1)
        # A rate that has died out by the last step would give an endless mean.
        last_floor = -torch.tensor(reach).log().item()
        floor = torch.full_like(knots, -30).index_fill(0, knots.argmax(), last_floor)
        law = StepsLaw(knots, totals.maximum(floor), lambda _: log_rates - totals[..., None])
        mean, shares = law.expectations(reach)
        return mean.view_as(self.like), shares.view(*self.like.shape, -1)

    def intensity(self) -> tk.intensity.Intensity:
        knots, log_rates = self._table(self.of_steps)
        return tk.intensity.Steps(knots, log_rates.exp())


GridLaw = TimeStepLaw  # its name in version 0.1
