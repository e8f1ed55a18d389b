import math

import pytest
import torch

import tppkernels as tk
from tests.helpers import assert_near, event_times, fill_padding

LAYERS = {
    "hawkes": lambda: tk.HawkesAttention(8, 2, 3),
    "hawkes-three": lambda: tk.HawkesAttention(8, 2, 3, causal=False, separate_kernels=True),
    "bias": lambda: tk.LagBiasAttention(8, 2, 3, activation="silu", num_kv_heads=1, window=4),
    "gsm": lambda: tk.GSMAttention(8, 2),
    "gsm-causal-bias": lambda: tk.GSMAttention(8, 2, causal=True, mode="bias"),
    "gsm-stationary": lambda: tk.GSMAttention(8, 2, stationary=True, frequency="removed"),
    "gsm-relu": lambda: tk.GSMAttention(
        8, 2, activation="relu", lengthscale="removed", weight="constant"
    ),
}


def call(layer, x, times, lengths=None):
    types = [torch.arange(x.shape[1]).expand(len(x), -1) % 3] if hasattr(layer, "phi") else []
    return layer(x, times, *types, lengths=lengths)


@pytest.mark.parametrize("name", LAYERS)
def test_padding_gradients_and_saving(name):
    layer, lengths = LAYERS[name](), torch.tensor([3, 12, 0])
    x, times = (
        fill_padding(a, lengths, 1, math.nan) for a in (torch.randn(3, 12, 8), event_times(3, 12))
    )
    out = call(layer, x, times, lengths)
    assert_near(out[:1, :3], call(layer, x[:1, :3], times[:1, :3]), 1e-5)
    assert not out[0, 3:].any() and not out[2].any()
    out.square().sum().backward()
    assert all(p.grad.isfinite().all() and p.grad.any() for p in layer.parameters())
    fresh = LAYERS[name]()
    fresh.load_state_dict(layer.state_dict())
    assert torch.equal(
        call(fresh, x[:1], times[:1], lengths[:1]), call(layer, x[:1], times[:1], lengths[:1])
    )
    assert call(layer, x[:0], times[:0]).shape == (0, 12, 8) and call(
        layer, x[:, :0], times[:, :0]
    ).shape == (3, 0, 8)


@pytest.mark.parametrize("name", LAYERS)
def test_packing_equals_padding(name):
    layer, lengths = LAYERS[name](), torch.tensor([3, 0, 12, 6])
    x, times = torch.randn(4, 12, 8), event_times(4, 12) + 100 * torch.rand(4, 1)
    types = torch.arange(12).expand(4, -1) % 3
    real = torch.arange(12) < lengths[:, None]
    offsets = torch.tensor([0, 3, 3, 15, 21])
    packed = tk.Timeline(times[real][None], types[real][None], offsets=offsets)
    assert_near(layer(x[real][None], packed)[0], call(layer, x, times, lengths)[real], 5e-5)


@pytest.mark.parametrize(
    "make",
    [lambda: tk.HawkesAttention(8, 2, 3, shared_phi=True), lambda: tk.LagBiasAttention(8, 2)],
)
def test_a_layer_with_one_kernel_ignores_types(make):
    layer, x, times = make(), torch.randn(2, 9, 8), event_times(2, 9)
    types = torch.randint(5, (2, 9))
    assert torch.equal(layer(x, tk.Timeline(times, types)), layer(x, times))
    assert torch.equal(layer(x, times, types), layer(x, times))
    lengths = torch.tensor([9, 4])
    with pytest.raises(ValueError, match="types must have shape"):
        layer(x, times, lengths)


@pytest.mark.parametrize("kind", [tk.HawkesAttention, tk.GSMAttention, tk.LagBiasAttention])
@pytest.mark.parametrize(
    ("mask", "reached"),
    [
        ({"causal": True, "window": 3}, [4, 5, 6]),
        ({"causal": False, "window": 2}, [3, 4, 5]),
        ({"causal": True, "max_lag": 10.0}, [4, 5]),
    ],
)
def test_an_event_reaches_only_the_queries_that_the_mask_allows(kind, mask, reached):
    layer = kind(8, 2, 1, **mask)
    x = torch.randn(1, 9, 8)
    times = 10 * torch.arange(9.0)[None]
    changed = x.clone()
    changed[0, 4] += 1
    differences = (layer(changed, times) - layer(x, times))[0].abs().amax(1)
    assert (differences > 1e-6).nonzero()[:, 0].tolist() == reached


def test_a_subclass_may_have_a_window_of_its_own():
    layer, x, times = LAYERS["hawkes"](), torch.randn(2, 9, 8), event_times(2, 9)
    expected = call(layer, x, times)
    layer.window = 3
    layer.max_lag = torch.nn.Parameter(torch.ones(()))
    assert torch.equal(call(layer, x, times), expected)


@pytest.mark.parametrize("layer", [tk.HawkesAttention, tk.GSMAttention, tk.LagBiasAttention])
@pytest.mark.parametrize(
    "bad", [{"window": 0}, {"max_lag": -1.0}, {"num_kv_heads": 3}, {"num_kv_heads": 0}]
)
def test_bad_settings_are_named_at_once(layer, bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        layer(8, 4, 2, **bad)


def test_gsm_layer_ignores_the_unit_and_attends_across():
    x, times, outs = torch.randn(2, 9, 8), event_times(2, 9), []
    for unit in (1, 3600):
        torch.manual_seed(1)
        layer = tk.GSMAttention(8, 2)
        outs.append(layer(x, times * unit))
    assert_near(*outs, 1e-4)
    assert_near(
        layer(x[:, 4:], times[:, 4:] * unit, memory=x, memory_times=times * unit),
        outs[1][:, 4:],
        1e-4,
    )


@pytest.mark.parametrize(("activation", "learns"), [("softplus", True), ("relu", False)])
def test_gsm_parameters_pushed_below_zero(activation, learns):
    layer = tk.GSMAttention(8, 2, activation=activation)
    for factor in layer.factors.values():
        factor.last.bias.data.fill_(-3)
    layer(torch.randn(2, 30, 8), event_times(2, 30)).square().sum().backward()
    assert all(factor.last.bias.grad.any() == learns for factor in layer.factors.values())


def test_a_stationary_kernel_depends_on_the_lag_alone():
    times = torch.arange(10.0)[None]
    even, drifting = (
        tk.GSMAttention(8, 2, stationary=flag).kernel(times)[0] for flag in (True, False)
    )
    assert_near(even[1:, 1:], even[:-1, :-1], 1e-5)
    assert not torch.allclose(drifting[1:, 1:], drifting[:-1, :-1], atol=1e-4)
