"""Decoding with a cache equals one pass over all events."""

import copy

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import tppkernels as tk
from tests.helpers import assert_near, event_times, fill_padding

LAYERS = {
    "hawkes": lambda **mask: tk.HawkesAttention(8, 2, 3, separate_kernels=True, **mask),
    "gsm": lambda **mask: tk.GSMAttention(8, 2, causal=True, **mask),
    "softmax": lambda **mask: tk.LagBiasAttention(8, 2, 3, num_kv_heads=1, **mask),
    "silu": lambda **mask: tk.LagBiasAttention(8, 2, activation="silu", **mask),
}
EVERY_LAYER = pytest.mark.parametrize("name", LAYERS)


def events(batch, length):
    return (
        torch.randn(batch, length, 8),
        event_times(batch, length),
        torch.randint(3, (batch, length)),
    )


def lively(layer):
    for module in layer.modules():
        if isinstance(module, tk.LagKernel):
            module.weights[-1].data.mul_(10)
    return layer


@EVERY_LAYER
@given(
    steps=st.lists(st.tuples(st.integers(0, 4), st.integers(0, 4)), min_size=1, max_size=12),
    window=st.none() | st.integers(1, 6),
    max_lag=st.none() | st.just(2.5),
    with_grad=st.booleans(),
)
def test_rows_may_go_on_at_their_own_pace(name, steps, window, max_lag, with_grad):
    torch.manual_seed(len(steps))
    layer = lively(LAYERS[name](window=window, max_lag=max_lag))
    x, times, types = events(2, 52)
    totals = torch.tensor(steps).sum(0)
    whole = layer(x, tk.Timeline(times, types, totals))

    cache, done, decoded = tk.Cache(), torch.zeros(2, dtype=torch.int64), torch.zeros_like(whole)
    rows = torch.arange(2)[:, None]
    for counts in torch.tensor(steps):
        places = done[:, None] + torch.arange(counts.max())
        new_x, new_times = (fill_padding(a[rows, places], counts, 1, torch.nan) for a in (x, times))
        with torch.set_grad_enabled(with_grad):
            out = layer(new_x, tk.Timeline(new_times, types[rows, places], counts), cache=cache)
        decoded = decoded.index_put((rows, places), out, accumulate=True)
        done += counts
    assert_near(decoded, whole, 1e-4)
    if with_grad and totals.any():
        grads = [torch.autograd.grad(y.sum(), layer.qkv.weight)[0] for y in (decoded, whole)]
        assert_near(*grads, 1e-4)


@EVERY_LAYER
@torch.inference_mode()
def test_a_window_bounds_the_cache(name):
    layer, cache = LAYERS[name](window=5), tk.Cache()
    x, times, types = events(2, 60)
    whole = layer(x, tk.Timeline(times, types))
    for n in range(60):
        step = slice(n, n + 1)
        out = layer(x[:, step], tk.Timeline(times[:, step], types[:, step]), cache=cache)
        assert_near(out, whole[:, step], 1e-4)
        assert cache.history.slots.k.shape[1] <= 11


@torch.no_grad()
def test_selected_rows_and_copies_go_their_own_way():
    layer, cache = lively(LAYERS["hawkes"]()), tk.Cache()
    x, times, types = events(3, 7)
    for step in (slice(0, 5), slice(5, 6)):
        layer(x[:, step], times[:, step], types[:, step], cache=cache)
    rows = torch.tensor([2, 2, 0, 1])
    chosen, copied = cache.select(rows), copy.deepcopy(cache)
    layer(-x[:, 6:], times[:, 6:] + 9, types[:, 6:], cache=cache)
    expected = layer(x, times, types)[:, 6:]
    assert_near(
        layer(x[rows, 6:], times[rows, 6:], types[rows, 6:], cache=chosen), expected[rows], 1e-4
    )
    assert_near(layer(x[:, 6:], times[:, 6:], types[:, 6:], cache=copied), expected, 1e-4)


@torch.no_grad()
def test_a_refused_step_leaves_the_cache_as_it_was():
    layer, cache = lively(LAYERS["hawkes"]()), tk.Cache()
    x, times, types = events(2, 7)
    layer(x[:, :6], times[:, :6], types[:, :6], cache=cache)
    step = {"x": x[:, 6:], "times": times[:, 6:], "types": types[:, 6:], "cache": cache}
    for change, message in [
        ({"times": times[:, :1] - 1}, "before the last event in the cache"),
        ({"types": types[:, 6:] + 3}, r"^types must be between 0 and 2, but types\[0, 6\]"),
        ({name: step[name][:1] for name in ("x", "times", "types")}, "cache holds 2 rows"),
        ({"times": times[:, 5:], "types": types[:, 5:]}, "times must have shape"),
        ({"cache": {}}, "cache must be a tk.Cache"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            layer(**step | change)
    with pytest.raises(ValueError, match="another layer"):
        LAYERS["hawkes"]()(**step)
    with pytest.raises(ValueError, match="causal=True"):
        LAYERS["hawkes"](causal=False)(**step)
    assert_near(layer(**step), layer(x, times, types)[:, 6:], 1e-4)
