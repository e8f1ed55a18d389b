"""Every event model learns a planted process, and then draws from what it has learned."""

import functools
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytest
import torch
from scipy import stats

from python_models.data.sequences import EventBatch, Sequences
from python_models.evaluation.next_event import score
from python_models.events.base import IntensityModel, of_type
from python_models.events.drawing import draw_step, encode
from python_models.events.kairos.model import Kairos
from python_models.events.laws.base import Law
from python_models.events.scope import Branches
from python_models.forecasting.rollout import roll_out
from tests.helpers import assert_near
from tests.models.cases import VARIANTS, build, class_of, random_sequences, skip_without_network

TYPES = 4
LATE = 3  # a type that breaks the cycle of the others
MEAN_GAPS = np.array([0.3, 1, 3, 1])  # after each type
STANDARD_ERRORS = 4.5
HISTORY = 2  # events
STEPS = 4
HORIZON = 30.0  # a future's next event is watched for this long

# Another encoder draws in the same way, and test_every_model.py checks its cache.
DRAWING = [name for name, (_, settings) in VARIANTS.items() if "encoder" not in settings]
WITH_A_LAW = [name for name in DRAWING if issubclass(class_of(name), IntensityModel)]
WITH_TOKENS = [name for name in DRAWING if issubclass(class_of(name), Kairos)]


def relay(count, seed, length=12):
    """Types go round 0, 1, 2. One time in five, LATE comes instead, after three times the gap."""
    rng = np.random.default_rng(seed)
    types = [np.arange(count) % TYPES]
    gaps = [np.zeros(count)]
    for _ in range(length - 1):
        last = types[-1]
        is_late = (rng.random(count) < 0.2) & (last != LATE)
        types.append(np.where(is_late, LATE, (last + 1) % LATE))
        gaps.append(MEAN_GAPS[last] * np.where(is_late, 3, 1) * rng.gamma(3, 1 / 3, count))
    outside = random_sequences([200] * count).covariates
    return Sequences.from_lists(np.cumsum(gaps, 0).T, np.transpose(types), covariates=outside)


TRAIN = relay(96, seed=0)
TEST = relay(32, seed=1)
# One that ends with each type.
_OPENINGS = replace(TRAIN, stops=TRAIN.starts + HISTORY)
HISTORIES = _OPENINGS[np.unique(TRAIN.types[_OPENINGS.stops - 1], return_index=True)[1]]


@functools.cache
@torch.enable_grad()
def trained(variant):
    """A loss that draws noise, in place of a likelihood, needs more steps."""
    sizes = {"d_model": 16, "d_hidden": 16, "layers": 1, "length": STEPS}
    grid = {"step": 0.25, "period": 2, "strides": [1]}
    epochs = 5 if class_of(variant).heeds_silence else 24 if variant == "cdiff" else 12
    training = {"epochs": epochs, "least_steps": 8, "learning_rate": 0.04, "dropout": 0.0}
    model = build(variant, TRAIN, TYPES, **sizes, **grid, **training)
    model.span = STEPS - 1  # so that the last step follows a history that holds drawn events
    return model


class Draws(NamedTuple):
    batch: EventBatch  # a row for each future, after its history
    came: torch.Tensor  # [rows, STEPS]: whether the step has an event, within HORIZON
    watched: torch.Tensor  # [rows, STEPS]: whether all steps before it have


def at_steps(values):
    """[rows, L, ...] -> [rows, STEPS, ...]: what was expected of each drawn event."""
    return values[:, HISTORY - 1 : -1]


def followed(past, gaps, types):
    """Rows of one length, each with the events [rows, n] after it."""
    return replace(
        past,
        times=torch.cat([past.times, past.last_times + gaps.cumsum(1)], 1),
        types=torch.cat([past.types, types], 1),
        lengths=past.lengths + gaps.shape[1],
    )


