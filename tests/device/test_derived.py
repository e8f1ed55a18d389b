"""What a Timeline works out on the device once, and keeps."""

import pytest
import torch

import tppkernels as tk
from tests.device.gpu import DEVICE, IS_REAL, capture, counting
from tests.helpers import assert_near, event_times, fill_padding
from tests.layers.cases import LAYERS, make_batch, make_layer
from tppkernels.ops.runtime import deferred
from tppkernels.ops.triton_loops import programs


def batch_on_device(**options):
    x, *events = (part.to(DEVICE) for part in make_batch(**options))
    return x.requires_grad_(), tk.Timeline(*events)


def both_passes(layer, x, timeline, grad_out):
    out = layer(x, timeline)
    return [out, *torch.autograd.grad(out, [x, *layer.parameters()], grad_out)]


@pytest.mark.parametrize("name", LAYERS)
def test_a_layer_agrees_with_the_reference_whatever_lies_in_the_padding(name):
    x, times, types, lengths = make_batch()
    x = fill_padding(x, lengths, 1, torch.nan)
    grad_out = fill_padding(torch.randn_like(x), lengths, 1, torch.nan)
    timeline = tk.Timeline(times, types, lengths)
    exact = make_layer(name).double()
    exact.backend = "reference"
    expected = both_passes(exact, x.double().requires_grad_(), timeline, grad_out.double())
    layer = make_layer(name).to(DEVICE)
    x = x.to(DEVICE).requires_grad_()
    found = both_passes(layer, x, timeline.to(DEVICE), grad_out.to(DEVICE))
    for n, (actual, truth) in enumerate(zip(found, expected, strict=True)):
        assert_near(actual, truth, 1e-3, f"result {n}")


@pytest.mark.parametrize("shape", [(0, 4), (2, 0)])
@pytest.mark.parametrize("name", ["silu", "gsm"])
def test_a_batch_without_events_has_gradients_of_zero(name, shape):
    x = torch.zeros(*shape, 8, device=DEVICE, requires_grad=True)
    timeline = tk.Timeline(torch.zeros(shape), lengths=torch.zeros(shape[0], dtype=torch.int64))
    out, grad_x, *grads = both_passes(
        make_layer(name).to(DEVICE), x, timeline.to(DEVICE), x.detach()
    )
    assert out.shape == grad_x.shape == x.shape
    assert not any(grad.any() for grad in grads)


def test_packed_times_are_split_once_and_from_each_sequences_first(monkeypatch):
    times = torch.cat([event_times(1, 4), 1.7e9 + event_times(1, 5)], 1)
    timeline = tk.Timeline(times, offsets=torch.tensor([0, 4, 9])).to(DEVICE)
    layers = [tk.HawkesAttention(8, 2, 1), tk.LagBiasAttention(8, 2)]
    x = torch.randn(1, 9, 8, device=DEVICE)
    for layer in layers:
        layer.to(DEVICE)(x, tk.Timeline(times.to(DEVICE))).sum().backward()  # the first checks
    launch = programs.run
    names = []
    given_to_loops = []

    def look(kernel, *place, **arguments):
        names.append(kernel.__name__)
        if "problem" in arguments:
            given_to_loops.append(arguments["problem"].key_times)
        return launch(kernel, *place, **arguments)

    monkeypatch.setattr(programs, "run", look)
    for layer in layers:
        layer(x, timeline).sum().backward()
    assert names.count("lay_out") == 1
    assert len(given_to_loops) >= 6
    ages = times - times[:, [0] * 4 + [4] * 5]
    for split in given_to_loops:
        assert_near(split.cpu().double().sum(-1), ages, 1e-13)


@pytest.mark.skipif(IS_REAL, reason="only the simulated device counts launches")
def test_a_copy_refreshes_all_that_was_derived_in_one_launch():
    x, timeline = batch_on_device()
    make_layer("silu").to(DEVICE)(x, timeline)
    _, other = batch_on_device(seed=1)
    with counting() as counts:
        timeline.copy_(other)
    copies = 3  # times, types and lengths
    assert counts.launches == copies + 1, counts.launches_at


def test_a_copy_between_the_passes_is_refused_though_the_layer_rescaled_the_times():
    x, times, _, _ = (part.to(DEVICE) for part in make_batch())
    timeline = tk.Timeline(times)
    out = make_layer("gsm").to(DEVICE)(x, timeline)
    timeline.copy_(tk.Timeline(2 * times))
    with pytest.raises(RuntimeError, match="was changed before its backward pass"):
        out.sum().backward()


def test_a_timeline_that_was_first_used_for_inference_can_be_trained_on():
    layer = make_layer("hawkes").to(DEVICE)
    x, timeline = batch_on_device()
    with torch.inference_mode():
        layer(x, timeline)
    found = both_passes(layer, x, timeline, x.detach())
    expected = both_passes(layer, x, batch_on_device()[1], x.detach())
    assert_near(found[1], expected[1], 1e-6)


def test_a_reference_layer_launches_no_kernel_of_ours(monkeypatch):
    layer = make_layer("hawkes").to(DEVICE)
    layer.backend = "reference"
    x, timeline = batch_on_device()
    launched = []
    monkeypatch.setattr(programs, "run", lambda kernel, *_, **__: launched.append(kernel))
    layer(x, timeline)
    assert launched == []


def test_the_next_check_sees_a_table_that_a_replay_found_too_coarse():
    layer = make_layer("hawkes").to(DEVICE)
    x, timeline = batch_on_device()
    with torch.no_grad():
        layer(x, timeline)
        graph = capture(lambda: layer(x, timeline))
        layer.phi.weights[0].mul_(20)
        graph.replay()
        with pytest.warns(tk.TableWarning, match="an earlier table of a lag kernel was off"):
            deferred.read(x.new_empty(0))
