"""Launches csrc/spectrum, which checks a spectrum and turns it into features in one pass."""

import torch
from torch import Tensor

from tppkernels.ops.gsm_attention import reference
from tppkernels.ops.gsm_attention.reference import Spectrum
from tppkernels.ops.runtime import autograd, checks, native


class _Kernel:
    name = "gsm_attention"
    is_valid = False  # known after `forward`

    def __init__(self, times: Tensor, lengths: Tensor | None) -> None:
        self.times = times
        self.lengths = lengths

    def forward(self, *spectrum: Tensor) -> Tensor:
        batch, length, components = spectrum[0].shape
        features = spectrum[0].new_empty(batch, length, 3 * components)
        self.is_valid = native.cpu().spectrum_forward(
            native.machine(), spectrum, self.times, self.lengths, features
        )
        return features

    def backward(self, grad: Tensor, output: Tensor, *spectrum: Tensor) -> tuple[Tensor, ...]:
        grads = tuple(map(torch.empty_like, spectrum))
        native.cpu().spectrum_backward(
            native.machine(), spectrum, self.times, self.lengths, grad.contiguous(), grads
        )
        return grads

    def reference(self, *spectrum: Tensor) -> Tensor:
        parts = [checks.zero_padding(x, self.lengths) for x in spectrum]
        return reference.features(Spectrum(*parts), self.times)


def features(spectrum: Spectrum, times: Tensor, lengths: Tensor | None) -> autograd.Pending | None:
    """As `reference.features`, with padding taken as 0. None if a value is past its limits."""
    kernel = _Kernel(times.contiguous(), lengths)
    parts = tuple(map(native.dense_floats, spectrum))
    values = kernel.forward(*parts)
    return autograd.Pending(values, kernel, parts) if kernel.is_valid else None
