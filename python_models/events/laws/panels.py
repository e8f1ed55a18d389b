"""The law of the next event, given that it comes within a stretch of time."""

from collections.abc import Callable

import torch
from torch import Tensor

from python_models.events.laws.base import Law

PANELS = 96
FIRST_PANEL = 1e-4  # in mean gaps, or as a share of a stretch that is shorter than one


class Panels:
    """The gaps from `start` to `limit`, each [...], cut on a log scale."""

    def __init__(self, law: Law, start: Tensor, limit: Tensor) -> None:
        length = (limit - start).clamp(min=1e-9)[..., None]
        first = FIRST_PANEL * length.clamp(max=1)
        steps = torch.linspace(0, 1, PANELS, dtype=length.dtype, device=length.device)
        offsets = torch.nn.functional.pad(first * (length / first) ** steps, (1, 0))
        self.law = law
        self.edges = start[..., None] + offsets
        self.hazards = law.hazards(self.edges.float()).double().clamp(1e-100, 1e30)
        before = self.hazards.cumsum(-1) - self.hazards
        masses = torch.exp(-before) * -torch.expm1(-self.hazards)
        self.masses = masses / masses.sum(-1, keepdim=True)

    def _centres(self) -> Tensor:
        """The mean gap within each panel, were its rate constant."""
        hazards = self.hazards.clamp(min=1e-4)
        shares = 1 / hazards - 1 / torch.expm1(hazards)
        return self.edges[..., :-1] + shares * self.edges.diff()

    def mean(self, of_gaps: Callable[[Tensor], Tensor]) -> Tensor:
        """[...]: the mean of a function of the gap."""
        return (self.masses * of_gaps(self._centres())).sum(-1)

    def type_probabilities(self) -> Tensor:
        """[..., K]"""
        if self.law.log_rates(self.edges[..., :1].float()).shape[-1] == 1:
            return torch.ones_like(self.masses[..., :1]).float()
        mixes = self.law.log_rates(self._centres().float()).softmax(-1)
        return (self.masses.float()[..., None] * mixes).sum(-2)

    def quantile(self, level: float) -> Tensor:
        """[...]"""
        before = self.masses.cumsum(-1) - self.masses
        shares = ((level - before) / self.masses.clamp(min=1e-300)).clamp(0, 1)
        return self.edges[..., 0] + (shares * self.edges.diff()).sum(-1)
