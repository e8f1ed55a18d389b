"""Checks the spectrum of the queries or of the keys, and turns it into what a back end takes."""

import torch
from torch import Tensor

from tppkernels.ops.attention.front_end import Call
from tppkernels.ops.gsm_attention import cpu, reference, spectrum_probe, spectrum_triton
from tppkernels.ops.gsm_attention.reference import MAX_FREQUENCY, MAX_WEIGHT, Spectrum
from tppkernels.ops.runtime import backends, checks, deferred
from tppkernels.ops.runtime.autograd import Pending
from tppkernels.ops.runtime.library import register_check
from tppkernels.ops.timeline.layout import Events
from tppkernels.ops.timeline.timeline import Timeline

MAX_COMPONENTS = 16
OP = "gsm_spectrum"

_EARLIER_FAULT = (
    "an earlier gsm_attention had a frequency, lengthscale or weight past its limits. "
    "Call it with times in place of a Timeline to see where"
)


def check_shapes(spectrum: Spectrum, timeline: Timeline, components: int | None) -> None:
    batch, length = timeline.times.shape
    device = timeline.times.device
    for field, x in zip(Spectrum._fields, spectrum, strict=True):
        name = timeline.prefix + field
        checks.tensor(name, x, "floating-point", device, B=batch, L=length, M=components)
        components = x.shape[2]
        if not 1 <= components <= MAX_COMPONENTS:
            raise ValueError(f"{name} must have 1 to {MAX_COMPONENTS} components, got {components}")


def cleaned(spectrum: Spectrum, timeline: Timeline, dtype: torch.dtype) -> Spectrum:
    """Checked, in `dtype`, and with 0 in the padding."""
    frequency, lengthscale, weight = _with_zero_padding(spectrum, timeline, dtype)
    one = _check_op(timeline.prefix, frequency.detach(), lengthscale.detach(), weight.detach())
    return Spectrum(frequency, lengthscale, weight * one)


def features(spectrum: Spectrum, timeline: Timeline, times: Tensor, call: Call) -> Tensor | Pending:
    """Checked, and as `reference.features` gives them."""
    if call.defers_checks and times.numel() and backends.may_use(OP, "triton", times.device):
        alarm = deferred.alarm(times.device, _EARLIER_FAULT)
        return spectrum_triton.features(spectrum, Events(times, lengths=timeline.lengths), alarm)
    if call.defers_checks:
        spectrum = _with_zero_padding(spectrum, timeline, torch.float32)
        deferred.check_later(reference.is_valid(spectrum), _check_earlier_spectrum)
        return reference.features(spectrum, times)
    if call.backend == "cpu" and call.is_eager and times.numel():
        pending = cpu.features(spectrum, times, timeline.lengths)
        if pending is not None:
            return pending
    return reference.features(cleaned(spectrum, timeline, torch.float32), times)


def _with_zero_padding(spectrum: Spectrum, timeline: Timeline, dtype: torch.dtype) -> Spectrum:
    parts = [x if x.dtype is dtype else x.to(dtype) for x in spectrum]
    return Spectrum(*map(timeline.zero_padding, parts))


def _check_earlier_spectrum(is_valid: float) -> None:
    if not is_valid:
        raise ValueError(_EARLIER_FAULT)


def _check_size(name: str, values: Tensor, limit: float) -> None:
    checks.within(name, values, -limit, limit, f"must be within {limit:g} of 0")


def _check_values(prefix: str, frequency: Tensor, lengthscale: Tensor, weight: Tensor) -> Tensor:
    _check_size(f"{prefix}frequency", frequency, MAX_FREQUENCY)
    _check_size(f"{prefix}weight", weight, MAX_WEIGHT)
    checks.finite(f"{prefix}lengthscale", lengthscale, low=0)
    return weight.new_ones(())


# Returns 1 to be multiplied in, since a compiled graph drops an op whose result is unused.
_check_op = register_check(
    "audit_spectrum(str prefix, Tensor frequency, Tensor lengthscale, Tensor weight) -> Tensor",
    _check_values,
    lambda prefix, frequency, *_: frequency.new_empty(()),
    unchecked=lambda prefix, frequency, *_: frequency.new_ones(()),
)

backends.register(OP, ("triton",), spectrum_probe.PROBE, dtypes=(torch.float32,))
