"""Decoding with a cache equals one pass over all events."""

import copy
import functools

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils.checkpoint import checkpoint

import tppkernels as tk
from tests.helpers import assert_near, event_times, fill_padding
from tests.layers.cases import enliven, rotate

LAYERS = {
    "hawkes": lambda **mask: tk.HawkesAttention(8, 2, 3, separate_kernels=True, **mask),
    "gsm": lambda **mask: tk.GSMAttention(8, 2, causal=True, **mask),
    "softmax": lambda **mask: tk.LagBiasAttention(8, 2, 3, num_kv_heads=1, **mask),
    "silu": lambda **mask: tk.LagBiasAttention(8, 2, activation="silu", **mask),
    "positions": lambda **mask: enliven(
        tk.LagBiasAttention(8, 2, position_bias=True, max_distance=7, **mask)
    ),
    "turned": lambda **mask: enliven(
        tk.LagBiasAttention(8, 2, periods=(1,), rotary=rotate, **mask)
    ),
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
        ({"times": times[:, :1] - 1}, r"before the last event in the cache, but times\[0, 0\]"),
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


def stepper(layer, x, times, types):
    def step(cache, start, stop, x=x):
        new = slice(start, stop)
        return layer(x[:, new], tk.Timeline(times[:, new], types[:, new]), cache=cache)

    return step


@torch.no_grad()
def test_a_shallow_copy_has_slots_of_its_own():
    layer, cache = lively(LAYERS["hawkes"]()), tk.Cache()
    x, times, types = events(2, 8)
    step = stepper(layer, x, times, types)
    step(cache, 0, 5)
    step(cache, 5, 6)
    copied = copy.copy(cache)
    step(cache, 6, 7)
    step(copied, 6, 7, x=-3 * x)
    assert_near(step(cache, 7, 8), layer(x, times, types)[:, 7:], 1e-4)
    with pytest.raises(ValueError, match=r"rows\[1\] is 2"):
        cache.select(torch.tensor([0, 2]))


def test_phi_alone_can_be_trained_through_it():
    layer, cache = lively(LAYERS["hawkes"]()), tk.Cache()
    layer.qkv.requires_grad_(False)
    x, times, types = events(2, 7)
    step = stepper(layer, x, times, types)
    decoded = torch.cat([step(cache, n, n + 1) for n in range(6)], 1)
    with torch.no_grad():
        step(cache, 6, 7)
    whole = layer(x, times, types)[:, :6]
    grads = [torch.autograd.grad(y.sum(), layer.phi.weights[1])[0] for y in (decoded, whole)]
    assert_near(*grads, 2e-4)


@pytest.mark.parametrize("reentrant", [True, False])
def test_checkpointing_is_refused(reentrant):
    x, times, types = events(2, 4)
    step = functools.partial(stepper(LAYERS["hawkes"](), x, times, types), tk.Cache(), 0, 4)
    out = checkpoint(step, x.requires_grad_(), use_reentrant=reentrant)
    with pytest.raises(ValueError, match="cache would get its events twice"):
        out.sum().backward()


@torch.no_grad()
def test_compiled_steps_need_few_graphs():
    torch.compiler.reset()
    layer, cache = lively(LAYERS["softmax"](window=4)), tk.Cache()
    x, times, types = events(2, 14)
    step = stepper(torch.compile(layer, fullgraph=True, backend="eager"), x, times, types)
    decoded = torch.cat([step(cache, n, n + 1) for n in range(14)], 1)
    assert_near(decoded, layer(x, times, types), 2e-4)


@torch.no_grad()
def test_padding_does_not_pile_up():
    layer, cache = LAYERS["silu"](), tk.Cache()
    for n in range(30):
        layer(torch.ones(2, 9, 8), torch.full((2, 9), n), lengths=torch.tensor([1, 0]), cache=cache)
    assert cache.history.slots.k.shape[1] <= 2 * 30 + 9


QUICK_LAYERS = {name: make for name, make in LAYERS.items() if name != "turned"} | {
    "shared": lambda **mask: tk.HawkesAttention(8, 2, 3, shared_phi=True, log_lag=False, **mask),
    "ablated gsm": lambda **mask: tk.GSMAttention(
        8, 2, 3, causal=True, mode="bias", activation="relu", lengthscale="removed",
        weight="constant", time_origin=-2.0, time_scale=30.0, **mask,
    ),
}  # fmt: skip


def forbid_the_general_path(layer, monkeypatch):
    monkeypatch.setattr(layer, "_decode", None)


@pytest.mark.parametrize("name", QUICK_LAYERS)
@pytest.mark.parametrize("mask", [{}, {"window": 6}, {"max_lag": 2.5}])
@pytest.mark.parametrize("asks_later", [False, True])
@torch.no_grad()
def test_quick_steps_equal_the_whole_pass(name, mask, asks_later, isa, monkeypatch):
    layer, cache = lively(QUICK_LAYERS[name](**mask)), tk.Cache()
    for parameter in layer.parameters():
        parameter.add_(0.05 * torch.randn_like(parameter))
    x, times, types = events(2, 45)
    next_times = times + 3 * torch.rand(2, 45)

    def part(places, **padding):
        asked = next_times[:, places] if asks_later else None
        timeline = tk.Timeline(times[:, places], types[:, places], next_times=asked, **padding)
        return x[:, places], timeline

    is_padding = torch.zeros(2, 45, dtype=torch.bool)
    is_padding[1, [0, 2, 3]] = True
    whole = layer(*part(slice(None), key_padding_mask=is_padding))
    first = layer(*part(slice(5), key_padding_mask=is_padding[:, :5]), cache=cache)
    forbid_the_general_path(layer, monkeypatch)
    steps = [layer(*part([n]), cache=cache) for n in range(5, 45)]
    assert_near(torch.cat([first, *steps], 1), whole, 1e-4)


@EVERY_LAYER
@pytest.mark.parametrize("with_grad", [False, True])
def test_a_query_can_be_asked_without_being_stored(name, with_grad):
    layer, cache = lively(LAYERS[name]()), tk.Cache()
    x, times, types = events(2, 7)
    whole = layer(x, tk.Timeline(times, types))
    step = stepper(layer, x, times, types)
    with torch.set_grad_enabled(with_grad):
        step(cache, 0, 5)
        for wait in (9.0, 0.5):
            asked = times[:, :6] + wait
            last = tk.Timeline(times[:, 5:6], types[:, 5:6], next_times=asked[:, 5:])
            expected = layer(x[:, :6], tk.Timeline(times[:, :6], types[:, :6]), next_times=asked)
            assert_near(layer(x[:, 5:6], last, cache=cache, store=False), expected[:, 5:], 1e-4)
        assert_near(step(cache, 5, 7), whole[:, 5:], 1e-4)


@pytest.mark.parametrize("name", ["hawkes", "gsm", "positions"])
@torch.no_grad()
def test_a_quick_step_sees_a_change_of_the_kernel(name):
    layer, cache = LAYERS[name](), tk.Cache()
    x, times, types = events(2, 7)
    step = stepper(layer, x, times, types)
    step(cache, 0, 5)
    step(cache, 5, 6)
    for key, parameter in layer.named_parameters():
        if not key.startswith(("qkv", "out")):
            parameter.data.add_(0.3 * torch.randn_like(parameter))
    assert_near(step(cache, 6, 7), layer(x, tk.Timeline(times, types))[:, 6:], 1e-4)


def add_a_hook(layer):
    layer.phi.register_forward_hook(lambda module, arguments, out: 3 * out)


def replace_a_factor(layer):
    layer.factors["frequency"] = tk.GSMAttention(8, 2).factors["weight"]


def wrap_a_linear_map(layer):
    factor = layer.factors["frequency"]
    factor.last = torch.nn.Sequential(factor.last, torch.nn.Sigmoid())


def replace_attend(layer):
    attend = layer.attend
    layer.attend = lambda *arguments, **options: 2 * attend(*arguments, **options)


def replace_the_spectrum(layer):
    spectrum = layer.spectrum
    layer.spectrum = lambda times: spectrum(times + 9)


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("softmax", add_a_hook),
        ("softmax", replace_attend),
        ("softmax", lambda layer: setattr(layer.phi, "log_lag", not layer.phi.log_lag)),
        ("gsm", replace_a_factor),
        ("gsm", wrap_a_linear_map),
        ("gsm", replace_the_spectrum),
    ],
)
@torch.no_grad()
def test_a_quick_step_sees_a_change_of_the_layers_code(name, change):
    layer, cache = lively(LAYERS[name]()), tk.Cache()
    x, times, types = events(2, 7)
    step = stepper(layer, x, times, types)
    step(cache, 0, 5)
    step(cache, 5, 6)
    change(layer)
    assert_near(step(cache, 6, 7), layer(x, tk.Timeline(times, types))[:, 6:], 1e-4)


@torch.no_grad()
def test_a_subclasss_own_attend_is_still_called():
    class Doubled(tk.LagBiasAttention):
        def attend(self, *arguments, **options):
            return 2 * super().attend(*arguments, **options)

    layer, cache = Doubled(8, 2), tk.Cache()
    x, times, types = events(2, 4)
    step = stepper(layer, x, times, types)
    assert_near(torch.cat([step(cache, n, n + 1) for n in range(4)], 1), layer(x, times), 1e-4)


@pytest.mark.parametrize("name", ["hawkes", "gsm"])
@torch.no_grad()
def test_a_kernel_that_has_become_nan_is_refused_in_a_quick_step(name):
    layer, cache = LAYERS[name](), tk.Cache()
    step = stepper(layer, *events(2, 7))
    step(cache, 0, 5)
    list(layer.parameters())[-1].fill_(torch.nan)
    with pytest.raises(ValueError, match=r"nan|must be finite"):
        step(cache, 5, 6)
