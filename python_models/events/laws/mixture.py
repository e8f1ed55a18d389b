"""Gaps from a mixture of log-normals, and types independent of them."""

import math

import torch
from torch import Tensor

from python_models import devices
from python_models.events.laws.base import Law
from python_models.events.laws.steps import draw_types


class LogNormalMixture(Law):
    """log_weights, means and spreads are [..., M]. The mass below `floor` is spread evenly."""

    closed_form = True

    def __init__(
        self, log_weights: Tensor, means: Tensor, spreads: Tensor, log_mix: Tensor, floor: float
    ) -> None:
        super().__init__(means[..., 0])
        self.log_weights = log_weights
        self.means = means
        self.spreads = spreads
        self.log_mix = log_mix
        self.floor = floor

    def _log_gaps(self, tau: Tensor) -> Tensor:
        return tau.double().clamp(min=self.floor).log()

    def _scores(self, tau: Tensor) -> Tensor:
        """[..., Q] -> [..., Q, M]: the standard score of the log gap in each component."""
        means = self.means[..., None, :].double()
        spreads = self.spreads[..., None, :].double()
        return (self._log_gaps(tau)[..., None] - means) / spreads

    def _log_mixed(self, logs: Tensor) -> Tensor:
        """[..., Q, M] -> [..., Q]: the weighted sum over the components, from logs to logs."""
        return (self.log_weights[..., None, :].double() + logs).logsumexp(-1)

    def _log_below_floor(self) -> Tensor:
        """[..., 1]"""
        scores = self._scores(torch.zeros_like(self.like)[..., None])
        return self._log_mixed(torch.special.log_ndtr(scores))

    def _log_density(self, tau: Tensor) -> Tensor:
        scores = self._scores(tau)
        log_spreads = self.spreads[..., None, :].double().log()
        density = self._log_mixed(-scores * scores / 2 - log_spreads)
        density = density - self._log_gaps(tau) - math.log(2 * math.pi) / 2
        flat = self._log_below_floor() - math.log(self.floor)
        return torch.where(tau < self.floor, flat, density).float()

    def _log_survival(self, tau: Tensor) -> Tensor:
        above = self._log_mixed(torch.special.log_ndtr(-self._scores(tau)))
        if not devices.may_have_any(tau < self.floor):
            return above.float()
        share = (tau / self.floor).clamp(max=1 - 1e-6)
        within_floor = torch.log1p(-self._log_below_floor().exp() * share)
        return torch.where(tau < self.floor, within_floor, above).float()

    def log_rates(self, tau: Tensor) -> Tensor:
        log_total = self._log_density(tau) - self._log_survival(tau)
        return log_total[..., None] + self.log_mix[..., None, :]

    def integral(self, tau: Tensor) -> Tensor:
        return -self._log_survival(tau[..., None])[..., 0]

    def expectations(self, reach: float) -> tuple[Tensor, Tensor]:
        log_mean = (self.log_weights + self.means + self.spreads**2 / 2).logsumexp(-1)
        return log_mean.exp(), self.log_mix.exp()

    def quantile(self, level: float, reach: float) -> Tensor:
        return super().quantile(level, 1e9)

    def sample(self, generator: torch.Generator | None = None) -> tuple[Tensor, Tensor]:
        chosen = draw_types(self.log_weights, generator)[..., None]
        mean = self.means.gather(-1, chosen)[..., 0]
        spread = self.spreads.gather(-1, chosen)[..., 0]
        log_gaps = torch.empty_like(mean).normal_(generator=generator).mul_(spread).add_(mean)
        gaps = log_gaps.clamp(max=60).exp()
        short = torch.empty_like(gaps).uniform_(0, self.floor, generator=generator)
        return torch.where(gaps < self.floor, short, gaps), draw_types(self.log_mix, generator)
