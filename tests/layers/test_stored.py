"""What version 0.2 (99bf35b) saved with `torch.save`, beside the outputs that it gave."""

from pathlib import Path

import pytest
import torch

import tppkernels as tk

FOLDER = Path(__file__).parents[1] / "fixtures/format-2-layers"
LAYERS = {
    "hawkes": lambda: tk.HawkesAttention(8, 2, 3, window=5),
    "gsm": lambda: tk.GSMAttention(8, 2, causal=True),
    "lag-bias": lambda: tk.LagBiasAttention(8, 2, 3),
}
pytestmark = pytest.mark.parametrize("name", LAYERS)


@pytest.fixture
def stored():
    return torch.load(FOLDER / "weights-only.pt", weights_only=True)


@pytest.fixture
def objects():
    return torch.load(FOLDER / "objects.pt", weights_only=False)


def assert_as_then(actual, expected):
    torch.testing.assert_close(actual, expected, atol=1e-4, rtol=0)


def test_a_state_dict_and_a_timeline_load_as_weights_only(name, stored):
    layer = LAYERS[name]()
    layer.load_state_dict(stored["state_dicts"][name])
    assert_as_then(layer(stored["x"], stored["timeline"]), stored["outputs"][name])


def test_a_layer_and_a_timeline_load_whole(name, stored, objects):
    layer = objects["layers"][name]
    assert_as_then(layer(stored["x"], objects["timeline"]), stored["outputs"][name])


@torch.no_grad()
def test_a_cache_goes_on_from_its_eighth_event(name, stored, objects):
    layer, timeline = objects["layers"][name], stored["timeline"]
    times = timeline.times[:1, 8:]
    types = () if name == "gsm" else (timeline.types[:1, 8:],)
    cache = objects["caches"][name].select(torch.tensor([0]))
    step = layer(stored["x"][:1, 8:], times, *types, cache=cache)
    assert_as_then(step, stored["outputs"][name][:1, 8:])
