"""The cases on which the Triton kernels of a spectrum's features are compared with the reference."""

import functools
from collections.abc import Iterator

import torch
from torch import Tensor

from tppkernels.ops.gsm_attention import reference, spectrum_triton
from tppkernels.ops.gsm_attention.reference import Spectrum
from tppkernels.ops.runtime.probes import Case, Draws, Probe, Trial, as_compared
from tppkernels.ops.timeline.layout import Events

BATCH = 2
LENGTH = 133
COMPONENTS = 3
EPOCH = 1e6  # at which float32 would lose the phase


def _run(trial: Trial, is_padded: bool, backend: str) -> list[Tensor]:
    """The last lengthscale is negative, which is no fault if it is padding."""
    draws = Draws(trial.device)
    values = 0.1 + draws.uniform(3, BATCH, LENGTH, COMPONENTS)
    values[1, -1, -1].neg_()
    spectrum = Spectrum(
        *[as_compared(x.clone(), torch.float32, backend).requires_grad_() for x in values]
    )
    times = EPOCH + draws.times(BATCH, LENGTH).double()
    lengths = torch.tensor([LENGTH, 5], device=trial.device) if is_padded else None
    if backend == "reference":
        padded = reference.with_zero_padding(spectrum, lengths)
        features = reference.features(padded, times)
        alarm = ~reference.is_valid(padded)[None]
    else:
        alarm = values.new_zeros(1)
        features = spectrum_triton.features(
            spectrum, Events(times, lengths=lengths), alarm
        ).recorded()
    grad = draws.uniform(*features.shape).to(features.dtype)
    return [features, alarm, *torch.autograd.grad(features, spectrum, grad)]


def _cases(trial: Trial) -> Iterator[Case]:
    for is_padded in (False, True):
        yield functools.partial(_run, trial, is_padded)


PROBE = Probe(_cases)
