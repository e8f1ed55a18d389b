"""The law of the next event, given by its intensity. Time is in the model's unit."""

import functools
import math
from typing import Self

import numpy as np
import torch
from torch import Tensor

import tppkernels as tk
from python_models import devices
from tppkernels.ops.runtime import modes

# The nodes of quadrature: over a gap with and without gradients, and in a panel of `expectations`.
TRAINING_NODES = 12
SCORING_NODES = 48
PANEL_NODES = 5
LOG_GAP_LIMIT = 40.0  # inversion looks for gaps from e^-40 to e^40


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
    nodes, weights, _ = _gauss(count)
    return torch.tensor(np.stack([nodes, weights]), dtype=dtype, device=device)


def log_softplus(x: Tensor) -> Tensor:
    """log(softplus(x)), finite far below 0 too."""
    return torch.where(x < -15, x, torch.nn.functional.softplus(x.clamp(min=-15)).log())


def of_type(log_rates: Tensor, types: Tensor) -> Tensor:
    """[..., K], [...] -> [...]. An event of the unknown type K is scored by its time alone."""
    unknown = types == log_rates.shape[-1]
    chosen = log_rates.gather(-1, types.masked_fill(unknown, 0)[..., None])[..., 0]
    if not devices.may_have_any(unknown):
        return chosen
    return torch.where(unknown, log_rates.logsumexp(-1), chosen)


def flat_start(start: Tensor | None) -> Tensor | float:
    """As `tk.thinning` takes it."""
    return 0.0 if start is None else start.flatten()


