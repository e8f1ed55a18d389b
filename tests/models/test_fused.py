"""The fused layers, against the PyTorch that they stand in for."""

import math

import pytest
import torch
from torch import nn

import tppkernels as tk
from python_models import fused
from tests.helpers import assert_near
from tests.models.cases import lively, random_sequences
from tppkernels.ops.attention import joined

EVENTS = random_sequences([1, 5, 30, 31])


@pytest.mark.parametrize("variant", ["hawkes-attention", "thp"])
def test_a_training_step_is_that_of_plain_pytorch(variant, monkeypatch):
    model = lively(variant, EVENTS).train()
    batch = model.examples(EVENTS).batch()

    def loss_and_gradients():
        torch.manual_seed(0)
        loss = model.loss(batch)
        return loss, *torch.autograd.grad(loss, list(model.parameters()))

    results = loss_and_gradients()
    monkeypatch.setattr(fused.backends, "has_cpu_kernel_for", lambda x: False)
    expected = loss_and_gradients()
    assert not all(map(torch.equal, results, expected))
    for result, truth in zip(results, expected, strict=True):
        assert_near(result, truth, 2e-4, floor=1)


class Doubled(nn.Linear):
    def forward(self, x):
        return 2 * super().forward(x)


def hooked(layer):
    layer.register_forward_hook(lambda module, inputs, out: 2 * out)
    return layer


@pytest.mark.parametrize(
    "layer",
    [
        Doubled(4, 4),
        hooked(nn.Linear(4, 4)),
        nn.GELU("tanh"),
        nn.LayerNorm((3, 4)),
        nn.LayerNorm(4, elementwise_affine=False),
        torch.sin,
    ],
)
def test_a_layer_that_the_kernel_lacks_runs_as_it_is(layer):
    x = torch.randn(3, 4)
    assert torch.equal(fused.chain(x, layer), layer(x))


@pytest.mark.parametrize(
    "name",
    [
        "embedding.types",
        "encoder",
        "encoder.blocks.0",
        "encoder.blocks.0.attention.qkv",
        "encoder.blocks.1.feed_forward",
        "rnn",
        "head.mix",
    ],
)
def test_a_hook_sees_its_layer_run(name):
    model = lively("hawkes-attention", EVENTS)
    batch = model.examples(EVENTS).batch()
    expected = model.loss(batch)
    calls = []
    model.get_submodule(name).register_forward_hook(lambda *_: calls.append(name))
    assert_near(model.loss(batch), expected, 1e-5)
    assert calls == [name]


def test_a_global_hook_sees_the_small_layers_run():
    model = lively("thp", EVENTS)
    seen = set()
    with nn.modules.module.register_module_forward_hook(lambda module, *_: seen.add(type(module))):
        model.loss(model.examples(EVENTS).batch())
    assert {nn.Linear, nn.LayerNorm, nn.GELU} <= seen


def test_the_result_of_a_chain_may_be_changed_in_place():
    layer = nn.Linear(4, 4)
    x = torch.randn(9, 4, requires_grad=True)
    grads = [torch.autograd.grad(y.relu_().sum(), x)[0] for y in (fused.chain(x, layer), layer(x))]
    assert_near(*grads, 1e-5)


def test_the_lstm_kernel_leaves_time_first_inputs_alone():
    x = torch.randn(5, 6, 3)
    assert fused.can_fuse_lstm(nn.LSTM(3, 4, batch_first=True), x)
    assert not fused.can_fuse_lstm(nn.LSTM(3, 4), x)


@pytest.mark.parametrize(
    "option", [{"num_layers": 2}, {"bidirectional": True}, {"proj_size": 2}, {"bias": False}]
)
def test_the_lstm_kernel_leaves_other_kinds_of_lstm_alone(option):
    assert not fused.can_fuse_lstm(nn.LSTM(3, 4, batch_first=True, **option), torch.randn(5, 6, 3))


def test_a_norm_keeps_its_epsilon():
    norm, x = nn.LayerNorm(4, eps=0.5), torch.randn(3, 4)
    assert_near(fused.chain(x, norm), norm(x), 1e-5)


def test_the_padding_entry_of_an_embedding_does_not_learn():
    embedding = nn.Embedding(3, 4, padding_idx=2)
    adding = fused.add_embedding(embedding, torch.tensor([0, 2, 1, 0, 2]))
    fused.chain(torch.zeros(5, 4), adding).sum().backward()
    assert embedding.weight.grad[:, 0].tolist() == [2, 1, 0]


