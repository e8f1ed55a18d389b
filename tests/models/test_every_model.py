"""The faults that users of other tools report, closed off for every event model."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from python_models.data.sequences import Sequences
from python_models.evaluation.next_event import score
from python_models.events.base import IntensityModel
from python_models.events.scope import Branches
from python_models.forecasting.look_back import rolls_out_as_trained
from python_models.forecasting.rollout import roll_out
from python_models.training.run import load_tensors, save_tensors
from tests.helpers import assert_near, fill_padding
from tests.models.cases import (
    VARIANTS,
    WITHOUT_NETWORK,
    build,
    lively,
    random_sequences,
    skip_without_network,
)
from tests.models.logs import BRIEF

pytestmark = pytest.mark.parametrize("variant", VARIANTS)
TRAIN = random_sequences([3, 50, 1, 20, 9])


@torch.no_grad()
def predict(model, batch):
    guess = model.predict(batch)
    return {
        name: x for name, x in guess._asdict().items() if x is not None and x.is_floating_point()
    }


def near(scores, tolerance):
    return {name: pytest.approx(x, rel=tolerance) for name, x in scores.items()}


def first_steps(model, batch, samples=4, steps=3):
    with torch.no_grad():
        drawn = list(model.generate(batch, samples, steps, torch.Generator().manual_seed(0)))
    return torch.stack([step.gaps for step in drawn], -1), torch.stack(
        [step.types for step in drawn], -1
    )


def test_padding_does_not_leak(variant):
    model, both = lively(variant, TRAIN), TRAIN[:2].batch()
    junk = replace(
        both,
        times=fill_padding(both.times, both.lengths, 1, math.nan),
        types=fill_padding(both.types, both.lengths, 1, 99),
    )
    for name, alone in predict(model, TRAIN[:1].batch()).items():
        assert_near(predict(model, junk)[name][:1, :3], alone, 1e-4, name)
    assert all(map(torch.equal, first_steps(model, junk), first_steps(model, both)))
    twins = TRAIN[np.array([0, 0])].batch()  # as many rows, and so the same random numbers
    padded, plain = (first_steps(model, batch, steps=1)[0][0] for batch in (junk, twins))
    assert_near(padded, plain, 1e-3)


def test_the_label_does_not_leak(variant):
    model, batch = lively(variant, TRAIN), TRAIN[3:4].batch()
    later = torch.arange(20) >= 12
    changed = replace(batch, times=batch.times + 2.5 * later, types=(batch.types + later) % 3)
    before, after = predict(model, batch), predict(model, changed)
    for name in before:
        upto = 11 if name == "log_likelihood" else 12
        assert_near(after[name][:, :upto], before[name][:, :upto], 1e-4, name)
    seen_in = "log_likelihood" if variant in WITHOUT_NETWORK else "type_probabilities"
    assert not torch.allclose(after[seen_in][:, 11:13], before[seen_in][:, 11:13])


def test_scores_do_not_depend_on_batch_size_unit_or_origin(variant):
    model = lively(variant, TRAIN)
    plain = {name: x for name, x in score(model, TRAIN, 256).items() if x is not None}
    lacking = dict.fromkeys(model.unavailable)
    assert plain["events"] == 78
    assert score(model, TRAIN, 1) == near(plain, 1e-4) | lacking
    hours = random_sequences([3, 50, 1, 20, 9], scale=3600)
    scaled = score(lively(variant, hours), hours)
    assert scaled["rmse"] == pytest.approx(3600 * plain["rmse"], rel=1e-3)
    assert scaled["accuracy"] == plain["accuracy"]
    if "log_likelihood" in plain:
        assert scaled["log_likelihood"] == pytest.approx(
            plain["log_likelihood"] - math.log(3600), abs=1e-3
        )
    if "covariates" in model.ignored_options:  # covariates have a clock of their own
        assert (
            score(model, replace(TRAIN, times=TRAIN.times + 1.7e9)) == near(plain, 1e-3) | lacking
        )


def test_time_is_not_the_index(variant):
    skip_without_network(variant)
    model = lively(variant, TRAIN)
    guesses = [
        predict(model, Sequences.from_lists([[0, 1, t]], [[0, 1, 2]]).batch()) for t in (2, 100)
    ]
    assert (guesses[0]["type_probabilities"] - guesses[1]["type_probabilities"])[
        0, 2
    ].abs().max() > 1e-5


def test_the_gradient_reaches_every_parameter_and_is_the_slope_of_the_loss(variant):
    skip_without_network(variant)
    model, batch = lively(variant, TRAIN).train(), TRAIN.batch()

    def loss():
        torch.manual_seed(0)  # for dropout, and for losses that draw noise
        return model.loss(batch)

    loss().backward()
    for name, parameter in model.named_parameters():
        assert parameter.grad is not None, name
        assert parameter.grad.any() or not parameter.numel(), name
    weights = parameters_to_vector(model.parameters()).detach()
    gradient = parameters_to_vector(x.grad for x in model.parameters())

    @torch.no_grad()
    def loss_after(rise):
        """After the step along the gradient that should raise the loss by so much."""
        vector_to_parameters(
            weights + rise * gradient / gradient.square().sum(), model.parameters()
        )
        return loss().item()

    assert loss_after(0.02) - loss_after(-0.02) == pytest.approx(0.04, rel=0.03)


def test_wild_gaps_give_finite_gradients_and_weights_survive_saving(variant, tmp_path):
    wild = random_sequences([40], gaps=lambda n: np.resize([0, 1e-9, 1e6, 3e5, 2.0], n))
    model = lively(variant, wild).train()
    loss = model.loss(wild.batch())
    if variant not in WITHOUT_NETWORK:
        loss.backward()
    assert loss.isfinite()
    for name, parameter in model.named_parameters():
        assert parameter.grad is not None, name
        assert parameter.grad.isfinite().all(), name
    save_tensors(tmp_path / "weights", model.state_dict(), {})
    fresh = type(model)(model.settings, model.statistics)
    fresh.load_state_dict(load_tensors(tmp_path / "weights")[0])
    assert score(fresh.eval(), wild) == score(model.eval(), wild)


def test_training_keeps_the_scale_and_learns_no_random_types(variant):
    """Its starting values give a model the scale. test_draws.py shows that it learns."""
    gap = 3000
    even = random_sequences([12] * 16, scale=gap, gaps=np.ones)
    model = build(variant, even, epochs=2, **BRIEF)
    result = score(model, random_sequences([40] * 12, scale=gap, seed=1, gaps=np.ones))
    assert result["rmse"] < 0.45 * gap
    assert result["accuracy"] == pytest.approx(1 / 3, abs=0.08)
    [(_, futures)] = roll_out(model, even.last(6), 16, 3)
    drawn = futures.times.diff(prepend=torch.zeros(16, 16, 1))
    for step in range(3):
        came = futures.lengths > step
        assert drawn[came][:, step].mean() == pytest.approx(gap, rel=0.45), step


def test_a_forecast_is_new_events(variant):
    [(_, futures)] = roll_out(lively(variant, TRAIN), TRAIN, 3, 5)
    real = torch.arange(5) < futures.lengths[..., None]
    assert futures.times.shape == (5, 3, 5)
    assert real.float().mean() > 0.5  # some laws can die out
    gaps = futures.times.diff(prepend=torch.zeros(5, 3, 1))[real]
    assert gaps.min() >= 0
    assert (gaps > 0).float().mean() > 0.8  # a model of tokens has one for a tie


def test_loss_cache_and_sampler_see_one_intensity(variant):
    model, batch = lively(variant, TRAIN), TRAIN[np.array([1, 3])].batch()
    if not isinstance(model, IntensityModel):
        pytest.skip("it has no intensity")
    assert rolls_out_as_trained(model, TRAIN)
    tau = torch.tensor([0.05, 0.9, 4.0])
    with torch.no_grad():
        whole = model.law(model.scope(batch)).log_rates(tau.expand(2, 50, 3))
        scope = model.scope(batch)
        for start in (1, 6):
            history = replace(batch, lengths=torch.tensor([start, start]))
            branches = Branches.after(model.scope(history, record=True), model.law, 2, 5)
            for i in range(start - 1, start + 3):
                assert_near(
                    model.law(branches).log_rates(tau.expand(2, 2, 3))[:, 1], whole[:, i], 2e-4
                )
                branches.push(scope.times[:, [i + 1] * 2], scope.types[:, [i + 1] * 2])
        law = model.law(Branches.after(model.scope(batch[:1], record=True), model.law, 1500, 1))
        gaps, _ = law.sample(torch.Generator().manual_seed(0))
        top = -torch.expm1(-law.integral(torch.full_like(gaps, 5)))
        levels = (-torch.expm1(-law.integral(gaps.clamp(max=5))) / top)[gaps < 5]
    assert stats.kstest(levels, "uniform").pvalue > 1e-3


def test_unknown_types_and_bad_values(variant):
    model, batch = lively(variant, TRAIN), TRAIN[:1].batch()
    unknown = replace(batch, types=torch.tensor([[3, 0, 3]]))
    assert all(x.isfinite().all() for x in predict(model, unknown).values())
    with pytest.raises(ValueError, match=r"types\[0, 1\] is 4"):
        model.predict(replace(batch, types=torch.tensor([[0, 4, 0]])))
