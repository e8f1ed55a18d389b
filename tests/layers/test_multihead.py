"""`tk.MultiheadAttention` against PyTorch's own, and against our layers once it has learned."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

import tppkernels as tk
from tests.helpers import assert_near, event_times
from tests.layers.cases import enliven
from tppkernels.ops.runtime import backends

KINDS = {
    "lag_bias": {"periods": (1, 7), "num_types": 3},
    "hawkes": {"num_types": 3},
}
EVERY_KIND = pytest.mark.parametrize("kind", KINDS)


def later_keys(queries, keys=None):
    return torch.ones(queries, keys or queries, dtype=torch.bool).triu(1)


def as_floats(mask):
    return torch.zeros(mask.shape).masked_fill(mask, -math.inf)


def attn_mask_for(form, queries, keys):
    if form == "band":
        return later_keys(queries, keys) | (torch.rand(queries, keys) < 0.3).tril(-1) & (
            torch.arange(keys) > 0
        )
    return {
        "none": None,
        "causal": later_keys(queries, keys),
        "soft": torch.randn(queries, keys),
        "each head": torch.randn(3 * 2, queries, keys),
    }[form]


@EVERY_KIND
@pytest.mark.filterwarnings("ignore::tppkernels.BackendWarning", "ignore:Support for mismatched")
@settings(max_examples=80)
@given(
    built=st.fixed_dictionaries(
        dict.fromkeys(["bias", "add_bias_kv", "add_zero_attn", "batch_first"], st.booleans())
    ),
    called=st.fixed_dictionaries(
        dict.fromkeys(["need_weights", "average_attn_weights"], st.booleans())
    ),
    inputs=st.sampled_from(["one", "apart", "cross", "other widths"]),
    mask=st.sampled_from(["none", "causal", "band", "soft", "each head"]),
    padding=st.sampled_from(["none", "bool", "float", "soft"]),
)
def test_it_starts_as_pytorchs(kind, built, called, inputs, mask, padding):
    torch.manual_seed(0)
    widths = {"kdim": 5, "vdim": 3} if inputs == "other widths" else {}
    theirs = nn.MultiheadAttention(8, 2, **built, **widths)
    ours = enliven(tk.MultiheadAttention(8, 2, **built, **widths, kind=kind, **KINDS[kind]))
    ours.load_state_dict(theirs.state_dict())

    keys = 6 if inputs in ("one", "apart") else 4
    sizes = (6, 8), (keys, theirs.kdim), (keys, theirs.vdim)
    shapes = [(3, n, width) if built["batch_first"] else (n, 3, width) for n, width in sizes]
    leaves = [
        torch.randn(shape, requires_grad=True) for shape in shapes[: 1 if inputs == "one" else 3]
    ]
    is_padding = (torch.rand(3, keys) < 0.4) & (torch.arange(keys) > 0)
    paddings = {"none": None, "bool": is_padding, "float": as_floats(is_padding)}
    paddings["soft"] = as_floats(is_padding) + torch.rand(3, keys)
    called |= {"key_padding_mask": paddings[padding], "attn_mask": attn_mask_for(mask, 6, keys)}

    key_times = event_times(3, keys)
    if padding != "none":
        key_times = key_times.masked_fill(is_padding, math.nan)
    types = torch.randint(3, (3, 6))
    if keys == 6:
        tk.set_times(ours, key_times, types)
    else:
        tk.set_times(ours, event_times(3, 6), types, memory_times=key_times)

    def results(layer):
        out, weights = layer(*(leaves * 3)[:3], **called)
        grads = torch.autograd.grad(out.square().sum(), [*leaves, layer.out_proj.weight])
        return [out, *grads] if weights is None else [out, *grads, weights]

    for found, expected in zip(results(ours), results(theirs), strict=True):
        assert_near(found, expected, 2e-5)


def test_one_sequence_without_a_batch():
    theirs, ours, x = nn.MultiheadAttention(8, 2), tk.MultiheadAttention(8, 2), torch.randn(5, 8)
    ours.load_state_dict(theirs.state_dict())
    tk.set_times(ours, event_times(5))
    is_padding = torch.tensor([False, True, False, False, True])
    for found, expected in zip(ours(x, x, x, is_padding), theirs(x, x, x, is_padding), strict=True):
        assert_near(found, expected, 1e-5)


def same_layer(attention, causal):
    """One of our own layers, with the same weights."""
    if attention.time_options.kind == "hawkes":
        layer = tk.HawkesAttention(8, 2, 3, causal=causal)
    else:
        has_positions = attention.time_options.position_bias
        layer = tk.LagBiasAttention(
            8, 2, 3, causal=causal, periods=(1, 7), position_bias=has_positions
        )
    names = {"in_proj_": "qkv.", "out_proj": "out"}
    state = attention.state_dict()
    for old, new in names.items():
        state = {key.replace(old, new): x for key, x in state.items()}
    layer.load_state_dict(state)
    return layer


@EVERY_KIND
@pytest.mark.parametrize("mask", ["none", "bool", "float", "-1e9", "each head", "hint"])
@pytest.mark.filterwarnings("error::tppkernels.BackendWarning")
def test_once_trained_it_is_our_layer_on_the_kernels(kind, mask, monkeypatch):
    monkeypatch.setattr(backends, "_warned", set())
    options = KINDS[kind] | {"position_bias": kind == "lag_bias"}
    attention = enliven(tk.MultiheadAttention(8, 2, batch_first=True, kind=kind, **options))
    x, types, is_padding = torch.randn(3, 9, 8), torch.randint(3, (3, 9)), torch.rand(3, 9) < 0.3
    times = event_times(3, 9).masked_fill(is_padding, -1)
    causal = mask != "none"
    asked = times + 0.4 if causal else None
    later = later_keys(9)
    masks = {"bool": later, "float": as_floats(later), "-1e9": later * -1e9}
    masks["each head"] = later.expand(6, -1, -1)
    tk.set_times(attention, times, types.masked_fill(is_padding, -1), asked)
    out, _ = attention(
        x, x, x, as_floats(is_padding), attn_mask=masks.get(mask), is_causal=mask == "hint"
    )
    expected = same_layer(attention, causal)(
        x, times, types, key_padding_mask=is_padding, next_times=asked
    )
    assert_near(out[~is_padding], expected[~is_padding], 1e-4)


@EVERY_KIND
def test_any_other_mask_keeps_the_kernel_and_warns(kind, monkeypatch):
    monkeypatch.setattr(backends, "_warned", set())
    attention = enliven(tk.MultiheadAttention(8, 2, batch_first=True, kind=kind, **KINDS[kind]))
    x, times, types = torch.randn(2, 9, 8), event_times(2, 9), torch.randint(3, (2, 9))
    tk.set_times(attention, times, types)
    with pytest.warns(tk.BackendWarning, match="only causal and padding masks"):
        out, _ = attention(x, x, x, attn_mask=later_keys(9) | torch.ones(9, 9).tril(-3).bool())
    layer = same_layer(attention, causal=True)
    layer.attention_window = 3
    assert_near(out, layer(x, times, types), 1e-4)


@EVERY_KIND
def test_cross_attention_is_that_of_our_layer(kind):
    attention = enliven(tk.MultiheadAttention(8, 2, batch_first=True, kind=kind, **KINDS[kind]))
    x, memory = torch.randn(2, 2, 5, 8)
    times, memory_times = event_times(2, 2, 5)
    types, memory_types = torch.randint(3, (2, 2, 5))
    of_memory = {"memory_times": memory_times, "memory_types": memory_types}
    tk.set_times(attention, times, types, **of_memory)
    layer = same_layer(attention, causal=False)
    assert_near(
        attention(x, memory, memory)[0], layer(x, times, types, memory=memory, **of_memory), 1e-4
    )
    assert_near(attention(x, x, x)[0], layer(x, times, types), 1e-4)


def test_an_added_key_shows_no_later_time():
    attention = enliven(tk.MultiheadAttention(8, 2, add_bias_kv=True, batch_first=True))
    x, outs = torch.randn(1, 4, 8), []
    for last in (3.0, 30.0):
        tk.set_times(attention, torch.tensor([[0.0, 1, 2, last]]))
        outs.append(attention(x, x, x, is_causal=True)[0][:, :3])
    assert_near(*outs, 1e-4)


def test_the_length_of_a_memory_does_not_decide_what_is_cross_attention():
    attention, x = tk.MultiheadAttention(8, 2, batch_first=True), torch.randn(1, 3, 8)
    tk.set_times(attention, event_times(1, 3), memory_times=event_times(1, 4))
    with pytest.raises(ValueError, match=r"given memory_times \[1, 4\]"):
        attention(2 * x, x, x)


def test_a_position_bias_needs_queries_that_have_positions():
    attention, x = tk.MultiheadAttention(8, 2, position_bias=True), torch.randn(3, 1, 8)
    tk.set_times(attention, event_times(1, 2), memory_times=event_times(1, 3))
    with pytest.raises(ValueError, match="Patch this attention by itself"):
        attention(x[:2], x, x)


@pytest.mark.parametrize("view", [lambda x: x, torch.Tensor.numpy])
def test_a_mask_that_is_changed_in_place_is_read_again(view):
    attention, x = tk.MultiheadAttention(8, 2, batch_first=True), torch.randn(1, 3, 8)
    tk.set_times(attention, event_times(1, 3))
    is_padding = torch.zeros(1, 3, dtype=torch.bool)
    attention(x, x, x, is_padding)
    view(is_padding)[0, 1] = True
    assert not attention(x, x, x, is_padding)[1][..., 1].any()


def test_jagged_inputs():
    attention = enliven(tk.MultiheadAttention(8, 2, batch_first=True))
    rows = [(torch.randn(n, 8), event_times(n)) for n in (4, 1, 7)]
    x, times = (
        torch.nested.as_nested_tensor(part, layout=torch.jagged) for part in zip(*rows, strict=True)
    )
    tk.set_times(attention, times)
    out = x + attention(x, x, x, need_weights=False, is_causal=True)[0]
    for found, (row, at) in zip(out.unbind(), rows, strict=True):
        tk.set_times(attention, at)
        assert_near(found, row + attention(row, row, row, is_causal=True)[0], 1e-4)


def test_a_state_dict_keeps_the_kernel_and_a_part_of_one_is_refused():
    trained, fresh = (
        enliven(tk.MultiheadAttention(8, 2, periods=(1,))),
        tk.MultiheadAttention(8, 2, periods=(1,)),
    )
    state = trained.state_dict()
    fresh.load_state_dict(state)
    assert torch.equal(fresh.added_bias.amplitudes, trained.added_bias.amplitudes)
    del state["phi.weights.0"]
    with pytest.raises(RuntimeError, match=r"phi\.weights\.0"):
        fresh.load_state_dict(state)


def test_pytorchs_checkpoint_loads_into_a_layer_on_the_meta_device():
    theirs, x = nn.MultiheadAttention(8, 2), torch.randn(3, 1, 8)
    ours = tk.MultiheadAttention(8, 2, device="meta", position_bias=True)
    ours.load_state_dict(theirs.state_dict(), assign=True)
    tk.set_times(ours, event_times(1, 3))
    assert_near(ours(x, x, x)[0], theirs(x, x, x)[0], 1e-5)


@pytest.mark.parametrize(
    ("given", "called", "message"),
    [
        (None, {}, r"call tk\.set_times"),
        (
            {"times": torch.zeros(3, 2), "types": torch.ones(3, 2).long()},
            {},
            r"2 sequences of 3 events.*times \[3, 2\].*batch_first",
        ),
        ({"types": None}, {}, "give set_times the types"),
        ({"types": torch.ones(2, 3).bool()}, {}, "key_padding_mask"),
        ({"next_times": torch.ones(2, 3)}, {}, "next_times needs a causal attn_mask"),
        ({}, dict.fromkeys(["key", "value"], torch.ones(4, 2, 8)), "give set_times memory_times"),
        ({}, {"value": torch.ones(4, 2, 8)}, "value must have shape"),
        ({}, {"attn_mask": torch.ones(2, 2)}, "attn_mask must have shape"),
        (
            {},
            {"key_padding_mask": torch.ones(2, 3).long()},
            "key_padding_mask must be a dense bool",
        ),
    ],
)
def test_bad_input_is_named(given, called, message):
    attention = tk.MultiheadAttention(8, 2, num_types=2)
    with pytest.raises((RuntimeError, TypeError, ValueError), match=message):
        if given is not None:
            tk.set_times(
                attention, **{"times": torch.zeros(2, 3), "types": torch.ones(2, 3).long()} | given
            )
        attention(**dict.fromkeys(["query", "key", "value"], torch.ones(3, 2, 8)) | called)
