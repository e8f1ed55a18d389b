"""Silence, endings and calendars in likelihoods, predictions and draws, against known values."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import integrate, stats

import python_models as jobs
from python_models.clock.calendar import Calendar
from python_models.clock.clock import Clock
from python_models.clock.zones import WallClock
from python_models.data.events.load import load_events
from python_models.data.options import ReadOptions
from python_models.data.sequences import Sequences
from python_models.data.statistics import EventStatistics, Silence
from python_models.evaluation.next_event import score
from python_models.events.base import IntensityModel
from python_models.events.baselines.trivial import ConstantRates
from python_models.events.laws.base import Law
from python_models.events.parts.ending import Ending
from python_models.events.repeat_buying.fitting import RecencyFrequency, fit_bg_nbd
from python_models.events.scope import Branches
from python_models.forecasting.rollout import roll_out
from python_models.training import trainer
from tests.helpers import assert_near
from tests.models import logs
from tests.models.cases import (
    KINDS_THAT_HEED_SILENCE,
    WITHOUT_NETWORK,
    build,
    lively,
    random_sequences,
    skip_without_network,
)

# Twice as fast in the first half of each day as on average, and all but still in the second.
MORNINGS = Calendar(pace=([1.999] * 12 + [0.001] * 12) * 7, wall=WallClock(unit_seconds=86400))


def steady(rate, ending_chance=None):
    """One type at a constant rate. With `ending_chance`, a sequence may end at each event."""
    plain = EventStatistics.of(Sequences.from_lists([[0, 1]], [[0, 0]]), 1)
    odds = None if ending_chance is None else [math.log(ending_chance / (1 - ending_chance))] * 4
    silence = Silence(longest=100, sparse_from=1, ending_odds=odds)
    model = ConstantRates(plain.model_copy(update={"silence": silence}), torch.full((2, 1), rate))
    if odds:
        model.settings, model.ending = (
            model.settings.model_copy(update={"endings": True}),
            Ending(odds),
        )
    return model.eval()


def watched(times, end, **more):
    return Sequences.from_lists([times], [np.zeros(len(times))], ends=np.array([end * 1.0]), **more)


def shop():
    """Customers who buy at their own rates and leave, watched until day 60."""
    rng = np.random.default_rng(0)
    times = [
        np.append(0, logs.poisson(rng, rng.gamma(1, 0.5), 0, min(rng.exponential(20), 60)))
        for _ in range(80)
    ]
    types = [rng.integers(3, size=len(x)) for x in times]
    outside = random_sequences([60] * 80).covariates
    return Sequences.from_lists(times, types, ends=np.full(80, 60.0), covariates=outside)


SHOP = shop()


@torch.no_grad()
def test_the_likelihood_with_an_ending():
    terms = steady(2.0, 0.25).predict(watched([0, 1], 3).batch()).log_likelihood[0]
    event = math.log(0.75 * 2 * math.exp(-2))
    silence = math.log(0.25 + 0.75 * math.exp(-4))
    assert terms.tolist() == pytest.approx([event, silence], abs=1e-5)


def test_the_chance_of_an_event_after_a_silence():
    [(_, futures)] = roll_out(steady(2.0, 0.25), watched([0], 1), 16_000, 1)
    alive = 0.75 * math.exp(-2)
    assert futures.lengths.double().mean() == pytest.approx(alive / (alive + 0.25), abs=0.01)
    assert stats.kstest(futures.times[futures.real()], "expon", (1, 0.5)).pvalue > 1e-3


@torch.no_grad()
@pytest.mark.parametrize("begin", [0, 0.5])
def test_the_mean_gap_is_given_an_event_before_the_end(begin):
    batch = watched([0, 1], 3, begins=np.array([begin * 1.0])).batch()
    expected = stats.truncexpon(b=0.2 * (3 - begin), loc=begin, scale=5)
    model = steady(0.2, 0.9)
    assert model.predict(batch).mean_gap[0, 0] == pytest.approx(expected.mean(), rel=1e-3)
    assert model.scorer(batch).gap_quantile(0.5)[0, 0] == pytest.approx(expected.median(), rel=1e-2)


def test_scores_and_draws_on_a_calendar_are_in_real_time():
    model, data = steady(3.0), watched([0.25, 1.25], 400)
    data = data.on(Clock(calendar=MORNINGS), MORNINGS.to_model(data.times))
    with torch.no_grad():
        guess = model.predict(data.batch())
    assert guess.log_likelihood[0, 0] == pytest.approx(math.log(3 * 1.999) - 3, abs=1e-4)
    history = replace(data, stops=np.array([1]), ends=None)
    [(_, futures)] = roll_out(model, history, 16_000, 1)
    assert ((futures.times + 0.25) % 1 > 0.5).double().mean() < 0.002
    assert guess.mean_gap[0, 0] == pytest.approx(futures.times.mean().item(), rel=0.04)


@torch.no_grad()
def test_the_median_gap_of_an_evening_event_waits_for_the_morning():
    data = watched([0.75, 1.25], 400)
    batch = data.on(Clock(calendar=MORNINGS), MORNINGS.to_model(data.times)).batch()
    median = steady(3.0).scorer(batch).gap_quantile(0.5)[0, 0]
    assert median == pytest.approx(0.25 + math.log(2) / (3 * 1.999), rel=0.01)


def test_the_trivial_rate_counts_silence(tmp_path):
    log = logs.stayers_and_leavers(60)
    run = jobs.fit(log, tmp_path, model="hawkes", epochs=1)
    train = load_events(log, ReadOptions()).splits["train"]
    rate = train.count / (train.ends - train.times[train.starts]).sum()
    for found in jobs.evaluate(run, data=log, part="train")["baselines"].values():
        assert found["log_likelihood"] == pytest.approx(math.log(rate) - 1, abs=1e-4)


def test_a_law_with_a_sampler_of_its_own_can_start_later():
    class Rising(Law):
        def log_rates(self, tau):
            return (0.01 + tau).log()[..., None]

        def sample(self, generator=None):
            raise AssertionError("it knows no start")

    gaps, types = Rising(torch.zeros(20_000)).sample_after(torch.full((20_000,), 2.0), None)
    assert gaps.mean() == pytest.approx(2.4198, abs=0.01)
    assert not types.any()


def test_bg_nbd_has_the_papers_parameters(shared):
    log = pd.read_csv(shared / "data/logs/cdnow.csv", parse_dates=["date"])
    cut, week = pd.Timestamp("1997-09-30"), pd.Timedelta(weeks=1)
    dates = log[log["date"] <= cut].groupby("customer")["date"]
    columns = dates.size() - 1, (dates.max() - dates.min()) / week, (cut - dates.min()) / week
    law = fit_bg_nbd(RecencyFrequency(*(x.to_numpy() for x in columns)))
    assert [law.r, law.alpha, law.a, law.b] == pytest.approx([0.243, 4.414, 0.793, 2.426], rel=0.01)


def test_the_head_starts_as_the_simple_law_even_where_the_context_is_cut():
    model = build("hawkes-attention", SHOP, starting_law="on", context=4)
    law, unit = model.statistics.starting_law, model.statistics.mean_gap
    assert law.s > 0
    model.head.correction.log_factors.zero_()
    history = SHOP[np.argmax(SHOP.lengths, keepdims=True)]
    x, last = history.lengths[0] - 1, history.times[history.stops[0] - 1] / unit
    now = last + 2
    history = replace(history, ends=np.array([now * unit]))

    def first_event_at(t):
        quiet = ((law.alpha + last) / (law.alpha + t)) ** (law.r + x)
        stayed = ((law.beta + last) / (law.beta + t)) ** law.s
        return quiet * stayed * (law.r + x) / (law.alpha + t)

    silent = law.a / (law.b + x - 1) + 1 - integrate.quad(first_event_at, last, now)[0]
    chance = integrate.quad(first_event_at, now, now + 1)[0] / silent
    [(_, futures)] = roll_out(model, history, 16_000, 9, np.array([3 * unit]))
    assert (futures.lengths > 0).double().mean() == pytest.approx(chance, abs=0.015)


@torch.no_grad()
def test_a_corrected_law_is_the_same_in_a_roll_out():
    model = build("hawkes-attention", SHOP, starting_law="on")
    model.head.totals.weight.normal_(std=0.3)
    batch = SHOP[np.argmax(SHOP.lengths, keepdims=True)].batch()
    scope = model.scope(batch)
    whole = model.law(scope)
    history = replace(batch, lengths=torch.tensor([3]))
    branches = Branches.after(model.scope(history, record=True), model.law, 1, 9)
    for i in range(2, 8):
        assert_near(model.law(branches).log_totals[:, 0], whole.log_totals[:, i], 1e-4)
        branches.push(scope.times[:, [i + 1]], scope.types[:, [i + 1]])


def test_a_constant_speed_does_not_feed_on_its_own_events():
    """A sequence that has shown its rate keeps it, where a factor of e would multiply it."""
    model = build("hawkes-attention", SHOP, starting_law="on")
    batch = watched(np.arange(200.0), 199).batch()
    with torch.no_grad():
        model.head.correction.log_factors.zero_()
        model.head.totals.bias.fill_(1)
        rate = model.law(model.scope(batch)).log_totals[0, -1, 0].exp() / model.statistics.mean_gap
    assert rate == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("variant", KINDS_THAT_HEED_SILENCE)
class TestEachKindThatHeedsSilence:
    @torch.no_grad()
    def test_draws_after_a_silence_follow_the_loss(self, variant):
        """The loss of a longer silence tells what share of the draws must outlast it."""
        model = lively(variant, SHOP)
        assert model.can_end
        history = SHOP[np.argmax(SHOP.lengths, keepdims=True)].last(5)
        last = history.times[history.stops - 1]
        now, *later = (replace(history, ends=last + wait) for wait in (1.0, 1.5, 4.0))
        [(_, futures)] = roll_out(model, now, 3000, 1)
        gaps = futures.times.masked_fill(~futures.real(), math.inf)
        assert gaps.min() >= 1
        for silent in later:
            share = torch.exp(model.loss(now.batch()) - model.loss(silent.batch()))
            outlasting = (gaps > (silent.ends - last).item()).double().mean()
            assert outlasting == pytest.approx(share.item(), abs=0.03)

    def test_a_split_in_time_adds_up_to_the_whole(self, variant):
        model, whole = lively(variant, SHOP), SHOP[:12]
        stops = whole.starts + [
            (SHOP.times[a:b] < 7).sum() for a, b in zip(whole.starts, whole.stops, strict=True)
        ]
        cut = np.full(12, 7.0)
        parts = replace(whole, stops=stops, ends=cut), replace(whole, firsts=stops, begins=cut)
        losses = [model.loss(part.batch()) for part in (whole, *parts)]
        assert losses[0].item() == pytest.approx((losses[1] + losses[2]).item(), rel=1e-3)
        if variant not in WITHOUT_NETWORK:
            model.train().loss(parts[1].batch()).backward()
        for name, parameter in model.named_parameters():
            assert parameter.grad is not None, name
            assert parameter.grad.isfinite().all(), name

    def test_the_mean_gap_stays_meaningful(self, variant):
        model = build(variant, SHOP, epochs=4, least_steps=4, learning_rate=0.04)
        assert score(model, SHOP)["rmse"] < 1.5 * SHOP.gaps().std()


@pytest.mark.parametrize("variant", KINDS_THAT_HEED_SILENCE)
def test_an_epochs_gradients_add_up_to_that_of_the_whole_loss(variant, monkeypatch):
    skip_without_network(variant)
    unmoved = {"dropout": 0.0, "learning_rate": 1e-30, "max_grad_norm": 1e30}
    model = build(variant, SHOP, least_steps=5, first_stage=0, **unmoved)
    examples = model.examples(SHOP)
    learner, total = trainer.Trainer(model, 0), []
    parameter = [p for p in model.parameters() if p.dim() == 1][-1]
    monkeypatch.setattr(learner.optimizer, "step", lambda *_: total.append(parameter.grad.clone()))
    learner.epoch(examples, 0)
    model.zero_grad()
    (model.loss(examples.batch()) / examples.count).backward()
    assert len(total) > 4
    assert_near(torch.stack(total).mean(0), parameter.grad, 2e-3)


@torch.no_grad()
def test_cdiff_weighs_a_row_the_same_in_any_company():
    """Short rows have gaps far from the usual, and so a larger loss for each event."""
    data = random_sequences([3] * 300 + [60] * 30, gaps=lambda n: np.full(n, 50.0 if n == 3 else 1))
    model = build("cdiff", data, cuts=64, box_cox=False)
    together = model.loss(data.batch())
    apart = model.loss(data[:300].batch()) + model.loss(data[300:].batch())
    assert together == pytest.approx(apart.item(), rel=0.05)


def test_endings_are_not_made_up():
    rng = np.random.default_rng(0)
    for rate in (0.02, 1):
        times = [np.append(0, logs.poisson(rng, rate, 0, 60)) for _ in range(300)]
        data = Sequences.from_lists(times, [0 * x for x in times], ends=np.full(300, 60.0))
        assert EventStatistics.of(data, 1).ending_odds is None
    model = build("hawkes", SHOP, endings=False)
    assert isinstance(model, IntensityModel)
    assert model.ending is None
