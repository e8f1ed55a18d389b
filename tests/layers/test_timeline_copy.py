"""`Timeline.copy_` on the CPU. tests/device has its use with CUDA graphs."""

import io

import pytest
import torch

import tppkernels as tk
from tests.layers.cases import LAYERS, make_batch, make_layer


@pytest.mark.parametrize("name", LAYERS)
def test_a_layer_sees_the_new_events(name):
    layer = make_layer(name)
    x, *events = make_batch()
    with torch.inference_mode():
        timeline = tk.Timeline(*events)
        layer(x, timeline)
    _, times, types, _ = make_batch(seed=1, stretch=5)
    new = tk.Timeline(times, types, torch.tensor([4, 9]))
    timeline.to("cpu").copy_(new)
    with torch.no_grad():
        assert torch.equal(layer(x, timeline), layer(x, new))


def test_what_does_not_fit_is_refused():
    _, times, types, lengths = make_batch()
    timeline = tk.Timeline(times, types, lengths)
    with pytest.raises(TypeError, match="other must be a Timeline, got Tensor"):
        timeline.copy_(times)
    for other in (tk.Timeline(times, types), tk.Timeline(*make_batch(length=8)[1:])):
        with pytest.raises(ValueError, match="other must have the shapes of"):
            timeline.copy_(other)
    with pytest.raises(ValueError, match="whose times need a gradient"):
        timeline.copy_(tk.Timeline(times.requires_grad_(), types, lengths))


def test_a_timeline_is_saved_without_what_was_derived():
    layer = make_layer("hawkes")
    x, *events = make_batch()
    timeline = tk.Timeline(*events)
    expected = layer(x, timeline)
    file = io.BytesIO()
    torch.save(timeline, file)
    file.seek(0)
    assert torch.equal(layer(x, torch.load(file, weights_only=True)), expected)
