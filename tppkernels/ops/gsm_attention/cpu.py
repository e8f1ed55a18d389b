"""Launches csrc/spectrum, which checks a spectrum and turns it into features in one pass."""

import torch
from torch import Tensor

from tppkernels.ops.gsm_attention import reference
from tppkernels.ops.gsm_attention.reference import Spectrum
from tppkernels.ops.runtime import autograd, native


class _Kernel:
    name = "gsm_attention"
    is_valid = False  # known after `forward`

    def __init__(self, times: Tensor) -> None:
        self.times = times

    def forward(self, *spectrum: Tensor) -> Tensor:
        batch, length, components = spectrum[0].shape
        features = spectrum[0].new_empty((batch, length, 3 * components))
        machine = native.machine()
        self.is_valid = native.cpu().spectrum_forward(machine, spectrum, self.times, features)
        return features

    def backward(self, grad: Tensor, output: Tensor, *spectrum: Tensor) -> tuple[Tensor, ...]:
        grads = tuple(map(torch.empty_like, spectrum))
        machine = native.machine()
        native.cpu().spectrum_backward(machine, spectrum, self.times, grad.contiguous(), grads)
        return grads

    def reference(self, *spectrum: Tensor) -> Tensor:
        return reference.features(Spectrum(*spectrum), self.times)


def features(spectrum: Spectrum, times: Tensor) -> Tensor | None:
    """As `reference.features`, or None if a value is past its limits."""
    kernel = _Kernel(times.contiguous())
    found = autograd.run(kernel, *map(native.dense_floats, spectrum))
    return found if kernel.is_valid else None