def draws_of(model, samples, silence=0.0):
    last = HISTORIES.times[HISTORIES.stops - 1]
    histories = replace(HISTORIES, ends=last + silence if silence else None)
    [(rows, futures)] = roll_out(model, histories, samples, STEPS)
    futures = futures.padded(STEPS)
    gaps = futures.times.diff(prepend=0 * futures.times[..., :1]).flatten(0, 1)
    came = (futures.real().flatten(0, 1) & (gaps < HORIZON)).cummin(1).values
    past = HISTORIES[rows.repeat(samples)].batch()
    batch = followed(past, gaps.masked_fill(~came, HORIZON), futures.types.flatten(0, 1))
    return Draws(batch, came, torch.nn.functional.pad(came[:, :-1], (1, 0), value=True))


def assert_drawn_from(drawn, shares, *others):
    """Of draws [n] from `shares` [n, K]. Their surprise must go with none of `others` [n]."""
    surprise = torch.nn.functional.one_hot(drawn, shares.shape[1]) - shares
    for values in (shares, *(x[:, None].float() for x in others)):
        standardised = (values - values.mean(0)) / values.std(0).clamp(min=1e-3)
        for weights in (1, standardised):
            variance = (weights**2 * shares * (1 - shares)).sum(0) + 4
            assert ((weights * surprise).sum(0).abs() / variance.sqrt()).max() < STANDARD_ERRORS


@pytest.mark.parametrize("variant", DRAWING)
def test_it_learns_types_and_gaps_from_the_history(variant):
    """Blind to the history, a model has an accuracy of 0.3, and the gaps' spread as its error."""
    skip_without_network(variant)
    scores = score(trained(variant), TEST)
    assert scores["accuracy"] > 0.6
    most = 1 if variant == "hawkes" else 0.93  # an excitation cannot hold an event back
    assert scores["rmse"] < most * TEST.gaps().std()


@pytest.mark.parametrize("variant", WITH_A_LAW)
@torch.no_grad()
def test_draws_follow_the_likelihood(variant):
    """The first comes after a silence. Levels of gaps are uniform, and types go with the rates."""
    model, silence = trained(variant), 0.4
    batch, came, watched = draws_of(model, 150, silence)
    scorer = model.scorer(batch)
    law, gaps, types = scorer.law, scorer.gaps.lengths, scorer.gaps.types
    log_rates, hazards = law.log_rates_and_integral(gaps)
    loss = at_steps(hazards - of_type(log_rates, types)).sum()
    scored = replace(batch, history=torch.full_like(batch.lengths, HISTORY))
    assert model.loss(scored) == pytest.approx(loss.item(), rel=1e-3)

    before = law.integral(torch.full_like(gaps, silence / model.statistics.mean_gap))
    hazards = at_steps(hazards).clone()
    hazards[:, 0] -= at_steps(before)[:, 0]
    hazards += torch.empty_like(hazards).exponential_() * ~came  # what lies past the horizon
    shares = at_steps(log_rates).softmax(-1)
    for step in range(STEPS):
        assert stats.kstest(hazards[watched[:, step], step], "expon").pvalue > 1e-4, step
        rows = came[:, step]
        assert_drawn_from(at_steps(types)[rows, step], shares[rows, step], hazards[rows, step])


@pytest.mark.parametrize("variant", WITH_A_LAW)
@torch.no_grad()
def test_a_future_goes_on_from_the_events_that_it_drew(variant):
    model, past = trained(variant), HISTORIES.batch()
    branches = Branches(encode(model, past), samples=3, steps=3)
    generator = torch.Generator().manual_seed(0)
    drawn = [draw_step(model, branches, True, generator) for _ in range(2)]
    gaps = torch.stack([step.gaps[:, 0] for step in drawn], 1)
    types = torch.stack([step.types[:, 0] for step in drawn], 1)
    tau = torch.tensor([0.05, 0.9])
    batch = followed(past, gaps.clamp(max=HORIZON), types.clamp(min=0))
    whole = model.law(model.scope(replace(batch, ends=batch.last_times[:, 0] + HORIZON)))
    expected = whole.log_rates(tau.expand(TYPES, HISTORY + 2, 2))[:, -1]
    found = model.law(branches).log_rates(tau.expand(TYPES, 3, 2))[:, 0]
    came = (gaps < HORIZON).all(1)
    assert came.any()
    assert_near(found[came], expected[came], 1e-3)


