"""What is kept from one call to the next is safe on another stream, and in pinned memory."""

import pytest
import torch

import tppkernels as tk
from python_models import devices
from tests.device.gpu import DEVICE, capture, counting, on_slow_stream
from tests.helpers import assert_near
from tests.layers.cases import LAYERS, make_batch, make_layer
from tppkernels.ops.runtime import deferred, modes


@pytest.fixture
def zero():
    """The kernels that these tests launch are loaded first, since loading waits for all streams."""
    zero = torch.zeros(1, device=DEVICE)
    torch.cat([zero, zero + 1]).tolist()
    return zero


def test_a_deferred_check_waits_for_the_stream_that_makes_its_value(zero):
    judged = []
    on_slow_stream(lambda: deferred.check_later(zero + 7, judged.append))
    assert deferred.read(zero) == [0]
    assert judged == [7]


def test_a_cached_constant_waits_for_the_stream_that_makes_it(zero):
    seven = modes.cached_when_eager(lambda: zero + 7)
    on_slow_stream(seven)
    assert seven().item() == 7


def test_a_constant_that_is_first_made_in_a_capture_is_not_kept(zero):
    seven = modes.cached_when_eager(lambda: zero + 7)
    graph = capture(seven)
    assert seven().item() == 7
    graph.replay()
    assert graph.result.item() == 7


@pytest.mark.parametrize("name", LAYERS)
def test_a_layer_works_on_the_current_stream(name):
    """On any other, a kernel would run before its input is written."""
    layer = make_layer(name).to(DEVICE)
    x, *events = (part.to(DEVICE) for part in make_batch())
    timeline = tk.Timeline(*events)
    with torch.no_grad():
        layer(3 * x, timeline)
        results = []
        on_slow_stream(lambda: results.append(deferred.Queued(layer(2 * x, timeline))))
        assert_near(results[0].get(), layer(2 * x, timeline), 1e-6)


def test_a_timeline_comes_from_pinned_memory_without_a_wait():
    layer = make_layer("hawkes").to(DEVICE)
    x, *events = make_batch()
    pinned = tk.Timeline(*events).pin_memory()
    assert pinned.times.is_pinned()
    with counting() as counts:
        timeline = pinned.to(DEVICE, non_blocking=True)
        sent = devices.send(x, DEVICE)
    assert counts.waits == 0, counts
    expected = layer(x.to(DEVICE), *(part.to(DEVICE) for part in events))
    assert_near(layer(sent, timeline), expected, 1e-5)
