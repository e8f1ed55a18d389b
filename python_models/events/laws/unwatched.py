"""Time that was not watched passes for a law, and adds nothing to its integral."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from python_models.data.arrays import Places, Times
from python_models.data.pauses import Pauses
from python_models.events.laws.base import Law
from python_models.events.scope import Scope

MOST_PAUSES = 16  # that are taken out of one wait exactly. The later ones count by their share
SHORTEST = 1e-300


class Coverage(NamedTuple):
    """How much of each piece of a wait is watched. The last piece has no end."""

    edges: Tensor  # [..., P - 1]: the gaps between the pieces
    shares: Tensor  # [..., P]

    def at(self, gaps: Tensor) -> Tensor:
        """[..., Q] -> [..., Q]"""
        return self.shares.gather(-1, torch.searchsorted(self.edges, gaps.contiguous()))


class PausesAhead(NamedTuple):
    """The pauses after each event of a scope. Gaps are in mean gaps, and are [B, N] like the events."""

    pauses: Pauses
    owners: Places  # [B, 1]
    times: Times  # [B, N]: of the events, as the pauses' are measured
    unit: float

    @classmethod
    def of(cls, scope: Scope) -> "PausesAhead | None":
        background = scope.background
        if background.pauses is None or background.owners is None:
            return None
        times = background.first_time + scope.times.detach() * background.unit
        owners = background.owners.cpu().numpy()[:, None]
        return cls(background.pauses, owners, times.cpu().numpy(), background.unit)

    def _after(self, gaps: Tensor) -> Times:
        return self.times + gaps.detach().cpu().double().numpy() * self.unit

    def coverage(self, start: Tensor, limit: Tensor) -> Coverage:
        """Of the gaps from `start` to `limit`."""
        begins = self._after(start)
        ends = self._after(limit)
        edges = self.pauses.edges(self.owners, begins, ends, MOST_PAUSES)
        rest = edges[..., -1] if edges.shape[-1] else begins
        shares = np.ones((*begins.shape, edges.shape[-1] + 1))
        shares[..., 1::2] = 0
        shares[..., -1] = self._share(self.owners, rest, ends)
        gaps = (edges - self.times[..., None]) / self.unit
        return Coverage(*(torch.tensor(x, device=limit.device) for x in (gaps, shares)))

    def _share(self, owners: Places, begins: Times, ends: Times) -> Times:
        paused = self.pauses.time_between(owners, begins, ends)
        return (1 - paused / (ends - begins).clip(min=SHORTEST)).clip(0, 1)

    def shares_of_pieces(self, knots: Tensor) -> Tensor:
        """[B, N, P]: how much is watched of the pieces that begin at `knots`. The last counts whole."""
        shares = np.ones((*self.times.shape, len(knots)))
        if self.pauses.any_after(self.owners, self.times):
            edges = self.times[..., None] + knots.cpu().double().numpy() * self.unit
            shares[..., :-1] = self._share(self.owners[..., None], edges[..., :-1], edges[..., 1:])
        return torch.tensor(shares, device=knots.device)

    def paused_until(self, gaps: Tensor) -> Tensor:
        """How much is not watched of these gaps after the events."""
        paused = self.pauses.time_between(self.owners, self.times, self._after(gaps))
        return torch.tensor(paused / self.unit, device=gaps.device)

    def paused_since(self, gaps: Tensor) -> Tensor:
        """How much was not watched of the time from `gaps` before each event up to that event."""
        paused = self.pauses.time_between(self.owners, self._after(-gaps), self.times)
        return torch.tensor(paused / self.unit, device=gaps.device)

    def integral(self, law: Law, gaps: Tensor) -> Tensor:
        """The law's `integral` over the watched part of each gap."""
        edges, shares = self.coverage(torch.zeros_like(gaps), gaps)
        edges = pad(torch.cat([edges.to(gaps.dtype), gaps[..., None]], -1), (1, 0))
        if law.closed_form:
            hazards = law.hazards(edges)
        else:
            integrals = [law.integral(edge) for edge in edges[..., 1:].unbind(-1)]
            hazards = pad(torch.stack(integrals, -1), (1, 0)).diff()
        return (hazards * shares).sum(-1).to(gaps.dtype)

    def _resumed(self, gaps: Tensor) -> Tensor:
        """The gap at which watching goes on, for one that ends in a pause. NaN for the others."""
        times = self._after(gaps)
        resumed = self.pauses.resumed(self.owners, times)
        later = np.where(resumed > times, (resumed - self.times) / self.unit, np.nan)
        rounded = torch.tensor(later).to(gaps)
        return rounded.nextafter(2 * rounded)

    def redraw(
        self, law: Law, gaps: Tensor, types: Tensor, generator: torch.Generator | None
    ) -> tuple[Tensor, Tensor]:
        """Replaces each event that was drawn in a pause by the law's first after that pause."""
        while (is_paused := (resumed := self._resumed(gaps)).isfinite()).any():
            new_gaps, new_types = law.sample_after(resumed.nan_to_num(), generator)
            gaps = torch.where(is_paused, new_gaps.maximum(resumed), gaps)
            types = torch.where(is_paused, new_types, types)
        return gaps, types
