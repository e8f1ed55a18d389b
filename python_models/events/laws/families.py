"""Laws of the built-in thinning families: the loss and the sampler read one intensity."""

import torch
from torch import Tensor

import tppkernels as tk
from python_models.events.laws.base import Law, log_softplus


class FamilyLaw(Law):
    """Parameters are [..., K] each."""

    def __init__(self, *parameters: Tensor) -> None:
        self.parameters = torch.broadcast_tensors(*parameters)
        super().__init__(self.parameters[0][..., 0])

    def flat(self) -> list[Tensor]:
        return [x.reshape(-1, x.shape[-1]) for x in self.parameters]

    def per_node(self) -> list[Tensor]:
        return [x[..., None, :] for x in self.parameters]


class SoftplusLaw(Law):
    """softplus(logits(tau))"""

    def logits(self, tau: Tensor) -> Tensor:
        raise NotImplementedError

    def log_rates(self, tau: Tensor) -> Tensor:
        return log_softplus(self.logits(tau))

    def rates(self, tau: Tensor) -> Tensor:
        # log(1 + e^x) on plain vector operations, which run several times faster than softplus.
        x = self.logits(tau)
        return (
            torch.nn.functional.softplus(x)
            if x.requires_grad
            else x.clamp(-80, 20).exp_().log1p_().maximum(x)
        )


class SoftplusLinearLaw(FamilyLaw, SoftplusLaw):
    """softplus(base + slope tau)"""

    def intensity(self) -> tk.intensity.Intensity:
        return tk.intensity.SoftplusLinear(*self.flat())

    def logits(self, tau: Tensor) -> Tensor:
        base, slope = self.per_node()
        return torch.addcmul(base, slope, tau[..., None])


class SoftplusDecayLaw(FamilyLaw, SoftplusLaw):
    """softplus(base + jump exp(-decay tau))"""

    def intensity(self) -> tk.intensity.Intensity:
        base, jump, decay = self.flat()
        return tk.intensity.ExpDecay(base, jump, decay, softplus=True)

    def logits(self, tau: Tensor) -> Tensor:
        base, jump, decay = self.per_node()
        return torch.addcmul(base, jump, (decay * -tau[..., None]).clamp(min=-60).exp())


def _mean_exp(x: Tensor) -> Tensor:
    """(e^x - 1) / x, with its limit at 0."""
    small = x.abs() < 1e-3
    safe = torch.where(small, 1, x)
    return torch.where(small, 1 + x / 2, safe.expm1() / safe)


class ExpLinearLaw(FamilyLaw):
    """exp(base + slope tau). Growth stops at e^15, long after survival has reached 0."""

    def intensity(self) -> tk.intensity.Intensity:
        return tk.intensity.ExpLinear(*self.flat())

    def log_rates(self, tau: Tensor) -> Tensor:
        base, slope = self.per_node()
        return base + (slope * tau[..., None]).clamp(max=15)

    def integral(self, tau: Tensor) -> Tensor:
        base, slope = self.parameters
        return (base.exp() * _mean_exp((slope * tau[..., None]).clamp(max=15))).sum(-1) * tau


class ExpDecayLaw(FamilyLaw):
    """base + jump exp(-decay tau). At tau = 0, a tie, the fourth parameter replaces the jump."""

    def intensity(self) -> tk.intensity.Intensity:
        base, jump, decay, _ = self.flat()
        return tk.intensity.ExpDecay(base, jump, decay)

    def log_rates(self, tau: Tensor) -> Tensor:
        (base, jump, decay, at_tie), tau = self.per_node(), tau[..., None]
        return (
            base + torch.where(tau == 0, at_tie, jump * (-decay * tau).clamp(min=-80).exp())
        ).log()

    def integral(self, tau: Tensor) -> Tensor:
        base, jump, decay, _ = self.parameters
        return (base + jump * _mean_exp(-decay * tau[..., None])).sum(-1) * tau
