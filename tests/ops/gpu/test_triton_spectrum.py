"""The Triton kernels that turn a spectrum into features, against the reference in float64."""

import math

import pytest
import torch

import tppkernels as tk
from tests.helpers import GPU, assert_near, event_times, fill_padding
from tppkernels.ops.gsm_attention import reference, spectrum_triton
from tppkernels.ops.gsm_attention.reference import Spectrum
from tppkernels.ops.runtime import backends
from tppkernels.ops.timeline.layout import Events

programs = pytest.importorskip("tppkernels.ops.triton_loops.programs")


@pytest.mark.parametrize(
    ("length", "components", "lengths"), [(1, 1, None), (16, 16, None), (86, 3, [86, 0, 85])]
)
def test_the_features_and_every_gradient(length, components, lengths):
    values = torch.randn(3, 3, length, components)
    values[1].abs_()
    values[1, 0, 0, 0] = 0  # under the shortest lengthscale, so it has no gradient
    if lengths is not None:
        values = torch.stack([fill_padding(x, torch.tensor(lengths), 1, math.nan) for x in values])
        lengths = torch.tensor(lengths, device=GPU)
    times = (event_times(3, length) - 1.7e9).to(GPU)
    spectrum = Spectrum(*[x.clone().to(GPU).requires_grad_() for x in values])
    exact = Spectrum(*[x.double().to(GPU).requires_grad_() for x in values])
    alarm = torch.zeros(1, device=GPU)

    found = spectrum_triton.features(spectrum, Events(times, lengths=lengths), alarm).recorded()
    expected = reference.features(reference.with_zero_padding(exact, lengths), times)
    assert_near(found, expected, 2e-6)
    assert alarm.item() == 0
    grad = torch.randn(found.shape).to(GPU)
    grads = torch.autograd.grad(found, spectrum, grad)
    expected_grads = torch.autograd.grad(expected, exact, grad.double())
    for name, actual, truth in zip(Spectrum._fields, grads, expected_grads, strict=True):
        assert_near(actual, truth, 1e-5, name)


@pytest.mark.filterwarnings("ignore::tppkernels.BackendWarning")
def test_a_second_derivative_comes_from_the_reference():
    spectrum = Spectrum(*[x.to(GPU).requires_grad_() for x in 0.1 + torch.rand(3, 1, 4, 2)])
    events = Events(event_times(1, 4).to(GPU), lengths=torch.tensor([3], device=GPU))

    def second_derivatives(features):
        grads = torch.autograd.grad(features.pow(3).sum(), spectrum, create_graph=True)
        return torch.autograd.grad(sum(grad.square().sum() for grad in grads), spectrum)

    fused = spectrum_triton.features(spectrum, events, torch.zeros(1, device=GPU)).recorded()
    plain = reference.features(reference.with_zero_padding(spectrum, events.lengths), events.times)
    for actual, truth in zip(second_derivatives(fused), second_derivatives(plain), strict=True):
        assert_near(actual, truth, 1e-4)


@pytest.mark.parametrize(
    ("part", "value"), [(0, -2e30), (0, math.nan), (1, -1e-30), (1, math.inf), (2, 2e9)]
)
def test_a_value_past_its_limit_sets_the_alarm(part, value):
    values = torch.ones(3, 1, 4, 4)
    values[part, 0, 3, 3] = value
    alarm = torch.zeros(1, device=GPU)
    spectrum_triton.features(Spectrum(*values.to(GPU)), Events(event_times(1, 4).to(GPU)), alarm)
    assert alarm.item() == 1


@pytest.mark.not_for_kit
@pytest.mark.parametrize("name", ["features", "alarm", "grads"])
def test_a_wrong_kernel_gives_way_to_the_plain_path(name, monkeypatch):
    launch = programs.run

    def spoilt(kernel, *place, **arguments):
        compiled = launch(kernel, *place, **arguments)
        if name in arguments:
            arguments[name][0].mul_(0.9)
        return compiled

    monkeypatch.setattr(programs, "run", spoilt)
    monkeypatch.setattr(backends, "_first_failures", {})
    monkeypatch.setattr(backends, "_warned", set())
    q = torch.randn(1, 1, 4, 2, device=GPU)
    arguments = (q, q, q, tk.Timeline(event_times(1, 4).to(GPU)), *torch.rand(3, 1, 4, 2).to(GPU))
    with pytest.warns(tk.BackendWarning, match="gsm_spectrum runs on the slow .* failed its first"):
        found = tk.gsm_attention(*arguments, backend="triton")
    assert_near(found, tk.gsm_attention(*arguments, backend="reference"), 1e-4)
