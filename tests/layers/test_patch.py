"""`tk.patch` and `tk.set_times` in PyTorch's transformers, in every way that those are run."""

import copy
import functools
import io
import math
import pickle
from unittest import mock

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import tppkernels as tk
from tests.helpers import assert_near, event_times
from tests.layers.cases import enliven
from tppkernels.layers.multihead import held_times, requests
from tppkernels.ops.runtime import backends

pytestmark = pytest.mark.filterwarnings("error::tppkernels.BackendWarning", "ignore:set_times was")
OPTIONS = {
    "lag_bias": {"periods": (1, 7), "position_bias": True},
    "hawkes": {"num_types": 3},
}
EVERY_KIND = pytest.mark.parametrize("kind", OPTIONS)


@pytest.fixture(autouse=True)
def nothing_was_warned_of(monkeypatch):
    monkeypatch.setattr(backends, "_warned", set())
    torch.compiler.reset()


def encoder(layers=2):
    return nn.TransformerEncoder(nn.TransformerEncoderLayer(8, 2, 16, 0, batch_first=True), layers)


def trained(kind, layers=2):
    return enliven(tk.patch(encoder(layers), kind, **OPTIONS[kind]))


def batch(length=7):
    """x, times, types, and a mask of padding on the right."""
    is_padding = torch.arange(length) >= torch.tensor([[length], [length - 3]])
    times = event_times(2, length).masked_fill(is_padding, math.nan)
    return torch.randn(2, length, 8), times, torch.randint(3, (2, length)), is_padding


def causal_mask(length):
    return torch.ones(length, length, dtype=torch.bool).triu(1)


@EVERY_KIND
@pytest.mark.parametrize("on_the_left", [False, True])
@pytest.mark.parametrize("mask", [None, causal_mask(7)])
def test_an_encoder_is_unchanged_until_it_is_trained(kind, on_the_left, mask):
    model = encoder()
    x, times, types, is_padding = batch()
    if on_the_left:
        times, is_padding = times.roll(3, 1).sort().values.roll(3, 1), is_padding.flip(1)
        times[0] = times[0].sort().values
    before, weights = model(x, mask, is_padding), list(model.parameters())
    assert tk.patch(model, kind, **OPTIONS[kind]) is model
    assert set(weights) < set(model.parameters())
    tk.set_times(model, times, types)
    assert_near(model(x, mask, is_padding), before, 1e-5)

    optimizer = torch.optim.Adam(set(model.parameters()) - set(weights), lr=0.1)
    (model(x, mask, is_padding) * torch.randn_like(x)).sum().backward()
    optimizer.step()
    assert not torch.allclose(model(x, mask, is_padding), before, atol=1e-3)


@EVERY_KIND
@pytest.mark.parametrize("batch_first", [False, True])
@pytest.mark.filterwarnings("ignore:enable_nested_tensor")
def test_a_whole_transformer(kind, batch_first):
    model = nn.Transformer(8, 2, 1, 2, 16, 0, batch_first=batch_first)
    (source, source_times, _, source_padding), (x, times, types, is_padding) = batch(), batch()
    if not batch_first:
        source, x = source.transpose(0, 1), x.transpose(0, 1)
    masks = {"src_key_padding_mask": source_padding, "memory_key_padding_mask": source_padding}
    masks |= {"tgt_mask": causal_mask(7), "tgt_key_padding_mask": is_padding}
    before = model(source, x, **masks)
    tk.patch(model, kind, **OPTIONS[kind])
    tk.set_times(model, times, types, memory_times=source_times)
    assert_near(model(source, x, **masks), before, 1e-5)

    out = enliven(model)(source, x, **masks)
    assert all(
        grad.any() for grad in torch.autograd.grad(out[..., 0].sum(), list(model.parameters()))
    )
    tk.set_times(model.encoder, source_times, torch.zeros_like(types))
    assert torch.equal(model(source, x, **masks), out)


@pytest.mark.parametrize("filler", [math.nan, torch.finfo(torch.float32).max])
def test_a_decoder_ignores_the_times_of_its_padding(filler):
    model = enliven(tk.patch(nn.TransformerDecoderLayer(8, 2, 16, 0, batch_first=True)))
    x, times, _, is_padding = batch()
    outs = []
    for value in (0, filler):
        tk.set_times(model, times.nan_to_num(value), memory_times=times.nan_to_num(99))
        outs.append(model(x, 2 * x, tgt_key_padding_mask=is_padding)[~is_padding])
    assert_near(*outs, 1e-4)


def test_the_layers_share_one_timeline_even_with_nan_in_the_padding():
    model = trained("lag_bias", layers=3)
    x, times, _, is_padding = batch()
    tk.set_times(model, times)
    with mock.patch.object(requests, "_TorchTimeline", wraps=requests._TorchTimeline) as built:
        model(x, None, is_padding)
    assert built.call_count == 1


