"""The law of the next event, given that it comes within a stretch of time."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from python_models.events.laws.base import Law
from python_models.events.laws.unwatched import Coverage

PANELS = 96  # on a log scale
FINER_PANELS = 32  # of equal chance, for a law that may be sharper than the log scale
FIRST_PANEL = 1e-4  # in mean gaps, or as a share of a stretch that is shorter than one


def _log_scale(start: Tensor, length: Tensor) -> Tensor:
    """[..., 1] each -> [..., PANELS + 1]"""
    first = FIRST_PANEL * length.clamp(max=1)
    steps = torch.linspace(0, 1, PANELS, dtype=length.dtype, device=length.device)
    return start + torch.nn.functional.pad(first * (length / first) ** steps, (1, 0))


class Panels:
    """The gaps from `start` to `limit`, each [...], cut so finely that each panel has one rate."""

    def __init__(
        self, law: Law, start: Tensor, limit: Tensor, coverage: Coverage | None = None
    ) -> None:
        self.law = law
        self.coverage = coverage
        length = (limit - start).clamp(min=1e-9)[..., None]
        start = start[..., None].to(length.dtype)
        edges = [_log_scale(start, length)]
        if coverage is not None:
            edges.append(coverage.edges.to(start.dtype))
        jumps = law.jumps()
        if jumps is not None:
            self._cut_at(*edges, jumps.to(start.dtype).clamp(start, start + length))
            return
        self._cut_at(*edges)
        if law.closed_form:
            levels = (np.arange(FINER_PANELS) + 0.5) / FINER_PANELS
            self._cut_at(self.edges, torch.stack([self.quantile(x) for x in levels], -1))

    def _cut_at(self, *edges: Tensor) -> None:
        self.edges = torch.cat(edges, -1).sort().values
        hazards = self.law.hazards(self.edges.float()).double()
        if self.coverage is not None:
            middles = self.edges[..., :-1] + self.edges.diff() / 2
            hazards = hazards.clamp(max=1e30) * self.coverage.at(middles.double())
        self.hazards = hazards.clamp(1e-100, 1e30)
        before = torch.nn.functional.pad(self.hazards[..., :-1].cumsum(-1), (1, 0))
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
        reached = self.masses.cumsum(-1)
        panel = (reached[..., :-1] < level).sum(-1, keepdim=True)
        mass = self.masses.gather(-1, panel)
        hazard = self.hazards.gather(-1, panel)
        needed = 1 - (reached.gather(-1, panel) - level) / mass.clamp(min=1e-300)
        share = -torch.log1p(needed.clamp(0, 1) * torch.expm1(-hazard)) / hazard
        left = self.edges.gather(-1, panel)
        right = self.edges.gather(-1, panel + 1)
        return (left + share.clamp(max=1) * (right - left))[..., 0]
