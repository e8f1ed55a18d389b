"""Padding masks, next times and patched models on the GPU."""

import copy

import pytest
import torch
from torch import nn

import tppkernels as tk
from tests.device.gpu import DEVICE, capture, counting
from tests.helpers import assert_near
from tests.layers.cases import enliven, make_batch, make_layer

pytestmark = pytest.mark.filterwarnings("error::tppkernels.BackendWarning")


def masked_timeline(seed, stretch):
    _, times, types, _ = make_batch(seed, stretch=stretch)
    return tk.Timeline(times, types, key_padding_mask=types == 1, next_times=times + 0.3 * types)


def both_passes(module, *arguments):
    out = module(*arguments)
    grads = torch.autograd.grad(out.square().sum(), list(module.parameters()))
    return torch.cat([x.detach().flatten() for x in (out, *grads)])


@pytest.mark.parametrize("name", ["asking bias", "asking gsm"])
def test_a_graph_is_replayed_with_another_mask_and_other_next_times(name):
    layer, x = make_layer(name).to(DEVICE), make_batch()[0].to(DEVICE)
    timeline = masked_timeline(seed=0, stretch=10).to(DEVICE)
    both_passes(layer, x, timeline)
    graph = capture(lambda: both_passes(layer, x, timeline))
    new = masked_timeline(seed=1, stretch=1)
    timeline.copy_(new)
    graph.replay()
    assert_near(graph.result, both_passes(copy.deepcopy(layer).cpu(), x.cpu(), new), 2e-4)


def test_a_patched_model_waits_in_its_first_layer_alone():
    x, times, types, _ = make_batch()
    masks = torch.ones(9, 9, dtype=torch.bool).triu(1), types == 1
    waits = []
    for layers in (1, 2):
        model = nn.TransformerEncoder(
            nn.TransformerEncoderLayer(8, 2, 8, 0, batch_first=True), layers
        )
        enliven(tk.patch(model, periods=(1,)))
        tk.set_times(model, times)
        expected = both_passes(model, x, *masks)
        model.to(DEVICE)
        arguments = [part.to(DEVICE) for part in (x, *masks)]
        for _ in range(2):  # the first checks the kernels
            tk.set_times(model, times.to(DEVICE))
            with counting() as counts:
                found = both_passes(model, *arguments)
        assert_near(found, expected, 2e-4)
        waits.append(counts.waits)
    assert waits[0] == waits[1] > 0
