"""Padding masks, next times, memory, weights, hooks and guards, on every layer."""

import math
import warnings

import pytest
import torch

import tppkernels as tk
from python_models.events.scope.whole import Whole
from tests.helpers import assert_near, event_times
from tests.layers.cases import enliven, rotate
from tppkernels.ops.timeline import layout, layout_cpu

pytestmark = pytest.mark.filterwarnings("error::tppkernels.BackendWarning")
LAYERS = {
    "hawkes": lambda **options: tk.HawkesAttention(8, 2, 1, **options),
    "gsm": lambda **options: tk.GSMAttention(8, 2, **{"causal": True, "time_scale": 9} | options),
    "lag bias": lambda **options: tk.LagBiasAttention(8, 2, **options),
    "added bias": lambda **options: tk.LagBiasAttention(
        8, 2, periods=(1, 7), position_bias=True, max_distance=3, **options
    ),
}
EVERY_LAYER = pytest.mark.parametrize("name", LAYERS)


def make(name, **options):
    return enliven(LAYERS[name](**options))


@EVERY_LAYER
def test_padding_on_the_left(name):
    layer, x = make(name), torch.randn(1, 6, 8)
    times = torch.tensor([[0.0, 0, 0, 0, 5, 7]])
    out = layer(x, times, key_padding_mask=times == 0)
    assert_near(out[:, 4:], layer(x[:, 4:], times[:, 4:]), 1e-6)
    assert not out[:, :4].any()


@EVERY_LAYER
@pytest.mark.parametrize("options", [{"window": 3, "rotary": rotate}, {"causal": False}])
@pytest.mark.parametrize("as_floats", [False, True])
def test_any_padding_is_as_if_it_were_not_there(name, options, as_floats):
    layer = make(name, **options)
    is_padding = torch.rand(4, 20) < torch.tensor([[0], [0.3], [0.7], [1]])
    x = torch.randn(4, 20, 8).masked_fill(is_padding[..., None], math.nan).requires_grad_()
    times = event_times(4, 20).masked_fill(is_padding, math.nan)
    mask = torch.zeros(4, 20).masked_fill(is_padding, -math.inf) if as_floats else is_padding
    out = layer(x, times, key_padding_mask=mask)
    rows = zip(x, times, ~is_padding, strict=True)
    alone = torch.cat([layer(x[None, real], at[None, real])[0] for x, at, real in rows])
    assert_near(out[~is_padding], alone, 1e-4)
    leaves = [x, *layer.parameters()]
    grads = [torch.autograd.grad(y.square().sum(), leaves) for y in (out, alone)]
    assert_near(*(torch.cat([grad.flatten() for grad in each]) for each in grads), 1e-4)


@EVERY_LAYER
@pytest.mark.parametrize("on_timeline", [False, True])
def test_a_mask_in_the_place_of_types_is_an_error(name, on_timeline):
    x, times = torch.randn(1, 3, 8), event_times(1, 3)
    times = tk.Timeline(times) if on_timeline else times
    for mask in (torch.tensor([[True, False, False]]), torch.tensor([[-math.inf, 0, 0]])):
        with pytest.raises(TypeError, match="key_padding_mask"):
            make(name)(x, times, mask)


@EVERY_LAYER
@pytest.mark.parametrize("offsets", [None, torch.tensor([0, 4, 9])])
def test_the_next_event_does_not_leak(name, offsets):
    layer = make(name)
    x = torch.randn(1, 9, 8, requires_grad=True)
    times = torch.tensor([[0.0, 1, 1, 1, 2.5, 3, 3, 6, 7, 7]])
    out = layer(x, times[:, :-1], next_times=times[:, 1:], offsets=offsets)
    for i in range(9):
        (grad,) = torch.autograd.grad(out[0, i].sum(), x, retain_graph=True)
        start = 4 if offsets is not None and i >= 4 else 0
        assert grad[0].any(1).tolist() == [start <= j <= i for j in range(9)]


@EVERY_LAYER
def test_nor_can_it_leak_through_a_memory(name):
    x, times = torch.randn(1, 4, 8), event_times(1, 5)
    memory = {"memory": x, "memory_times": times[:, :-1]}
    with pytest.raises(ValueError, match="next_times excludes causal cross-attention"):
        make(name)(x, times[:, :-1], next_times=times[:, 1:], **memory)


@EVERY_LAYER
def test_a_query_is_asked_at_its_next_time(name):
    layer, x, times = make(name), torch.randn(2, 7, 8), event_times(2, 7)
    asked = times + 3 * torch.rand(2, 7)
    out = layer(x, tk.Timeline(times), next_times=asked)
    for i in range(7):
        seen = {"memory": x[:, : i + 1], "memory_times": times[:, : i + 1]}
        assert_near(out[:, i, None], layer(x[:, i, None], asked[:, i, None], **seen), 1e-4)
    assert not torch.allclose(out, layer(x, times), atol=1e-3)


@pytest.mark.parametrize("kind", [tk.HawkesAttention, tk.LagBiasAttention])
@pytest.mark.parametrize("causal", [True, False])
def test_a_memory_of_the_same_events_is_self_attention(kind, causal):
    layer = enliven(kind(8, 2, 3, causal=causal))
    x, times, types = torch.randn(2, 9, 8), torch.rand(2, 9).cumsum(1), torch.randint(3, (2, 9))
    is_padding = torch.tensor([[1, 0, 0, 0, 1, 1, 0, 0, 0]] * 2).bool()
    memory = {"memory": x, "memory_times": times, "memory_types": types}
    queries = [8, 2, 6]
    out = layer(
        x[:, queries], times[:, queries], types[:, queries], key_padding_mask=is_padding, **memory
    )
    assert_near(out, layer(x, times, types, key_padding_mask=is_padding)[:, queries], 1e-4)


