"""Laws of the built-in thinning families: the loss and the sampler read one intensity."""

import torch
from torch import Tensor

import tppkernels as tk
from python_models.events.laws.base import Law, log_softplus


class FamilyLaw(Law):
    """The base of laws that are a formula in a few parameters for each type.

    A subclass gives `log_rates`, from `per_node`, and may give `intensity`, from `flat`.

    Args:
        *parameters: Tensors that broadcast to `[..., K]`. They are kept as `self.parameters`.

    Examples:
        Rates that fall as `height / (1 + tau)`:

        >>> from python_models.events.laws.families import FamilyLaw
        >>> class Falling(FamilyLaw):
        ...     def log_rates(self, tau):
        ...         (height,) = self.per_node()
        ...         return height.log() - tau[..., None].log1p()
        >>> law = Falling(torch.tensor([[2.0]]))
        >>> round(law.integral(torch.tensor([1.0])).item(), 3)  # 2 log(2)
        1.386
    """

    def __init__(self, *parameters: Tensor) -> None:
        self.parameters = torch.broadcast_tensors(*parameters)
        super().__init__(self.parameters[0][..., 0])

    def flat(self) -> list[Tensor]:
        """The parameters as the classes of `tk.intensity` take them.

        Returns:
            Each as `[rows, K]`, with the batch flattened.

        Examples:
            >>> from python_models.events.laws.families import FamilyLaw
            >>> [x.shape for x in FamilyLaw(torch.ones(2, 3, 4), torch.ones(4)).flat()]
            [torch.Size([6, 4]), torch.Size([6, 4])]
        """
        return [x.reshape(-1, x.shape[-1]) for x in self.parameters]

    def per_node(self) -> list[Tensor]:
        """The parameters in a shape that broadcasts against `tau[..., None]` in `log_rates`.

        Returns:
            Each as `[..., 1, K]`.

        Examples:
            >>> from python_models.events.laws.families import FamilyLaw
            >>> [x.shape for x in FamilyLaw(torch.ones(2, 3, 4)).per_node()]
            [torch.Size([2, 3, 1, 4])]
        """
        return [x[..., None, :] for x in self.parameters]


class SoftplusLaw(Law):
    """softplus(logits(tau))"""

    def logits(self, tau: Tensor) -> Tensor:
        raise NotImplementedError

    def log_rates(self, tau: Tensor) -> Tensor:
        return log_softplus(self.logits(tau))

    def rates(self, tau: Tensor) -> Tensor:
        logits = self.logits(tau)
        if logits.requires_grad:
            return torch.nn.functional.softplus(logits)
        # log(1 + e^x) on plain vector operations, which run several times faster than softplus.
        return logits.clamp(-80, 20).exp_().log1p_().maximum(logits)


class SoftplusLinearLaw(FamilyLaw, SoftplusLaw):
    """Rates of `softplus(base + slope * tau)`, as in the Transformer Hawkes process.

    Args:
        *parameters: `base` and `slope`, which broadcast to `[..., K]`.

    Examples:
        >>> from python_models.events.laws.families import SoftplusLinearLaw
        >>> law = SoftplusLinearLaw(torch.tensor([[-2.0]]), torch.tensor([[1.0]]))
        >>> round(law.rates(torch.tensor([[2.0]])).item(), 3)  # softplus(0) = log(2)
        0.693
    """

    def intensity(self) -> tk.intensity.Intensity:
        return tk.intensity.SoftplusLinear(*self.flat())

    def logits(self, tau: Tensor) -> Tensor:
        base, slope = self.per_node()
        return torch.addcmul(base, slope, tau[..., None])


class SoftplusDecayLaw(FamilyLaw, SoftplusLaw):
    """Rates of `softplus(base + jump * exp(-decay * tau))`, as in the self-attentive Hawkes process.

    Args:
        *parameters: `base`, `jump` and `decay`, which broadcast to `[..., K]`. `decay` is not negative.

    Examples:
        >>> from python_models.events.laws.families import SoftplusDecayLaw
        >>> law = SoftplusDecayLaw(torch.zeros(1, 1), torch.tensor(10.0), torch.tensor(1.0))
        >>> law.rates(torch.tensor([[0.0, 50.0]])).flatten().round(decimals=2)
        tensor([10.0000,  0.6900])
    """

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
    """Rates of `exp(base + slope * tau)`, as in RMTPP. Their integral is a closed form.

    Growth stops at a factor of `exp(15)`, long after survival has reached 0.

    Args:
        *parameters: `base` and `slope`, which broadcast to `[..., K]`.

    Examples:
        >>> from python_models.events.laws.families import ExpLinearLaw
        >>> law = ExpLinearLaw(torch.zeros(1, 1), torch.ones(1, 1))
        >>> round(law.integral(torch.tensor([1.0])).item(), 3)  # e - 1
        1.718
    """

    def intensity(self) -> tk.intensity.Intensity:
        return tk.intensity.ExpLinear(*self.flat())

    def log_rates(self, tau: Tensor) -> Tensor:
        base, slope = self.per_node()
        return base + (slope * tau[..., None]).clamp(max=15)

    def integral(self, tau: Tensor) -> Tensor:
        base, slope = self.parameters
        return (base.exp() * _mean_exp((slope * tau[..., None]).clamp(max=15))).sum(-1) * tau


class ExpDecayLaw(FamilyLaw):
    """Rates of `base + jump * exp(-decay * tau)`, as in the classical Hawkes process.

    Their integral is a closed form.

    Args:
        *parameters: `base`, `jump`, `decay` and `at_tie`, which broadcast to `[..., K]`. None is
            negative. At `tau = 0`, `at_tie` replaces `jump`, so that events at one time need not
            excite each other.

    Examples:
        >>> from python_models.events.laws.families import ExpDecayLaw
        >>> base, jump, decay, at_tie = torch.tensor([1.0, 4.0, np.log(2), 0.0]).view(4, 1, 1)
        >>> law = ExpDecayLaw(base, jump, decay, at_tie)
        >>> law.rates(torch.tensor([[0.0, 1.0, 2.0]])).flatten().float().round(decimals=3)
        tensor([1., 3., 2.])
    """

    def intensity(self) -> tk.intensity.Intensity:
        base, jump, decay, _ = self.flat()
        return tk.intensity.ExpDecay(base, jump, decay)

    def log_rates(self, tau: Tensor) -> Tensor:
        base, jump, decay, at_tie = self.per_node()
        tau = tau[..., None]
        faded_jump = jump * (-decay * tau).clamp(min=-80).exp()
        return (base + torch.where(tau == 0, at_tie, faded_jump)).log()

    def integral(self, tau: Tensor) -> Tensor:
        base, jump, decay, _ = self.parameters
        return (base + jump * _mean_exp(-decay * tau[..., None])).sum(-1) * tau
