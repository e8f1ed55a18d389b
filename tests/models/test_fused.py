"""The fused layers and the optimizer, against the PyTorch that they stand in for."""

import copy

import pytest
import torch
from torch import nn

from python_models import fused
from python_models.training.optimizer import BETAS, Optimizer
from tests.helpers import assert_near
from tests.models.cases import build, lively, random_sequences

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
    monkeypatch.setattr(fused.backends, "cpu_serves", lambda x: False)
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


def test_the_optimizer_is_torchs_adamw_after_clipping():
    model = build("hawkes-attention", EVENTS)
    optimizer = Optimizer(model)
    twins = [copy.deepcopy(weights) for weights in optimizer.weights]
    groups = [
        {"params": twins[: optimizer.decayed_count], "weight_decay": model.settings.weight_decay},
        {"params": twins[optimizer.decayed_count :], "weight_decay": 0},
    ]
    adamw = torch.optim.AdamW(groups, lr=0.1, betas=BETAS)
    for step, size in enumerate([1, 1e-3, 5]):
        for n, (weights, twin) in enumerate(zip(optimizer.weights, twins, strict=True)):
            weights.grad = None if n == step else size * torch.randn_like(weights)
            twin.grad = copy.deepcopy(weights.grad)
        optimizer.step(0.1, optimizer.gradient_norm())
        nn.utils.clip_grad_norm_(twins, model.settings.max_grad_norm)
        adamw.step()
    for weights, twin in zip(optimizer.weights, twins, strict=True):
        assert_near(weights, twin, 1e-5)
    for n, state in adamw.state_dict()["state"].items():
        for name, values in state.items():
            assert_near(optimizer.state()[str(n)][name], values, 1e-5)