def test_a_law_without_a_sampler_draws_the_type_at_its_time():
    class Turning(Law):
        """Type 0 at a rate of 1 until time 1, and from then on type 1."""

        def log_rates(self, tau):
            return torch.stack([tau < 1, tau >= 1], -1).log()

    gaps, types = Turning(torch.zeros(200)).sample()
    assert torch.equal(types == 1, gaps >= 1)
    assert types.float().mean() == pytest.approx(np.exp(-1), abs=0.1)


@pytest.mark.parametrize("variant", WITH_A_LAW)
@torch.no_grad()
def test_the_integral_is_that_of_the_rates(variant):
    """Or else the likelihood would be no density, and could score as high as it liked."""
    model = trained(variant)
    law = model.law(model.scope(HISTORIES.batch()))
    edges = torch.linspace(0, 1.2, 1001) ** 2
    middles = ((edges[1:] + edges[:-1]) / 2).expand(TYPES, HISTORY, -1)
    summed = law.log_rates(middles).exp().sum(-1) @ edges.diff()
    log_rates, integral = law.log_rates_and_integral(middles[..., -1].contiguous())
    assert_near(integral / summed, torch.ones_like(summed), 0.01)
    assert_near(log_rates, law.log_rates(middles[..., -1:])[..., 0, :], 1e-4)


@pytest.mark.parametrize("variant", WITH_TOKENS)
@torch.no_grad()
def test_drawn_tokens_follow_the_loss(variant):
    model = trained(variant)
    batch = draws_of(model, 300).batch
    events = model.scope(batch)
    of_bins, of_types = map(at_steps, model._next_tokens(model._stream(events)))
    bins = model.tokenizer.encode(events.gaps[:, HISTORY:])
    types = batch.types[:, HISTORY:]
    loss = -(of_type(of_bins, bins) + of_type(of_types, types)).sum()
    scored = replace(batch, history=torch.full_like(batch.lengths, HISTORY))
    assert model.loss(scored) == pytest.approx(loss.item(), rel=1e-3)
    for step in range(STEPS):
        assert_drawn_from(bins[:, step], of_bins[:, step].exp())
        assert_drawn_from(types[:, step], of_types[:, step].exp(), bins[:, step])


@pytest.mark.parametrize("variant", DRAWING)
@torch.no_grad()
def test_draws_average_to_the_predictions(variant):
    """After each type, at the first step and at the later ones."""
    model = trained(variant)
    batch, came, _ = draws_of(model, 100)
    guess = model.predict(batch)
    gap_errors = batch.times.diff()[:, HISTORY - 1 :] / at_steps(guess.mean_gap) - 1
    drawn = torch.nn.functional.one_hot(batch.types[:, HISTORY:], TYPES)
    errors = torch.cat([gap_errors[..., None], drawn - at_steps(guess.type_probabilities)], -1)
    # Without a law, a prediction is itself a mean over a few nodes. And in a block that is drawn
    # at once, a small network ties each event only loosely to the one before.
    slacks = (0.04, 0.04) if isinstance(model, IntensityModel) else (0.15, 0.3)
    if variant == "detpp":  # its first event has a closed form, and its slots occur independently
        slacks = (0.04, torch.inf)
    is_first = torch.arange(STEPS) == 0
    for steps, slack in zip((is_first, ~is_first), slacks, strict=True):
        for last in range(TYPES):
            found = errors[came & steps & (at_steps(batch.types) == last)]
            allowed = slack + 3 * found.std(0) / len(found) ** 0.5
            assert (found.mean(0).abs() < allowed).all(), (steps, last, found.mean(0))


def test_cdiff_draws_each_gap_to_suit_its_type():
    """A LATE event comes after three times the gap of another."""
    batch = draws_of(trained("cdiff"), 300).batch
    last, drawn = batch.types[:, HISTORY - 1], batch.types[:, HISTORY]
    gaps = batch.times.diff()[:, HISTORY - 1] / torch.tensor(MEAN_GAPS)[last]
    late, others = (gaps[(last != LATE) & rows].mean() for rows in (drawn == LATE, drawn != LATE))
    assert late > 1.2 * others