@pytest.mark.parametrize("run", [lambda x, layer: layer(x), fused.chain], ids=["alone", "fused"])
def test_dropout_has_its_rate_and_keeps_the_mean(run):
    dropout, x = fused.Dropout(0.25), torch.ones(500, 40)
    out = run(x, dropout)
    assert (out == 0).float().mean() == pytest.approx(0.25, abs=0.015)
    assert out.unique().tolist() == pytest.approx([0, 4 / 3])
    assert torch.equal(run(x, dropout.eval()), x)


def test_a_steps_law_keeps_its_gradient_and_obeys_new_totals():
    model = lively("hawkes-attention", EVENTS)
    scope = model.scope(model.examples(EVENTS).batch())
    law, gaps = model.law(scope), scope.gaps.clamp(min=0)
    with torch.no_grad():
        integral = law.integral(gaps)
    assert law.integral(gaps).requires_grad
    law.log_totals = law.log_totals + 1
    assert_near(law.log_rates_and_integral(gaps)[1], integral * math.e, 1e-5)


def doubling(kind, method):
    """A subclass whose method gives twice as much."""

    def doubled(self, *arguments):
        result = getattr(kind, method)(self, *arguments)
        return tuple(2 * x for x in result) if isinstance(result, tuple) else 2 * result

    return type("Doubling", (kind,), {method: doubled})


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("embedding.types", "forward"),
        ("encoder.blocks.0.feed_forward", "forward"),
        ("encoder.blocks.0.attention", "split"),
        ("encoder.blocks.0.attention", "merge"),
        ("scope", "attend"),
    ],
)
def test_a_subclass_runs_as_it_is(name, method, monkeypatch):
    model = lively("hawkes-attention", EVENTS)
    scope = model.scope(model.examples(EVENTS).batch())
    before = model.law(scope).log_totals
    part = scope if name == "scope" else model.get_submodule(name)
    part.__class__ = doubling(type(part), method)
    after = model.law(scope).log_totals
    assert (after - before).abs().max() > 1e-2
    monkeypatch.setattr(fused.backends, "has_cpu_kernel_for", lambda x: False)
    monkeypatch.setattr(type(scope), "fusable_attend", property(lambda scope: scope.attend))
    assert_near(after, model.law(scope).log_totals, 1e-4)


@pytest.mark.parametrize("kv_heads", [1, 2])
@pytest.mark.parametrize("change", [lambda q: q, lambda q: 2 * q])
def test_heads_cut_from_one_tensor_get_its_gradient(kv_heads, change):
    layer = tk.HawkesAttention(12, 2, 1, num_kv_heads=kv_heads)
    qkv = torch.randn(3, 70, layer.qkv.out_features, requires_grad=True)

    def gradient(heads_of):
        q, k, v = heads_of(qkv)
        out = layer.attend(change(q), k, v, torch.arange(70.0).expand(3, -1))
        return torch.autograd.grad(out.square().sum(), qkv)[0]

    expected = gradient(lambda x: [part.contiguous() for part in layer.heads_of(x)])
    assert_near(gradient(lambda x: fused.heads_of(layer, x)), expected, 1e-5)


@pytest.mark.parametrize("kv_heads", [1, 2])
def test_the_gradient_of_joined_heads_is_not_copied(kv_heads):
    layer = tk.HawkesAttention(12, 2, 1, num_kv_heads=kv_heads)
    qkv = torch.randn(3, 70, layer.qkv.out_features, requires_grad=True)
    heads = fused.heads_of(layer, qkv)
    out = layer.attend(*heads, torch.arange(70.0).expand(3, -1))
    grads = torch.autograd.grad(out.square().sum(), [qkv, *heads])
    assert len({grad.untyped_storage().data_ptr() for grad in grads}) == 1


def test_heads_are_whole_only_side_by_side_in_one_tensor():
    heads_of = tk.HawkesAttention(4, 2, 1).heads_of
    qkv = torch.randn(4, 5, 12)[1:]
    q, k, v = heads_of(qkv)
    assert torch.equal(joined.whole_of([q, k, v]), qkv)
    assert joined.whole_of([q, v, k]) is None
    assert joined.whole_of([q, k[:2], v]) is None
    assert joined.whole_of([q, k, heads_of(torch.randn(4, 5, 12)[1:])[2]]) is None
