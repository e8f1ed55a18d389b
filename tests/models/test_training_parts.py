"""What training builds and stores: the model, the optimizer and the checkpoint."""

import copy
from dataclasses import replace

import pandas as pd
import pytest
import torch
from torch import nn

import python_models as jobs
from python_models.errors import InputError
from python_models.registry import MODELS, model_class
from python_models.training import run as runs
from python_models.training.optimizer import Optimizer
from tests.helpers import assert_near
from tests.models.cases import build, lively, random_sequences

EVENTS = random_sequences([1, 5, 30, 31])


@pytest.mark.parametrize(
    "name", [x for x in MODELS if "heads" in model_class(x).Settings.model_fields]
)
def test_heads_that_do_not_fit_are_named_as_settings(name):
    with pytest.raises(InputError, match="d_model=8 must be a multiple of heads=3"):
        jobs.fit(pd.DataFrame({"time": [0, 1]}), model=name, settings={"d_model": 8, "heads": 3})


def test_a_checkpoint_of_a_larger_model_is_refused():
    optimizer = Optimizer(build("thp", EVENTS))
    with pytest.raises(InputError, match="the model lacks"):
        optimizer.restore({str(len(optimizer.weights)): {"step": torch.ones(())}})


def test_a_checkpoint_with_moments_of_another_shape_is_refused():
    with pytest.raises(InputError, match="'exp_avg' does not fit parameter 0"):
        Optimizer(build("thp", EVENTS)).restore({"0": {"exp_avg": torch.ones(1)}})


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_tensors_that_share_memory_are_stored_whole(dtype, tmp_path):
    x = torch.randn(3, 4).to(dtype)
    tensors = {"x": x, "transposed": x.T, "one": x[1, 1]}
    runs.save_tensors(tmp_path / "file", tensors, {})
    loaded, _ = runs.load_tensors(tmp_path / "file")
    torch.testing.assert_close(loaded, tensors, rtol=0, atol=0)


def test_the_optimizer_is_torchs_adamw_after_clipping():
    model = build("hawkes-attention", EVENTS)
    optimizer = Optimizer(model)
    twin_model = copy.deepcopy(model)
    undecayed = {id(x) for x in twin_model.undecayed()}
    twins = list(twin_model.parameters())
    groups = [
        {"params": [x for x in twins if id(x) not in undecayed]},
        {"params": [x for x in twins if id(x) in undecayed], "weight_decay": 0},
    ]
    adamw = torch.optim.AdamW(groups, 0.1, (0.9, 0.99), weight_decay=model.settings.weight_decay)
    for step, size in enumerate([1, 1e-3, 5]):
        for n, (weights, twin) in enumerate(zip(model.parameters(), twins, strict=True)):
            weights.grad = None if n == step else size * torch.randn_like(weights)
            twin.grad = copy.deepcopy(weights.grad)
        optimizer.step(0.1, optimizer.clipping(optimizer.gradient_norm()))
        nn.utils.clip_grad_norm_(twins, model.settings.max_grad_norm)
        adamw.step()
    for weights, twin in zip(model.parameters(), twins, strict=True):
        assert_near(weights, twin, 1e-5)
    for n, state in adamw.state_dict()["state"].items():
        for name, values in state.items():
            assert_near(optimizer.state()[str(n)][name], values, 1e-5)


def test_the_loss_has_a_gradient_in_the_times():
    model = lively("hawkes-attention", EVENTS)
    batch = EVENTS[:1].batch()
    times = batch.times.clone().requires_grad_()
    model.loss(replace(batch, times=times)).backward()
    nudge = torch.zeros_like(times)
    nudge[0, -1] = 2e-3
    later, earlier = (model.loss(replace(batch, times=batch.times + x)) for x in (nudge, -nudge))
    assert times.grad[0, -1] == pytest.approx((later - earlier).item() / 4e-3, rel=0.02)
