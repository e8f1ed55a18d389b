"""Gaps from a mixture of log-normals, and types independent of them."""

import math

import torch
from torch import Tensor

from python_models.events.laws.base import Law
from python_models.events.laws.steps import draw_types


class LogNormalMixture(Law):
    """log_weights, means and spreads are [..., M]. The mass below `floor` is spread evenly."""

    closed_form = True

    def __init__(
        self, log_weights: Tensor, means: Tensor, spreads: Tensor, log_mix: Tensor, floor: float
    ) -> None:
        super().__init__(means[..., 0])
        self.parts, self.log_mix, self.floor = (log_weights, means, spreads), log_mix, floor

    def _density_and_survival(self, tau: Tensor) -> tuple[Tensor, Tensor]:
        """Both as logs, [..., Q]."""
        log_weights, means, spreads = (x[..., None, :].double() for x in self.parts)
        logs = tau.double().clamp(min=self.floor).log()
        z = (logs[..., None] - means) / spreads
        density = (
            (log_weights - z * z / 2 - spreads.log()).logsumexp(-1)
            - logs
            - math.log(2 * math.pi) / 2
        )
        above, below = ((log_weights + torch.special.log_ndtr(x)).logsumexp(-1) for x in (-z, z))
        short, share = tau < self.floor, (tau / self.floor).clamp(max=1 - 1e-6)
        survival = torch.where(short, torch.log1p(-below.exp() * share), above)
        return torch.where(short, below - math.log(self.floor), density).float(), survival.float()

    def log_rates(self, tau: Tensor) -> Tensor:
        density, survival = self._density_and_survival(tau)
        return (density - survival)[..., None] + self.log_mix[..., None, :]

    def integral(self, tau: Tensor) -> Tensor:
        return -self._density_and_survival(tau[..., None])[1][..., 0]

    def expectations(self, reach: float) -> tuple[Tensor, Tensor]:
        log_weights, means, spreads = self.parts
        return (log_weights + means + spreads**2 / 2).logsumexp(-1).exp(), self.log_mix.exp()

    def quantile(self, level: float, reach: float) -> Tensor:
        return super().quantile(level, 1e9)

    def sample(self, generator: torch.Generator | None = None) -> tuple[Tensor, Tensor]:
        chosen = draw_types(self.parts[0], generator)[..., None]
        mean, spread = (x.gather(-1, chosen)[..., 0] for x in self.parts[1:])
        gaps = torch.normal(mean, spread, generator=generator).clamp(max=60).exp()
        short = torch.empty_like(gaps).uniform_(0, self.floor, generator=generator)
        return torch.where(gaps < self.floor, short, gaps), draw_types(self.log_mix, generator)
