"""The mathematics of CDiff: Box-Cox gaps, and Gaussian and multinomial diffusion on one schedule."""

import math

import numpy as np
import scipy
import torch
from torch import Tensor, nn

from python_models import devices
from python_models.data.sequences import Array


class BoxCox(nn.Module):
    """Gaps <-> standardised ((gap + shift)^power - 1) / power. The shift makes zeros safe."""

    constants: Tensor  # the power, and the mean and the scale that standardise

    def __init__(self, shift: float, largest: float) -> None:
        super().__init__()
        self.shift = shift
        self.largest = largest
        self.register_buffer("constants", torch.tensor([1.0, 0, 1], dtype=torch.float64))

    def prepare(self, gaps: Array, fit_power: bool) -> None:
        gaps = gaps[:: len(gaps) // 100_000 + 1]
        if fit_power and np.ptp(gaps) > 1e-6:
            powers = np.linspace(-0.975, 0.975, 40)  # never 0, where the formula has no value
            shifted = gaps + self.shift
            self.constants[0] = max(powers, key=lambda x: scipy.stats.boxcox_llf(x, shifted))
        plain = self(torch.tensor(gaps)).double()
        self.constants[1] = plain.mean()
        self.constants[2] = plain.std(correction=0).clamp(min=1e-3)

    def forward(self, gaps: Tensor) -> Tensor:
        power, mean, scale = self.constants
        transformed = ((gaps.double() + self.shift) ** power - 1) / power
        return ((transformed - mean) / scale).float()

    def limit(self, values: Tensor) -> Tensor:
        """Onto the image of [0, largest]."""
        ends = devices.constant((0, self.largest), self.constants.dtype, values.device)
        return values.clamp(*self(ends))

    def inverse(self, values: Tensor) -> Tensor:
        """Always a finite gap >= 0."""
        power, mean, scale = self.constants
        base = (self.limit(values.nan_to_num()).double() * scale + mean) * power + 1
        return (base.clamp(min=0) ** (1 / power) - self.shift).clamp(0, self.largest)


def cosine_schedule(steps: int) -> Tensor:
    """[steps + 1]: the share of the signal that is left, alpha-bar, from 1 (Nichol and Dhariwal)."""
    curve = torch.cos((torch.arange(steps + 1).double() / steps + 0.008) / 1.008 * math.pi / 2) ** 2
    kept_by_step = (curve[1:] / curve[:-1]).clamp(min=1e-3)
    return nn.functional.pad(kept_by_step.cumprod(0), (1, 0), value=1).float()


def noisy_gaps(clean: Tensor, noise: Tensor, left: Tensor) -> Tensor:
    """The gaps at a step at which the share `left` of the signal is left."""
    return left.sqrt() * clean + (1 - left).sqrt() * noise


def extrapolations(signals: list[Tensor]) -> Tensor:
    """For each step between these shares of signal, how far to carry on the clean value's last change.

    That is DPM-Solver++'s second order (Lu et al., 2022). Without it, a step is DDIM's, and a few of
    those draw gaps too near their mean.
    """
    sizes = torch.stack(signals[:-1]).logit().diff()
    inner = sizes[1:] / sizes[:-1] / 2
    return nn.functional.pad(inner, (1, 1))  # the first step has no change, and the last no size


def noisy_types(shares: Tensor, left: Tensor) -> Tensor:
    """The law [..., K] of a type that is kept with probability `left` [...], or else drawn evenly."""
    return left[..., None] * shares + (1 - left[..., None]) / shares.shape[-1]


def type_posterior(noisy: Tensor, clean: Tensor, left: Tensor, left_before: Tensor) -> Tensor:
    """The law at an earlier step, given one-hot `noisy` now and `clean` at the start (Eq. 14)."""
    joint = noisy_types(noisy, left / left_before) * noisy_types(clean, left_before)
    return joint / joint.sum(-1, keepdim=True)


def pick(shares: Tensor, uniform: Tensor) -> Tensor:
    """The type [...] at the level `uniform` of shares [..., K]."""
    return (shares.cumsum(-1) <= uniform[..., None]).sum(-1).clamp(max=shares.shape[-1] - 1)