class Law:
    """A batch `[...]` of laws of the next event: of its gap `tau`, and of its type among `K`.

    A subclass must give `log_rates`. The rest comes free, by deterministic quadrature and bisection.
    Give `intensity` too for faster draws, and override `integral` or `expectations` where there is a
    closed form. Time is in mean gaps since the last event.

    The quadrature takes rates to change ever more slowly as `tau` grows. **If they keep swinging, or
    have a late, narrow peak, give an exact `integral` and set `longest_panel`.**

    Args:
        like: Any tensor with the batch's shape, dtype and device. Its values are not used.

    Attributes:
        closed_form: Set it to True if `integral` is exact and cheap.
        longest_panel: `expectations` puts five nodes in a panel of at most this length. Set it to
            about half of the rates' shortest period, or to the width of their narrowest peak.
        ending: A number or `[...]`, added to the log odds that the sequence has ended. The rates
            are those of one that has not.
        penalty: A number or `[...]`, added to the training loss of each wait.

    Examples:
        One type at the rate `2 tau`, whose integral is `tau ** 2` and mean gap `sqrt(pi) / 2`:

        >>> from python_models.events.laws.base import Law
        >>> class Rayleigh(Law):
        ...     def log_rates(self, tau):
        ...         return (2 * tau).clamp(min=1e-30).log()[..., None]
        >>> law = Rayleigh(torch.zeros(1))
        >>> round(law.integral(torch.tensor([3.0])).item(), 3)
        9.0
        >>> mean_gap, _ = law.expectations(reach=64)
        >>> round(mean_gap.item(), 2)
        0.89
    """

    closed_form = False
    longest_panel = math.inf
    ending: Tensor | float = 0.0
    penalty: Tensor | float = 0.0

    def __init__(self, like: Tensor) -> None:
        self.like = like

    def with_terms_of(self, other: "Law") -> Self:
        """This law, with the ending and the penalty of the one that it is built on."""
        self.ending = other.ending
        self.penalty = other.penalty
        return self

    def log_rates(self, tau: Tensor) -> Tensor:
        """The log of each type's rate, if no event has come until `tau`. Every law defines it.

        Args:
            tau: `[..., Q]`, any number of gaps for each law of the batch.

        Returns:
            `[..., Q, K]`.

        Examples:
            >>> from python_models.events.laws.families import ExpLinearLaw
            >>> law = ExpLinearLaw(torch.tensor([[1.0]]), torch.tensor([[-2.0]]))
            >>> law.log_rates(torch.tensor([[0.0, 1.0, 2.0]])).tolist()
            [[[1.0], [-1.0], [-3.0]]]
        """
        raise NotImplementedError

    def rates(self, tau: Tensor) -> Tensor:
        """Each type's rate, in events per mean gap: the exponential of `log_rates`.

        Args:
            tau: `[..., Q]`, the gaps.

        Returns:
            `[..., Q, K]`.

        Examples:
            >>> from python_models.events.laws.families import ExpLinearLaw
            >>> law = ExpLinearLaw(torch.tensor([[1.0, 3.0]]).log(), torch.zeros(2))
            >>> law.rates(torch.tensor([[0.5]])).round(decimals=3)
            tensor([[[1., 3.]]])
        """
        return self.log_rates(tau).exp()

    def intensity(self) -> tk.intensity.Intensity:
        """The same rates in the form that `tk.thinning` draws from.

        A law may leave it out. `sample` then inverts `integral` by bisection, which is slower.

        Returns:
            One of the classes of `tk.intensity`, with the batch flattened to one dimension.

        Examples:
            >>> from python_models.events.laws.families import ExpLinearLaw
            >>> law = ExpLinearLaw(torch.zeros(2, 3, 4), torch.zeros(4))
            >>> intensity = law.intensity()
            >>> intensity.batch_size, intensity.num_types
            (6, 4)
        """
        raise NotImplementedError

    def sample(self, generator: torch.Generator | None = None) -> tuple[Tensor, Tensor]:
        """Draws one event from each law of the batch.

        With an `intensity`, the draws are exact. Without one, they are as exact as `integral`.

        Args:
            generator: The source of the draws, or None for torch's global one.

        Returns:
            The gaps and the types, `[...]` each. Where no event ever comes, they are `inf` and -1.

        Examples:
            Rates of 1 and 3 give a mean gap of 1/4, and type 1 three times in four:

            >>> from python_models.events.laws.families import ExpLinearLaw
            >>> law = ExpLinearLaw(torch.tensor([1.0, 3.0]).log(), torch.zeros(400_000, 2))
            >>> gaps, types = law.sample()
            >>> round(gaps.mean().item(), 2), round(types.float().mean().item(), 2)
            (0.25, 0.75)
        """
        return self.sample_after(None, generator)

    def sample_after(
        self, start: Tensor | None, generator: torch.Generator | None
    ) -> tuple[Tensor, Tensor]:
        """Like `sample`, given no event before `start` [...]."""
        try:
            intensity = self.intensity()
        except NotImplementedError:
            return self._invert(torch.zeros_like(self.like) if start is None else start, generator)
        gaps, types = tk.thinning(intensity, start=flat_start(start), generator=generator)
        return gaps.view(self.like.shape), types.view(self.like.shape)

    @torch.no_grad()  # which also gives `integral` its finer quadrature
    def _invert(self, start: Tensor, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        """Finds where the integral has grown by an exponential draw since `start`, by bisection."""
        start = start.to(self.like.dtype)
        target = self.integral(start) + torch.empty_like(start).exponential_(generator=generator)
        low = torch.full_like(start, -LOG_GAP_LIMIT)
        high = torch.full_like(start, LOG_GAP_LIMIT)
        for _ in range(28):
            middle = (low + high) / 2
            under = self.integral(start + middle.exp()) < target
            low = torch.where(under, middle, low)
            high = torch.where(under, high, middle)
        never = high == LOG_GAP_LIMIT
        gaps = start + high.masked_fill(never, 0).exp()
        shares = self.log_rates(gaps[..., None]).softmax(-1).flatten(0, -2)
        # NaN is left to show in the gap. In `multinomial` it would end all work on a GPU.
        types = torch.multinomial(shares.nan_to_num(1), 1, generator=generator).view_as(gaps)
        gaps = gaps.masked_fill(shares[:, 0].isnan().view_as(gaps), math.nan)
        return gaps.masked_fill(never, math.inf), types.masked_fill(never, -1)

    def integral(self, tau: Tensor) -> Tensor:
        """The integral of all types' rates from 0 to `tau`: minus the log chance of no event so far.

        By default it is a quadrature, with 12 nodes where gradients are on and 48 otherwise.

        Args:
            tau: `[...]`, one gap for each law of the batch.

        Returns:
            `[...]`.

        Examples:
            >>> from python_models.events.laws.families import ExpLinearLaw
            >>> law = ExpLinearLaw(torch.tensor([[1.0, 3.0]]).log(), torch.zeros(2))
            >>> round(law.integral(torch.tensor([0.5])).item(), 3)
            2.0
        """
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
        """The law as it can be known at the last event, without covariates from after it."""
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
            at_zero, at_edge = self.rates(ends).sum(-1).unbind(-1)
            if ((at_edge - at_zero).abs() * edge < 0.3).all() and (at_zero * edge < 4).all():
                break
            edge /= 8
        return edge

    def expectations(self, reach: float) -> tuple[Tensor, Tensor]:
        """The mean gap and the chance of each type, given an event within `reach`.

        The condition matters only for a rate that dies out, whose plain mean is infinite.
        It works in place, so call it under `torch.no_grad()`.

        Args:
            reach: The longest gap that counts, in mean gaps.

        Returns:
            The mean gap `[...]`, and the type probabilities `[..., K]`.

        Examples:
            >>> from python_models.events.laws.families import ExpLinearLaw
            >>> law = ExpLinearLaw(torch.tensor([[1.0, 3.0]]).log(), torch.zeros(2))
            >>> mean_gap, shares = law.expectations(reach=64)
            >>> mean_gap.round(decimals=3), shares.round(decimals=3)
            (tensor([0.2500]), tensor([[0.2500, 0.7500]]))
        """
        x, w, partial = (self.like.new_tensor(part) for part in _gauss(PANEL_NODES))
        survival = torch.ones_like(self.like)
        moment = torch.zeros_like(self.like)
        by_type = self.like.new_full((), 1e-30)
        start = 0.0
        end = min(self._first_edge(), self.longest_panel)
        # On panels that double in length, until nothing survives.
        while start < reach and survival.max() > 1e-9:
            length = end - start
            nodes = start + length * x
            rates = self.rates(nodes.expand(*self.like.shape, -1)).clamp_(max=1e20)
            hazard = rates @ rates.new_full(rates.shape[-1:], length)
            panel_hazard = hazard @ w
            # A panel's mass is known exactly. The nodes only share it out, so a steep rate is safe.
            weights = (hazard @ -partial).clamp_(-60, 0).exp_().mul_(w)
            mass = weights * hazard
            share = survival * -torch.expm1(-panel_hazard) / mass.sum(-1).clamp(min=1e-37)
            moment = moment + share * (mass @ nodes)
            weighted = rates.mul_(weights[..., None]).sum(-2)
            by_type = by_type + (share * length)[..., None] * weighted
            survival = survival * torch.exp(-panel_hazard.clamp(max=40)) + 1e-20
            start = end
            end += min(end, self.longest_panel)
        total = by_type.sum(-1)
        return moment / total, by_type / total[..., None]

    def quantile(self, level: float, reach: float) -> Tensor:
        """A quantile of the gap, given an event within `reach`. It is found by bisection.

        Args:
            level: The chance of a shorter gap, between 0 and 1.
            reach: The longest gap that counts, in mean gaps.

        Returns:
            `[...]`.

        Examples:
            The median at a total rate of 4 is `log(2) / 4`:

            >>> from python_models.events.laws.families import ExpLinearLaw
            >>> law = ExpLinearLaw(torch.tensor([[1.0, 3.0]]).log(), torch.zeros(2))
            >>> round(law.quantile(0.5, reach=64).item(), 3)
            0.173
        """
        high = torch.full_like(self.like, math.log(reach))
        target = -torch.log1p(level * torch.expm1(-self.integral(high.exp())))
        low = high - 50
        for _ in range(24):
            middle = (low + high) / 2
            under = self.integral(middle.exp()) < target
            low = torch.where(under, middle, low)
            high = torch.where(under, high, middle)
        return ((low + high) / 2).exp()