def test_periods_may_be_an_iterator():
    model = tk.patch(encoder(), periods=iter([1, 7]))
    assert [x.self_attn.added_bias.periods for x in model.layers] == [(1, 7), (1, 7)]


def test_a_decoder_needs_memory_times_even_for_a_memory_as_long():
    model = tk.patch(
        nn.TransformerDecoder(nn.TransformerDecoderLayer(8, 2, 16, batch_first=True), 1)
    )
    tk.set_times(model, event_times(2, 7))
    with pytest.raises(ValueError, match="memory_times"):
        model(torch.randn(2, 7, 8), torch.randn(2, 7, 8))


@EVERY_KIND
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_pytorchs_fast_path_does_not_skip_it(kind, mode):
    model = trained(kind).eval()
    x, times, types, is_padding = batch()
    tk.set_times(model, times, types)
    with mode():
        found = model(x, src_key_padding_mask=is_padding)
    assert_near(found, model(x, src_key_padding_mask=is_padding), 1e-5)


@pytest.mark.filterwarnings("ignore:The PyTorch API of nested tensors")
def test_an_encoder_that_was_built_around_it_may_nest_its_input():
    layer = nn.TransformerEncoderLayer(8, 2, 16, 0, batch_first=True)
    layer.self_attn = tk.MultiheadAttention(8, 2, batch_first=True)
    model = enliven(nn.TransformerEncoder(layer, 2)).eval()
    x, times, _, is_padding = batch()
    is_padding[:, -1] = True
    tk.set_times(model, times)
    with torch.no_grad():
        found = model(x, src_key_padding_mask=is_padding)
    assert_near(found[~is_padding], model(x, src_key_padding_mask=is_padding)[~is_padding], 1e-5)


def gradients_of_two_batches(model, call):
    """Both forward passes come before the backward passes, and validation between them."""
    torch.manual_seed(1)
    losses = []
    for _ in range(2):
        x, times, types, is_padding = batch()
        out = call(x.requires_grad_(), times, types, is_padding)
        losses.append((out * torch.randn_like(out)).sum())
    with torch.no_grad():
        for _ in range(held_times.REMEMBERED + 1):
            tk.set_times(model, *batch(5)[1:3])
    model.zero_grad()
    losses[0].backward(retain_graph=True)
    sum(losses).backward()
    return torch.cat([parameter.grad.flatten() for parameter in model.parameters()])


@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("around", ["each layer", "set_times too", "both"])
def test_checkpointing_repeats_its_own_times(reentrant, around):
    model = trained("hawkes")
    checkpointed = functools.partial(checkpoint, use_reentrant=reentrant)

    def layers(x, is_padding, wrap):
        for layer in model.layers:
            x = wrap(layer, x, None, is_padding)
        return x

    def plain(x, times, types, is_padding):
        tk.set_times(model, times, types)
        return model(x, None, is_padding)

    def call(x, times, types, is_padding):
        if around == "set_times too":
            return checkpointed(plain, x, times, types, is_padding)
        tk.set_times(model, times, types)
        if around == "both":
            return checkpointed(layers, x, is_padding, checkpointed)
        return layers(x, is_padding, checkpointed)

    assert_near(gradients_of_two_batches(model, call), gradients_of_two_batches(model, plain), 1e-5)


@pytest.mark.parametrize("is_compiled_first", [False, True])
def test_checkpointing_and_compiling_together(is_compiled_first):
    model = trained("hawkes", layers=1)
    layer = model.layers[0]
    checkpointed = functools.partial(checkpoint, use_reentrant=False)
    compiled = functools.partial(torch.compile, backend="aot_eager", fullgraph=True)
    if is_compiled_first:
        wrapped = functools.partial(checkpointed, compiled(layer))
    else:
        wrapped = compiled(lambda *arguments: checkpointed(layer, *arguments))

    def gradients(call):
        def with_times(x, times, types, is_padding):
            tk.set_times(model, times, types)
            return call(x, None, is_padding)

        return gradients_of_two_batches(model, with_times)

    with torch._functorch.config.patch(donated_buffer=False):  # for `retain_graph`
        assert_near(gradients(wrapped), gradients(layer), 2e-4)


def test_checkpointing_that_a_graph_break_leaves_to_python():
    layer = trained("hawkes", layers=1).layers[0]

    def call(x, times, types, is_padding):
        tk.set_times(layer, times, types)
        return checkpoint(layer, x, causal_mask(7), is_padding, use_reentrant=False)

    compiled = torch.compile(call, backend="eager")
    assert_near(*(gradients_of_two_batches(layer, x) for x in (compiled, call)), 2e-4)


def test_checkpointing_refuses_times_that_a_whole_graph_has_set():
    model = trained("lag_bias", layers=1)

    @torch.compile(backend="eager", fullgraph=True)
    def give(times):
        tk.set_times(model, times)

    give(event_times(2, 7))
    out = checkpoint(model, torch.randn(2, 7, 8), use_reentrant=False)
    with pytest.raises(RuntimeError, match="whose times are lost"):
        out.sum().backward()