@EVERY_LAYER
def test_the_weights_are_those_of_the_values(name):
    layer, x, times = make(name, dropout=0.3), torch.randn(2, 9, 8), event_times(2, 9)
    is_padding = torch.rand(2, 9) < 0.3
    torch.manual_seed(1)
    out, weights = layer(x, times, key_padding_mask=is_padding, need_weights=True)
    torch.manual_seed(1)
    timeline = tk.Timeline(times, key_padding_mask=is_padding)
    assert_near(out, layer(x, timeline), 1e-5)
    assert_near(layer.merge(weights @ layer.split(x)[2], timeline), out, 1e-5)
    assert not weights.triu(1).any()


@EVERY_LAYER
@pytest.mark.parametrize("is_compiled", [False, True])
def test_jagged_sequences_are_as_each_alone(name, is_compiled):
    layer = make(name, rotary=rotate)
    rows = [(torch.randn(n, 8), event_times(n)) for n in (4, 1, 7)]
    x, times = (
        torch.nested.as_nested_tensor(part, layout=torch.jagged) for part in zip(*rows, strict=True)
    )
    call = torch.compile(layer, fullgraph=True, backend="aot_eager") if is_compiled else layer
    torch.compiler.reset()
    out = x + call(x, times)
    for found, (row, at) in zip(out.unbind(), rows, strict=True):
        assert_near(found, row + layer(row[None], at[None])[0], 2e-4)
    out.values().sum().backward()
    assert_near(layer(x, tk.Timeline(times)).values(), (out - x).values(), 2e-4)


def test_a_jagged_memory():
    layer = make("hawkes")
    rows = [(torch.randn(n, 8), event_times(n)) for n in (4, 1)]
    memory, times = (
        torch.nested.as_nested_tensor(part, layout=torch.jagged) for part in zip(*rows, strict=True)
    )
    x, at = torch.randn(2, 3, 8), 3 * torch.rand(2, 3)
    out = layer(x, at, memory=memory, memory_times=times)
    for n, (row, row_times) in enumerate(rows):
        alone = layer(x[n, None], at[n, None], memory=row[None], memory_times=row_times[None])
        assert_near(out[n], alone[0], 1e-4)


def test_the_rotary_hook_turns_queries_and_keys():
    layer, x, times = make("lag bias", rotary=rotate), torch.randn(2, 6, 8), event_times(2, 6)
    q, k, v = layer.split(x)
    positions = torch.arange(6).expand(2, -1)
    q, k = rotate(q, positions, times + 1), rotate(k, positions, times)
    expected = layer.merge(layer.attend(q, k, v, times, next_times=times + 1))
    assert_near(layer(x, times, next_times=times + 1), expected, 1e-6)


@pytest.mark.parametrize("options", [{"rotary": rotate}, {"position_bias": True}])
def test_a_scope_refuses_a_layer_that_counts_positions(options):
    scope = Whole(event_times(1, 3), torch.zeros(1, 3, dtype=torch.int64), torch.tensor([3]))
    with pytest.raises(ValueError, match="position_bias or rotary"):
        scope.attend(tk.LagBiasAttention(8, 2, **options), torch.randn(1, 3, 8))


@EVERY_LAYER
def test_device_and_dtype(name):
    tensors = LAYERS[name](device="meta", dtype=torch.float64).state_dict().values()
    assert {(x.device.type, x.dtype) for x in tensors} == {("meta", torch.float64)}
    layer = LAYERS[name](dtype=torch.bfloat16)
    assert {x.dtype for x in layer.parameters()} == {torch.bfloat16}
    assert layer(torch.ones(1, 2, 8).bfloat16(), event_times(1, 2)).dtype is torch.bfloat16
    with pytest.raises(TypeError, match="dtype must be a floating-point"):
        LAYERS[name](dtype=torch.int64)


def time_warnings(times, call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(3):
            call(torch.zeros(*times.shape, 8), times)
    return sum(warning.category is tk.TimeWarning for warning in caught)


SECONDS = 1_700_000_000 + 10 * torch.arange(8)[None]
IN_SESSIONS = 1_700_000_000 + (torch.arange(100) // 10 * 10**6 + torch.arange(100) * 20)[None]


@pytest.mark.parametrize(
    ("times", "count"),
    [
        (SECONDS / 60, 1),
        (SECONDS[:, :3] / 3600, 1),  # all three are one number
        (IN_SESSIONS.float(), 1),  # whose mean gap is long
        (torch.arange(8.0)[None].bfloat16(), 1),
        (SECONDS.double() / 60, 0),
        (SECONDS, 0),
        (torch.zeros(1, 8), 0),
        (torch.arange(50_000.0)[None].div(2).floor(), 0),  # with true ties
        (torch.rand(1, 4096, generator=torch.Generator().manual_seed(0)).cumsum(1), 0),
    ],
)
def test_coarse_times_warn_once(times, count):
    assert time_warnings(times, make("lag bias", window=2)) == count
    events = layout.Events(times.double())
    shares = [each.scan(events, True, True).summary.coarse_share for each in (layout, layout_cpu)]
    assert shares[0] == pytest.approx(shares[1])


def test_coarse_times_warn_in_a_compiled_layer():
    torch.compiler.reset()
    compiled = torch.compile(make("hawkes"), fullgraph=True, backend="aot_eager")
    assert time_warnings(SECONDS / 60, compiled) == 1
