"""A roll-out step on the device: its laws, its budgets, and its capture in a CUDA graph."""

import copy
from dataclasses import replace

import numpy as np
import pytest
import torch

import tppkernels as tk
from python_models.events import drawing
from python_models.events.scope.branches import Branches
from python_models.forecasting.rollout import roll_out
from tests.device import cases, counts
from tests.device.gpu import DEVICE, IS_REAL, capture
from tests.helpers import assert_near
from tppkernels.ops.runtime import checks, deferred

ENCODERS = [
    {"encoder": "hawkes"},
    {"encoder": "hawkes", "shared_phi": True, "window": 3},
    {"encoder": "bias"},
    {"encoder": "gsm"},
    {"encoder": "plain", "window": 2},
]


def lively(case):
    """The model, far from its flat start, and three histories of which one has one event."""
    trainer, train = counts.trainer_for(case)
    with torch.no_grad():
        for weights in trainer.average.parameters():
            weights.add_(0.1 * torch.randn(weights.shape).to(DEVICE))
    rows = train[np.argsort(-train.lengths)[:3]]
    rows = replace(rows, stops=np.append(rows.stops[:2], rows.starts[2] + 1))
    return trainer.average, rows.batch()


def test_the_default_model_is_within_its_budgets():
    found = counts.of_roll_out(cases.default_sizes(cases.plain()))
    assert found.waits <= counts.ROLL_OUT_WAITS
    if not IS_REAL:
        assert 0 < found.launches <= counts.ROLL_OUT_LAUNCHES


@pytest.mark.parametrize("model", ["kairos", "metp", "hawkes", "rmtpp", "sahp", "thp", "iftpp"])
def test_other_models_wait_as_seldom(model):
    assert counts.of_roll_out(cases.plain(model), 4, 8).waits <= counts.ROLL_OUT_WAITS


def test_so_does_the_default_model_with_every_part():
    assert counts.of_roll_out(cases.dated(), 4, 8).waits <= counts.ROLL_OUT_WAITS


@pytest.mark.parametrize("settings", ENCODERS, ids=str)
@torch.no_grad()
def test_decoded_laws_are_those_of_the_cpu(settings, exact_cudnn):
    model, batch = lively(cases.plain(layers=2, **settings))
    on_host = copy.deepcopy(model).cpu()
    branches = Branches(drawing.encode(model, batch.to(DEVICE)), 2, 5)
    expected = Branches(drawing.encode(on_host, batch), 2, 5)
    for _ in range(5):
        assert_near(model.law(branches).log_totals, on_host.law(expected).log_totals, 1e-4)
        gaps = torch.rand(3, 2) * 3
        types = torch.randint(model.statistics.num_types, (3, 2))
        branches.advance(gaps.to(DEVICE), types.to(DEVICE), None)
        expected.advance(gaps, types, None)
    assert all(branches._decoders.values())


@pytest.mark.parametrize("case", [cases.plain(), cases.dated()], ids=["plain", "dated"])
@pytest.mark.parametrize("layer", ["totals", "mix"])
def test_a_rate_that_turns_nan_after_the_first_step_is_an_error(case, layer, monkeypatch):
    trainer, train = counts.trainer_for(case)
    model = trainer.average
    draw_step = drawing.draw_step

    def spoil_after(*arguments):
        step = draw_step(*arguments)
        getattr(model.head, layer).bias.mul_(torch.nan)
        return step

    monkeypatch.setattr(drawing, "draw_step", spoil_after)
    with pytest.raises(ValueError, match="became NaN during a roll-out"):
        list(roll_out(model, train[np.arange(3)], 16, 3))


@pytest.mark.parametrize("model", ["kairos", "metp", "hypro", "fullynn", "iftpp", "thp"])
def test_so_it_is_in_other_models_whatever_they_make_of_the_draw(model, monkeypatch):
    trainer, train = counts.trainer_for(cases.plain(model))
    count_step = Branches._count_step

    def spoil_after(branches, features):
        count_step(branches, features)
        if branches.count > 2:  # past the steps that check their values
            for weights in trainer.average.parameters():
                weights.mul_(torch.nan)

    monkeypatch.setattr(Branches, "_count_step", spoil_after)
    with pytest.raises(ValueError, match="became NaN during a roll-out"):
        list(roll_out(trainer.average, train[np.arange(3)], 4, 4))


def test_a_nan_rate_that_was_not_checked_gives_a_safe_type_and_an_error_at_the_next_wait():
    rates = torch.tensor([[[0.0, 5]], [[1, torch.nan]]], device=DEVICE)
    with checks.trusting_gpu():
        gaps, types = tk.thinning(tk.intensity.Steps(rates.new_zeros(1), rates))
    assert types.tolist() == [[1], [0]]
    assert gaps.isnan().tolist() == [[False], [True]]
    with pytest.raises(ValueError, match="became NaN"):
        deferred.read(rates.new_empty(0))

    with checks.trusting_gpu():
        tk.thinning(tk.intensity.Steps(rates.new_zeros(1), rates[:1]))
    assert deferred.read(rates.new_ones(1)) == [1]


def test_so_it_does_in_a_replayed_graph_and_no_later_draw_is_blamed():
    rates = torch.ones(1, 1, 2, device=DEVICE)
    intensity = tk.intensity.Steps(rates.new_zeros(1), rates)
    tk.thinning(intensity)
    with checks.trusting_gpu():
        graph = capture(lambda: tk.thinning(intensity))
    rates.fill_(torch.nan)
    graph.replay()
    with pytest.raises(ValueError, match="became NaN"):
        deferred.read(rates.new_empty(0))
    rates.fill_(1)
    graph.replay()
    assert deferred.read(rates.new_ones(1)) == [1]


def test_the_reference_refuses_such_a_rate_at_once():
    rates = torch.full((1, 1, 2), torch.nan, device=DEVICE)
    with checks.trusting_gpu(), pytest.raises(ValueError, match="row 0 is NaN"):
        tk.thinning(tk.intensity.Steps(rates.new_zeros(1), rates), backend="reference")


@pytest.mark.parametrize("case", [cases.plain(), cases.dated()], ids=["plain", "dated"])
@torch.no_grad()
def test_replays_of_a_step_equal_eager_steps(case):
    model, batch = lively(case)

    def steps(is_captured):
        generator = torch.Generator(DEVICE).manual_seed(0)
        branches = Branches(drawing.encode(model, batch.to(DEVICE)), 4, 6)

        def step():
            return drawing.draw_step(model, branches, False, generator)

        step()
        graph = capture(step, generator) if is_captured else None
        generator.manual_seed(1)
        for _ in range(5):
            if graph is not None:
                graph.replay()
            drawn = step() if graph is None else graph.result
            yield [x.cpu() for x in drawn if x is not None]

    eager = list(steps(is_captured=False))
    assert not torch.equal(eager[0][0], eager[1][0])
    for replayed, expected in zip(steps(is_captured=True), eager, strict=True):
        assert all(map(torch.equal, replayed, expected))