def test_a_checkpointed_function_must_set_its_times_first():
    model = trained("lag_bias", layers=1)

    def twice(x):
        x = model(x)
        tk.set_times(model, event_times(2, 7))
        return model(x)

    tk.set_times(model, event_times(2, 7))
    with pytest.raises(RuntimeError, match="must do so before it calls the model"):
        checkpoint(twice, torch.randn(2, 7, 8), use_reentrant=False).sum().backward()


def test_times_that_checkpointing_cannot_find_are_an_error(monkeypatch):
    monkeypatch.setattr(held_times, "REMEMBERED", 2)
    model, outs = trained("lag_bias", layers=1), []
    for _ in range(3):
        tk.set_times(model, event_times(2, 7))
        outs.append(checkpoint(model, torch.randn(2, 7, 8), use_reentrant=False))
    outs[1].sum().backward()
    with pytest.raises(RuntimeError, match="whose times are lost"):
        outs[0].sum().backward()


@pytest.mark.parametrize(("kind", "sets_times_inside"), [("lag_bias", False), ("hawkes", True)])
def test_it_compiles_to_few_graphs(kind, sets_times_inside):
    model = trained(kind, layers=1)

    def forward(x, is_padding, *events):
        if events:
            tk.set_times(model, *events)
        return model(x, causal_mask(x.shape[1]), is_padding, is_causal=True)

    compiled = torch.compile(forward, fullgraph=True, backend="aot_eager")
    for length in (7, 9, 11, 12):
        x, times, types, is_padding = batch(length)
        events = times, types, times + 0.5
        with torch._dynamo.config.patch(error_on_recompile=length > 9):
            if not sets_times_inside:
                tk.set_times(model, *events)
            found = compiled(x, is_padding, *(events if sets_times_inside else ()))
        expected = forward(x, is_padding, *events)
        assert_near(found, expected, 2e-4)
        weight = model.layers[0].self_attn.phi.weights[-1]
        assert_near(
            *(torch.autograd.grad(y[..., 0].sum(), weight)[0] for y in (found, expected)), 1e-3
        )


def test_a_compiled_causal_mask_without_a_hint():
    model, (x, times, _, is_padding) = trained("lag_bias").layers[0], batch()
    tk.set_times(model, times)
    call = x, causal_mask(7), is_padding
    assert_near(torch.compile(model, backend="eager")(*call), model(*call), 2e-4)
    torch.compiler.reset()
    with pytest.warns(tk.BackendWarning, match="is_causal=True"):
        whole = torch.compile(model, backend="eager", fullgraph=True)(*call)
    assert_near(whole, model(*call), 2e-4)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_needs_times_of_its_own(duplicate):
    model, (x, times, _, is_padding) = trained("lag_bias"), batch()
    tk.set_times(model, times * torch.ones((), requires_grad=True))
    other = duplicate(model).eval()
    with pytest.raises(RuntimeError, match="has no times"):
        other(x, None, is_padding)
    tk.set_times(model, times)
    expected = model(x, None, is_padding)
    tk.set_times(other, times)
    tk.set_times(model, 2 * times)
    with torch.no_grad():
        assert_near(other(x, None, is_padding), expected, 1e-5)


def test_types_that_no_attention_reads_warn():
    times = torch.arange(7)[None] + 1_700_000_000
    with pytest.warns(UserWarning, match="next_times by keyword"):
        tk.set_times(trained("lag_bias"), times, times + 5)


@pytest.mark.parametrize(
    ("saved", "loading", "message"),
    [
        ({"kind": "hawkes"}, {}, "kind='hawkes', and this module has kind='lag_bias'"),
        ({"periods": (1, 7)}, {"periods": (24, 168)}, r"periods=\(1.0, 7.0\)"),
    ],
)
def test_a_checkpoint_of_other_options_is_refused(saved, loading, message):
    file = io.BytesIO()
    torch.save(tk.patch(encoder(), **saved).state_dict(), file)
    state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    tk.patch(encoder(), **saved).load_state_dict(state)
    with pytest.raises(RuntimeError, match=message):
        tk.patch(encoder(), **loading).load_state_dict(state)


def test_errors_say_what_to_do_and_change_nothing():
    class Own(nn.MultiheadAttention):
        pass

    model = encoder()
    for call, message in [
        (lambda: tk.patch(nn.Linear(2, 2)), "no nn.MultiheadAttention to patch"),
        (lambda: tk.patch(tk.patch(encoder())), "patched already"),
        (lambda: tk.patch(nn.ModuleList([model, Own(8, 2)])), "1 is a Own"),
        (lambda: tk.patch(model, "gsm"), "kind must be one of"),
        (lambda: tk.patch(model, period=1), "no option period"),
        (lambda: tk.patch(model, "hawkes", periods=(1,)), 'need kind="lag_bias"'),
        (lambda: tk.set_times(model, torch.zeros(1, 2)), r"call tk\.patch"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()
    assert type(model.layers[0].self_attn) is nn.MultiheadAttention
