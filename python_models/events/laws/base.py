"""The law of the next event, given by its intensity. Time is in the model's unit."""

import functools
import math
from typing import Self

import numpy as np
import torch
from torch import Tensor

import tppkernels as tk
from tppkernels.ops.runtime import modes

TRAINING_NODES, SCORING_NODES, PANEL_NODES = 12, 48, 5
LOG_REACH = 40.0  # inversion looks for gaps from e^-40 to e^40


@functools.cache
def _gauss(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes and weights on [0, 1], and the matrix that integrates up to each node."""
    legendre = np.polynomial.legendre
    x, w = legendre.leggauss(count)
    basis = np.linalg.inv(legendre.legvander(x, count - 1))
    partial = legendre.legval(x, legendre.legint(basis, lbnd=-1))
    return (x + 1) / 2, w / 2, partial / 2


@modes.cached_when_eager
def _nodes_and_weights(count: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """[2, count]"""
    return torch.tensor(np.stack(_gauss(count)[:2]), dtype=dtype, device=device)


def log_softplus(x: Tensor) -> Tensor:
    """log(softplus(x)), finite far below 0 too."""
    return torch.where(x < -15, x, torch.nn.functional.softplus(x.clamp(min=-15)).log())


def flat_start(start: Tensor | None) -> Tensor | float:
    """As `tk.thinning` takes it."""
    return 0.0 if start is None else start.flatten()


class Law:
    """A batch [...] of laws of the gap tau and the type of the next event.

    A subclass gives `log_rates` and `intensity`. The rest is deterministic quadrature, which closed
    forms may replace. `like` is a tensor of the batch's shape.
    """

    closed_form = False  # whether `integral` is exact and cheap
    # Added to the log odds that the sequence has ended. The rates are those of one that has not.
    ending: Tensor | float = 0.0
    penalty: Tensor | float = 0.0  # added to the training loss of each wait

    def __init__(self, like: Tensor) -> None:
        self.like = like

    def with_terms_of(self, other: "Law") -> Self:
        """This law, with the ending and the penalty of the one that it is built on."""
        self.ending, self.penalty = other.ending, other.penalty
        return self

    def log_rates(self, tau: Tensor) -> Tensor:
        """[..., Q] -> [..., Q, K]"""
        raise NotImplementedError

    def rates(self, tau: Tensor) -> Tensor:
        return self.log_rates(tau).exp()

    def intensity(self) -> tk.intensity.Intensity:
        """The same rates for `tk.thinning`, with the batch flattened."""
        raise NotImplementedError

    def sample(self, generator: torch.Generator | None = None) -> tuple[Tensor, Tensor]:
        """One exact draw each: gaps and types [...]. No event gives inf and -1."""
        return self.sample_after(None, generator)

    def sample_after(
        self, start: Tensor | None, generator: torch.Generator | None
    ) -> tuple[Tensor, Tensor]:
        """The same, given no event before `start` [...]."""
        try:
            intensity = self.intensity()
        except NotImplementedError:
            return self._invert(torch.zeros_like(self.like) if start is None else start, generator)
        gaps, types = tk.thinning(intensity, start=flat_start(start), generator=generator)
        return gaps.view(self.like.shape), types.view(self.like.shape)

    def _invert(self, start: Tensor, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        """Finds where the integral has grown by an exponential draw since `start`, by bisection."""
        start = start.to(self.like.dtype)
        target = self.integral(start) + torch.empty_like(start).exponential_(generator=generator)
        low, high = torch.full_like(start, -LOG_REACH), torch.full_like(start, LOG_REACH)
        for _ in range(28):
            middle = (low + high) / 2
            under = self.integral(start + middle.exp()) < target
            low, high = torch.where(under, middle, low), torch.where(under, high, middle)
        never = high == LOG_REACH
        gaps = start + high.masked_fill(never, 0).exp()
        shares = self.log_rates(gaps[..., None]).softmax(-1).flatten(0, -2)
        types = torch.multinomial(shares, 1, generator=generator).view_as(gaps)
        return gaps.masked_fill(never, math.inf), types.masked_fill(never, -1)

    def integral(self, tau: Tensor) -> Tensor:
        """The integral of all types' rates over [0, tau]: [...] -> [...]."""
        count = TRAINING_NODES if torch.is_grad_enabled() else SCORING_NODES
        x, w = _nodes_and_weights(count, tau.dtype, tau.device)
        # Even in log(1 + 16 t), since rates change fastest just after an event.
        span = torch.log1p(16 * tau)[..., None]
        at = torch.expm1(span * x) / 16
        return (self.rates(at).sum(-1) * (at + 1 / 16) * span * w).sum(-1)

    def log_rates_and_integral(self, tau: Tensor) -> tuple[Tensor, Tensor]:
        """What the likelihood needs of a gap [...]: the log rates there [..., K], and `integral`."""
        return self.log_rates(tau[..., None]).squeeze(-2), self.integral(tau)

    def foreseen(self) -> "Law":
        """The law as it can be known at the last event, without what happens outside after it."""
        return self

    def jumps(self) -> Tensor | None:
        """[..., J]: the gaps between which every rate is constant, if the law has such."""
        return None

    def hazards(self, edges: Tensor) -> Tensor:
        """The integrals between close neighbouring edges: [..., Q + 1] -> [..., Q]."""
        if self.closed_form:
            return torch.stack([self.integral(edge) for edge in edges.unbind(-1)], -1).diff()
        middles = (edges[..., 1:] + edges[..., :-1]) / 2
        return self.rates(middles).sum(-1) * edges.diff()

    def _first_edge(self) -> float:
        """A time so short that no rate does much before it."""
        edge = 0.25
        while edge > 1e-6:
            ends = self.like.new_tensor([1e-9, edge]).expand(*self.like.shape, 2)
            start, end = self.rates(ends).sum(-1).unbind(-1)
            if ((end - start).abs() * edge < 0.3).all() and (start * edge < 4).all():
                break
            edge /= 8
        return edge

    def expectations(self, reach: float) -> tuple[Tensor, Tensor]:
        """The mean gap [...] and the type probabilities [..., K], given an event within `reach`.

        The condition matters only for a rate that dies out, whose plain mean is infinite.
        """
        x, w, partial = (self.like.new_tensor(part) for part in _gauss(PANEL_NODES))
        alive = torch.ones_like(self.like)
        moment = torch.zeros_like(self.like)
        by_type = self.like.new_full((), 1e-30)
        start, end = 0.0, self._first_edge()
        # On panels that double in length, until nothing survives.
        while start < reach and alive.max() > 1e-9:
            nodes = start + (end - start) * x
            rates = self.rates(nodes.expand(*self.like.shape, -1)).clamp_(max=1e20)
            hazard = rates @ rates.new_full(rates.shape[-1:], end - start)
            whole = hazard @ w
            # A panel's mass is known exactly. The nodes only share it out, so a steep rate is safe.
            weights = (hazard @ -partial).clamp_(-60, 0).exp_().mul_(w)
            mass = weights * hazard
            share = alive * -torch.expm1(-whole) / mass.sum(-1).clamp(min=1e-37)
            moment = moment + share * (mass @ nodes)
            weighted = rates.mul_(weights[..., None]).sum(-2)
            by_type = by_type + (share * (end - start))[..., None] * weighted
            alive, start, end = alive * torch.exp(-whole.clamp(max=40)) + 1e-20, end, 2 * end
        total = by_type.sum(-1)
        return moment / total, by_type / total[..., None]

    def quantile(self, level: float, reach: float) -> Tensor:
        """The gap below which `level` of the mass within `reach` lies, by bisection."""
        high = torch.full_like(self.like, math.log(reach))
        target = -torch.log1p(level * torch.expm1(-self.integral(high.exp())))
        low = high - 50
        for _ in range(24):
            middle = (low + high) / 2
            under = self.integral(middle.exp()) < target
            low, high = torch.where(under, middle, low), torch.where(under, high, middle)
        return ((low + high) / 2).exp()
