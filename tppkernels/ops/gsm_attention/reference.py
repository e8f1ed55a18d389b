"""GSM attention as its formula reads."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from tppkernels.ops.attention import reference as plain
from tppkernels.ops.attention.inputs import Inputs
from tppkernels.ops.runtime import checks, modes

VANISHED = 2.0**-90  # in product mode a smaller |g| counts as 0, well before float32 underflows
LENGTHSCALES = (1e-12, 1e15)  # their squares, and the gradients of those, fit float32
MAX_FREQUENCY = 1e30
MAX_WEIGHT = 1e9


class Spectrum(NamedTuple):
    """The parameters at each position, [B, L, M] each."""

    frequency: Tensor
    lengthscale: Tensor
    weight: Tensor

    def phase(self, times: Tensor) -> Tensor:
        """2 pi mu t. Whole turns are dropped in float64, so that large times keep their phase."""
        turns = (self.frequency * times.double()[..., None]).frac()
        return turns.to(self.frequency.dtype) * (2 * math.pi)


def with_zero_padding(spectrum: Spectrum, lengths: Tensor | None) -> Spectrum:
    return Spectrum(*[checks.zero_padding(x, lengths) for x in spectrum])


def is_valid(spectrum: Spectrum) -> Tensor:
    """Whether all its numbers are within their limits."""
    frequency, lengthscale, weight = spectrum
    is_within = (frequency.abs() <= MAX_FREQUENCY) & (weight.abs() <= MAX_WEIGHT)
    return (is_within & (lengthscale >= 0) & lengthscale.isfinite()).all()


def kernel(query_times: Tensor, queries: Spectrum, key_times: Tensor, keys: Spectrum) -> Tensor:
    """g, [B, Lq, Lk]."""
    l_i = queries.lengthscale.clamp(*LENGTHSCALES)[:, :, None]
    l_j = keys.lengthscale.clamp(*LENGTHSCALES)[:, None]
    width = _hypot(l_i, l_j)
    overlap = (2 * (l_i / width) * (l_j / width)).sqrt()
    wave = torch.cos(queries.phase(query_times)[:, :, None] - keys.phase(key_times)[:, None])
    weight = queries.weight[:, :, None] * keys.weight[:, None]
    return (weight * overlap * _envelope(query_times, key_times, width) * wave).sum(-1)


def _hypot(a: Tensor, b: Tensor) -> Tensor:
    if modes.is_exporting_to_onnx():  # which has no such operator
        return (a * a + b * b).sqrt()
    return torch.hypot(a, b)


def _envelope(query_times: Tensor, key_times: Tensor, width: Tensor) -> Tensor:
    """exp(-(lag / width)^2). Far lags are cut short, so that no gradient overflows."""
    lag = (query_times[:, :, None] - key_times[:, None]).to(width.dtype)[..., None]
    distance = lag.abs().minimum(40 * width) / width
    return torch.exp(-(distance**2))


def attend(inputs: Inputs, g: Tensor, is_bias: bool) -> tuple[Tensor, Tensor]:
    """Attention under the kernel g [B, Lq, Lk]."""
    g = g[:, None]
    if is_bias:
        return plain.attend(inputs, plain.products(inputs) + g)
    g = torch.where(g.abs() >= VANISHED, g, 0)
    size = torch.where(g == 0, 1, g.abs())
    scores = plain.products(inputs) + size.log()
    return plain.attend(inputs, scores, weight=g.sign(), mass=g.sign().abs())


def features(spectrum: Spectrum, times: Tensor) -> Tensor:
    """[B, L, 3 M]: c, s and w of each component, from which the kernels form g.

    c + i s = a sqrt(sqrt(2) l) exp(i phase), and w = l^2.
    """
    phase = spectrum.phase(times)
    scale = spectrum.lengthscale.clamp(*LENGTHSCALES)
    size = spectrum.weight * (2**0.5 * scale).sqrt()
    return torch.stack([size * phase.cos(), size * phase.sin(), scale * scale], -1).flatten(2)


def kernel_of_features(inputs: Inputs, queries: Tensor, keys: Tensor) -> Tensor:
    """The same g as `kernel`, from `features`."""
    c_i, s_i, w_i = queries.unflatten(2, (-1, 3))[:, :, None].unbind(-1)
    c_j, s_j, w_j = keys.unflatten(2, (-1, 3))[:, None].unbind(-1)
    width = (w_i + w_j).sqrt()
    envelope = _envelope(inputs.query_times, inputs.key_times, width)
    return ((c_i * c_j + s_i * s_j) * envelope / width).sum(-1)
