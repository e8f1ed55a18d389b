"""A layer's passes can be captured in a CUDA graph, and replayed on other events."""

import pytest
import torch

import tppkernels as tk
from python_models import devices
from python_models.clock.calendar import Calendar, _device_calendar
from python_models.clock.zones import WallClock
from tests.device.gpu import DEVICE, capture, counting
from tests.helpers import assert_near
from tests.layers.cases import LAYERS, make_batch, make_layer
from tppkernels.ops.runtime import deferred


def on_device(parts):
    return [part.to(DEVICE) for part in parts]


def wide_batch():
    """It reaches further than any from `make_batch` without a stretch."""
    x, *events = on_device(make_batch(stretch=10))
    return x.requires_grad_(), tk.Timeline(*events)


def both_passes(layer, x, timeline):
    out = layer(x, timeline)
    grads = torch.autograd.grad(out.square().sum(), [x, *layer.parameters()])
    # Detached, since a node of autograd's that lives on would tie a capture to this stream.
    return [out.detach(), *grads]


def captured(layer, x, timeline):
    both_passes(layer, x, timeline)
    return capture(lambda: both_passes(layer, x, timeline))


def assert_all_near(actual, expected):
    for found, wanted in zip(actual, expected, strict=True):
        assert_near(found, wanted, 1e-4)


@pytest.mark.parametrize("source", ["cpu", DEVICE], ids=str)
@pytest.mark.parametrize("name", LAYERS)
def test_a_replay_equals_an_eager_call_on_the_new_events(name, source):
    layer = make_layer(name).to(DEVICE)
    x, timeline = wide_batch()
    graph = captured(layer, x, timeline)

    new_x, times, types, _ = make_batch(seed=1)
    events = (times, types, torch.tensor([4, 9]))
    new = tk.Timeline(*(part.to(source) for part in events))
    with counting() as counts:
        assert timeline.copy_(new) is timeline
    assert counts.waits == 0, counts
    with torch.no_grad():
        x.copy_(new_x)
        for weights in layer.parameters():
            weights.mul_(0.9)
    graph.replay()

    expected = both_passes(layer, x, tk.Timeline(*on_device(events)))
    assert_all_near(graph.result, expected)
    assert_all_near(both_passes(layer, x, timeline), expected)


def test_packed_sequences_can_change_their_offsets():
    layer = make_layer("hawkes").to(DEVICE)
    x = torch.randn(1, 9, 8, device=DEVICE, requires_grad=True)
    times = torch.arange(9.0, device=DEVICE)[None]
    types = times.long() % 3
    timeline, new = (
        tk.Timeline(times, types, offsets=torch.tensor([0, cut, 9], device=DEVICE))
        for cut in (1, 4)
    )
    graph = captured(layer, x, timeline)
    timeline.copy_(new)
    graph.replay()
    assert_all_near(graph.result, both_passes(layer, x, new))


def test_a_capture_leaves_nothing_unwritten_in_the_timeline():
    layer = make_layer("gsm").to(DEVICE)
    expected = both_passes(layer, *wide_batch())
    x, timeline = wide_batch()
    graph = capture(lambda: both_passes(layer, x, timeline))
    assert_all_near(both_passes(layer, x, timeline), expected)
    graph.replay()
    assert_all_near(graph.result, expected)


def test_a_capture_keeps_knots_that_were_found_too_coarse():
    layer = make_layer("hawkes").to(DEVICE)
    x, timeline = wide_batch()
    layer(x, timeline)
    layer.phi.weights[0].data.mul_(20)
    coarse = layer(x, timeline)
    with pytest.warns(tk.TableWarning):
        deferred.read(x.new_empty(0))
    graph = capture(lambda: layer(x, timeline))
    graph.replay()
    assert torch.equal(graph.result, coarse)


def test_a_capture_without_a_warm_up_is_refused():
    x, timeline = wide_batch()
    make_layer("hawkes").to(DEVICE)(x, timeline)  # the op's first use on the device
    layer = make_layer("hawkes").to(DEVICE)
    with pytest.raises(RuntimeError, match="call the layer once on this Timeline"):
        capture(lambda: layer(x, timeline))
    layer(x, tk.Timeline(*on_device(make_batch()[1:])))
    with pytest.raises(RuntimeError, match="call the layer once on this Timeline"):
        capture(lambda: layer(x, timeline))


@pytest.mark.parametrize("shared_phi", [False, True])
def test_lags_past_a_captured_table_are_refused(shared_phi):
    layer = tk.HawkesAttention(8, 2, 3, shared_phi=shared_phi).to(DEVICE)
    x, timeline = wide_batch()
    captured(layer, x, timeline)
    before = timeline.times.clone()
    with pytest.raises(ValueError, match=r"other may have lags up to .* serves lags up to"):
        timeline.copy_(tk.Timeline(*make_batch(stretch=11)[1:]))
    assert torch.equal(timeline.times, before)
    timeline.copy_(tk.Timeline(*make_batch()[1:]))
    timeline.copy_(wide_batch()[1])


def test_a_table_that_is_passed_in_sets_the_limit():
    table = tk.tabulate(tk.LagKernel(3, 1).to(DEVICE), max_lag=1000)
    x, timeline = wide_batch()
    q = x[:, None]

    def attend():
        return tk.hawkes_attention(q, q, q, timeline, None, table)

    attend()
    graph = capture(attend)
    timeline.copy_(tk.Timeline(*make_batch(stretch=30)[1:]))
    graph.replay()
    assert torch.equal(graph.result, attend())
    with pytest.raises(ValueError, match="serves lags up to 1000"):
        timeline.copy_(tk.Timeline(*make_batch(stretch=1e4)[1:]))


def test_only_captured_tables_set_limits():
    x, timeline = wide_batch()
    make_layer("hawkes").to(DEVICE)(x, timeline)
    captured(make_layer("gsm").to(DEVICE), x, timeline)
    _, times, types, lengths = make_batch(stretch=30)
    timeline.copy_(tk.Timeline(times, types + 5, lengths))


def test_a_type_past_a_captured_kernel_is_refused():
    x, timeline = wide_batch()
    captured(make_layer("softmax").to(DEVICE), x, timeline)
    _, times, types, lengths = make_batch()
    with pytest.raises(ValueError, match=r"other has the type 3, but .* has 3 types"):
        timeline.copy_(tk.Timeline(times, types + 1, lengths))


def test_a_copy_cannot_be_captured():
    _, timeline = wide_batch()
    _, other = wide_batch()
    with pytest.raises(ValueError, match="call it between replays"):
        capture(lambda: timeline.copy_(other))


def test_a_cached_constant_outlives_its_cache_if_a_graph_reads_it():
    def constant(value):
        return devices.constant((value,), torch.float32, DEVICE)

    constant(0.125)
    graph = capture(lambda: constant(0.125) * 8)
    for other in range(300):
        constant(other + 0.5)
    graph.replay()
    assert graph.result.tolist() == [1]


def test_so_does_a_calendar():
    calendar = Calendar(pace=[0.4] + [1.1] * 6, wall=WallClock(zone="UTC", unit_seconds=3600))
    times = torch.arange(5.0, device=DEVICE).double()
    expected = calendar.to_model(times)
    graph = capture(lambda: calendar.to_model(times))
    _device_calendar.cache_clear()
    graph.replay()
    assert torch.equal(graph.result, expected)
