"""What layers that share a Timeline leave unchecked is checked later. tests/device counts the waits.

Without a GPU, the Triton path runs on CPU tensors with the layout that other devices use.
"""

import pytest
import torch

import tppkernels as tk
from tests.helpers import GPU, assert_near
from tests.layers.cases import LAYERS, make_batch, make_layer
from tppkernels.ops.lag_table import cpu as table_cpu
from tppkernels.ops.runtime import deferred
from tppkernels.ops.timeline import layout_cpu

pytest.importorskip("tppkernels.ops.triton_loops.launch")


@pytest.fixture(autouse=True)
def as_on_a_gpu(monkeypatch):
    monkeypatch.setattr(layout_cpu, "can_take", lambda events: False)
    monkeypatch.setattr(table_cpu, "can_take", lambda mlp: False)
    yield
    deferred._pending.clear()


def on_triton(name):
    layer = make_layer(name).to(GPU)
    layer.backend = "triton"
    return layer


def batch(**options):
    x, *events = (part.to(GPU) for part in make_batch(**options))
    return x, tk.Timeline(*events)


@pytest.mark.parametrize("name", LAYERS)
def test_the_result_is_that_of_the_cpu(name):
    x, *events = make_batch()
    assert_near(on_triton(name)(*batch()), make_layer(name)(x, tk.Timeline(*events)), 2e-4)


@torch.no_grad()
def test_knots_that_became_too_coarse_are_refined_at_the_next_timeline():
    layer = on_triton("hawkes")
    layer(*batch())
    layer.phi.weights[0].mul_(20)
    coarse = layer(*batch())
    with pytest.warns(tk.TableWarning, match="an earlier table of a lag kernel was off by"):
        refined = layer(*batch())
    layer.backend = "reference"
    exact = layer(*batch())
    assert_near(refined, exact, 5e-5)
    assert (coarse - exact).abs().max() > 5 * (refined - exact).abs().max()


def test_a_bad_spectrum_is_reported_at_the_next_timeline():
    x, timeline = batch()
    q, spectrum = x[:, None], torch.ones(3, 2, 9, 1, device=GPU)
    spectrum[1, 0, 4] = -1
    tk.gsm_attention(q, q, q, timeline, *spectrum, backend="triton")
    with pytest.raises(ValueError, match="an earlier gsm_attention had a frequency, lengthscale"):
        batch()
