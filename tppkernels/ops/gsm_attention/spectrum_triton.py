"""Launches triton_kernel.py: a spectrum's check and features in one launch, as cpu.py has them."""

import math

import torch
from torch import Tensor

from tppkernels.ops.gsm_attention import reference
from tppkernels.ops.gsm_attention.reference import Spectrum
from tppkernels.ops.runtime import autograd, native, probes
from tppkernels.ops.timeline.layout import Events
from tppkernels.ops.triton_loops import hardware

NUMBERS_PER_PROGRAM = 256


class _Kernel:
    name = "gsm_attention"

    def __init__(self, events: Events, alarm: Tensor) -> None:
        self.events = events
        self.alarm = alarm

    def forward(self, *spectrum: Tensor) -> Tensor:
        batch, length, components = spectrum[0].shape
        result = spectrum[0].new_empty(batch, length, 3 * components)
        probes.poison_in_a_check([result])
        write_features(Spectrum(*spectrum), self.events, result, self.alarm)
        return result

    def backward(self, grad: Tensor, output: Tensor, *spectrum: Tensor) -> Spectrum:
        grads = Spectrum(*map(torch.empty_like, spectrum))
        probes.poison_in_a_check(grads)
        write_gradients(Spectrum(*spectrum), self.events, grad, grads)
        return grads

    def reference(self, *spectrum: Tensor) -> Tensor:
        padded = reference.with_zero_padding(Spectrum(*spectrum), self.events.lengths)
        return reference.features(padded, self.events.times)


def features(spectrum: Spectrum, events: Events, alarm: Tensor) -> autograd.Pending:
    """As `reference.features`, with padding taken as 0. A value past its limits sets `alarm`."""
    kernel = _Kernel(events, alarm)
    parts = tuple(map(native.dense_floats, spectrum))
    return autograd.Pending(kernel.forward(*parts), kernel, parts)


def write_features(spectrum: Spectrum, events: Events, into: Tensor, alarm: Tensor) -> None:
    from tppkernels.ops.gsm_attention import triton_kernel  # only now, as Triton is slow to import
    from tppkernels.ops.triton_loops import programs

    batch, length, components = spectrum.weight.shape
    programs.run(
        triton_kernel.spectrum_features,
        batch * math.ceil(length * components / NUMBERS_PER_PROGRAM),
        into.device,
        features=programs.dense(
            "features", into, into, torch.float32, batch, length, 3 * components
        ),
        alarm=programs.dense("alarm", alarm, into, torch.float32, 1),
        **_shared_arguments(spectrum, events, into),
    )


def write_gradients(spectrum: Spectrum, events: Events, grad: Tensor, into: Spectrum) -> None:
    """From `grad`, which is that of the features."""
    from tppkernels.ops.gsm_attention import triton_kernel
    from tppkernels.ops.triton_loops import programs

    batch, length, components = spectrum.weight.shape
    programs.run(
        triton_kernel.spectrum_features_backward,
        batch * math.ceil(length * components / NUMBERS_PER_PROGRAM),
        grad.device,
        grad_features=programs.dense(
            "grad", grad, grad, torch.float32, batch, length, 3 * components
        ),
        grads=_checked(into, grad, spectrum.weight.shape),
        **_shared_arguments(spectrum, events, grad),
    )


def _shared_arguments(spectrum: Spectrum, events: Events, like: Tensor) -> dict[str, object]:
    from tppkernels.ops.triton_loops import programs

    batch, length, components = spectrum.weight.shape
    lengths = like.new_empty(0, dtype=torch.int64)  # which is not read
    if events.lengths is not None:
        lengths = programs.dense("lengths", events.lengths, like, torch.int64, batch)
    return {
        "spectrum": _checked(spectrum, like, spectrum.weight.shape),
        "times": programs.dense("times", events.times, like, torch.float64, batch, length),
        "lengths": lengths,
        "has_lengths": int(events.lengths is not None),  # the interpreter takes no bool
        "length": length,
        "components": components,
        "BLOCK": NUMBERS_PER_PROGRAM,
        **hardware.of(like.device).compiler_options(),
    }


def _checked(spectrum: Spectrum, like: Tensor, shape: torch.Size) -> Spectrum:
    from tppkernels.ops.triton_loops import programs

    parts = zip(Spectrum._fields, spectrum, strict=True)
    return Spectrum(*[programs.dense(name, x, like, torch.float32, *shape) for name, x in parts])
