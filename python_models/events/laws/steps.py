"""A piecewise constant intensity. Its integral and mean are closed forms."""

import copy
import functools
from collections.abc import Callable

import torch
from torch import Tensor

import tppkernels as tk
from python_models import devices
from python_models.events.laws.base import Law, flat_start
from python_models.fused import Deferred, chain
from tppkernels.ops.rowwise.piecewise import exposure, piece_of, widths
from tppkernels.ops.rowwise.stages import LogSoftmax, PiecewiseHazard
from tppkernels.ops.runtime import backends

LEAST_LOG_RATE = -30


def step_masses(knots: Tensor, totals: Tensor) -> Tensor:
    """[..., P]: the probability that the next event falls in each piece."""
    hazard = totals * widths(knots)
    before = torch.nn.functional.pad(hazard[..., :-1].cumsum(-1), (1, 0))
    return torch.exp(-before) * -torch.expm1(-hazard)


def blur(pieces: int) -> Tensor:
    """[P, P]. Weights pass through it, so that neighbouring pieces learn together."""
    distance = (torch.arange(pieces)[:, None] - torch.arange(pieces)) / max(pieces / 10, 1)
    near = torch.exp(-(distance**2) / 2)
    return near / near.sum(1, keepdim=True) + 0.1 * torch.eye(pieces)


def draw_types(logits: Tensor, generator: torch.Generator | None) -> Tensor:
    """One draw from each row of logits [..., K]."""
    rates = logits.softmax(-1).reshape(-1, 1, logits.shape[-1])
    one_piece = devices.constant((0,), rates.dtype, rates.device)
    _, types = tk.thinning(tk.intensity.Steps(one_piece, rates), generator=generator)
    return types.view(logits.shape[:-1])


class StepsLaw(Law):
    """A total rate and a mix of types that are constant on each of `P` pieces of the gap.

    It can take any shape, and its integral and mean are closed forms.

    Args:
        knots: `[P]`, where the pieces begin, rising from 0. The last piece has no end.
        log_totals: `[..., P]`, the log of the rate of all types together in each piece.
        log_mix: Maps the numbers of pieces `[..., Q]` to the logits of the types there, `[..., Q, K]`.
            It is a function so that only the pieces in use cost work.

    Examples:
        A rate of 1 until `tau = 2`, and of 3 from then on, shared evenly by two types:

        >>> from python_models.events.laws.steps import StepsLaw
        >>> law = StepsLaw(
        ...     knots=torch.tensor([0.0, 2.0]),
        ...     log_totals=torch.tensor([[1.0, 3.0]]).log(),
        ...     log_mix=lambda piece: torch.zeros(*piece.shape, 2),
        ... )
        >>> round(law.integral(torch.tensor([3.0])).item(), 3)
        5.0
    """

    closed_form = True

    def __init__(
        self, knots: Tensor, log_totals: Tensor, log_mix: Callable[[Tensor], Tensor]
    ) -> None:
        super().__init__(log_totals[..., 0])
        self.knots = knots
        self.log_totals = log_totals
        self.mix_logits = log_mix

    def log_mix(self, piece: Tensor) -> Tensor:
        return self.mix_logits(piece).log_softmax(-1)

    def with_mix_scaled(self, log_factors: Tensor) -> "StepsLaw":
        """The same total rates, with each type's share scaled by `log_factors` [..., K]."""
        scaled = copy.copy(self)
        scaled.mix_logits = lambda piece: self.mix_logits(piece) + log_factors[..., None, :]
        return scaled

    def log_rates(self, tau: Tensor) -> Tensor:
        piece = piece_of(self.knots, tau)
        return self.log_totals.gather(-1, piece)[..., None] + self.log_mix(piece)

    def integral(self, tau: Tensor) -> Tensor:
        return (self.log_totals.exp() * exposure(self.knots, tau)).sum(-1)

    def jumps(self) -> Tensor:
        return self.knots.expand(*self.like.shape, -1)

    def hazards(self, edges: Tensor) -> Tensor:
        totals = self.log_totals.double().exp()
        knots = self.knots.double()
        before = torch.nn.functional.pad((totals[..., :-1] * knots.diff()).cumsum(-1), (1, 0))
        piece = piece_of(self.knots, edges)
        integrals = before.gather(-1, piece) + totals.gather(-1, piece) * (edges - knots[piece])
        return integrals.diff()

    def expectations(self, reach: float) -> tuple[Tensor, Tensor]:
        totals = self.log_totals.exp()
        mass = step_masses(self.knots, totals)
        pieces = torch.arange(len(self.knots), device=totals.device).expand_as(totals)
        shares = self.mix_logits(pieces).softmax(-1)
        return (mass / totals).sum(-1), (mass[..., None] * shares).sum(-2)

    def sample_after(
        self, start: Tensor | None, generator: torch.Generator | None
    ) -> tuple[Tensor, Tensor]:
        # The gap first, so that the mix is computed for one piece and not for all.
        totals = self.log_totals.exp().reshape(-1, len(self.knots), 1)
        steps = tk.intensity.Steps(self.knots, totals)
        gaps, _ = tk.thinning(steps, start=flat_start(start), generator=generator)
        gaps = gaps.view(*self.like.shape, 1)
        piece = torch.bucketize(gaps, self.knots[1:], right=True)
        return gaps[..., 0], draw_types(self.mix_logits(piece), generator)[..., 0]


class StagedStepsLaw(StepsLaw):
    """Its `log_totals` are computed when they are needed, if possible in the likelihood's kernel."""

    def __init__(
        self, knots: Tensor, log_totals: Deferred, log_mix: Callable[[Tensor], Tensor]
    ) -> None:
        Law.__init__(self, log_totals.source[..., 0])
        self.knots = knots
        self.mix_logits = log_mix
        self._log_totals = log_totals
        self._has_grad = torch.is_grad_enabled()

    @functools.cached_property
    def log_totals(self) -> Tensor:  # type: ignore[override]
        with torch.set_grad_enabled(self._has_grad):
            return self._log_totals.compute()

    def log_mix(self, piece: Tensor) -> Tensor:
        return chain(self.mix_logits(piece), LogSoftmax())

    def log_rates_and_integral(self, tau: Tensor) -> tuple[Tensor, Tensor]:
        has_totals = "log_totals" in vars(self)
        is_plain = tau.dtype == self.knots.dtype == torch.float32 and not tau.requires_grad
        if has_totals or not is_plain or not backends.has_cpu_kernel_for(self._log_totals.source):
            return super().log_rates_and_integral(tau)
        both = self._log_totals.then(PiecewiseHazard(self.knots, tau)).compute()
        log_total, integral = both.unbind(-1)
        log_mix = self.log_mix(piece_of(self.knots, tau[..., None])).squeeze(-2)
        return log_total[..., None] + log_mix, integral
