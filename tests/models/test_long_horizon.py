"""The mathematics of Kairos and CDiff."""

import itertools

import numpy as np
import pytest
import torch

from python_models.data.sequences import Sequences
from python_models.data.statistics import EventStatistics
from python_models.events.cdiff import diffusion
from python_models.events.kairos.tokens import GapTokenizer, truncated
from python_models.forecasting.decoders import decode
from python_models.forecasting.futures import Futures
from python_models.forecasting.rollout import roll_out
from tests.helpers import assert_near
from tests.models.cases import build, lively, random_sequences


@pytest.mark.parametrize("binning", ["equal", "quantile"])
def test_tokens_round_trip(binning):
    data = random_sequences([3000])
    statistics = EventStatistics.of(data, 3)
    tokenizer = GapTokenizer(statistics, 20, binning)
    gaps = torch.tensor(data.gaps() / statistics.mean_gap).float()
    tokenizer.prepare(gaps.numpy())
    assert torch.equal(tokenizer.encode(tokenizer.centres), torch.arange(len(tokenizer)))
    assert tokenizer.encode(torch.tensor([0, 1e9])).tolist() == [0, len(tokenizer) - 1]
    if binning == "equal":
        assert torch.equal(tokenizer.encode(gaps), (gaps * 20 / gaps.max()).round().long())
    else:
        assert tokenizer.decode(tokenizer.encode(gaps)).mean() == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(
    ("top_k", "top_p", "temperature", "weights"),
    [
        (0, 1, 1, [3, 10, 1, 6]),
        (0, 0.8, 1, [0, 10, 0, 6]),
        (0, 0.81, 1, [3, 10, 0, 6]),
        (1, 1, 1, [0, 1, 0, 0]),
        (3, 1, 0.5, [9, 100, 0, 36]),
        (9, 1e-9, 1, [0, 1, 0, 0]),
    ],
)
def test_top_k_and_top_p(top_k, top_p, temperature, weights):
    found = truncated(torch.tensor([0.15, 0.5, 0.05, 0.3]).log(), top_k, top_p, temperature).exp()
    assert_near(found, torch.tensor(weights) / sum(weights), 1e-6)


@pytest.mark.parametrize("variant", ["kairos", "kairos-separate"])
@torch.no_grad()
def test_kairos_cache_and_perplexity_equal_a_full_pass(variant):
    data = random_sequences([9, 30])
    model = lively(variant, data)
    [(_, futures)] = roll_out(model, data[:1], 2, 4)
    times = np.append(data.times[:9], data.times[8] + futures.times[0, 1])
    whole = Sequences.from_lists([times], [np.append(data.types[:9], futures.types[0, 1])])
    surprise = model.loss(whole.batch()) - model.loss(data[:1].batch())
    assert futures.weights[0, 1] == pytest.approx(torch.exp(-surprise / 8).item(), rel=1e-3)


@torch.no_grad()
def test_kairos_averages_types_over_real_time_tokens():
    data = random_sequences([12])
    model = lively("kairos", data)
    events = model.scope(data.batch())
    stream = model._stream(events, record=True)
    given = model._next_tokens(stream)[1].exp()
    probed = model._types_after(stream, model.tokenizer.encode(events.gaps.roll(-1, 1))[..., None])
    assert_near(probed[:, :-1, 0], given[:, :-1], 1e-4)


def test_diffusion_against_brute_force():
    left, eye = diffusion.cosine_schedule(6).double(), torch.eye(3).double()
    kept = left[1:] / left[:-1]
    steps = [a * eye + (1 - a) / 3 for a in kept]
    assert left[0] == 1 and left[-1] < 1e-3 and (left.diff() < 0).all()

    def between(s, t):
        return torch.linalg.multi_dot([eye, eye, *steps[s:t]])

    for s, t in itertools.combinations(range(7), 2):
        assert_near(diffusion.noisy_types(eye, left[t]), between(0, t), 1e-9)
        for first, now in itertools.product(range(3), repeat=2):
            joint = between(0, s)[first] * between(s, t)[:, now]
            assert_near(
                diffusion.type_posterior(eye[now], eye[first], left[t], left[s]),
                joint / joint.sum(),
                1e-9,
            )
    x = torch.full((200_000,), 2.0)
    for a in kept[:3]:
        x = a.sqrt() * x + (1 - a).sqrt() * torch.randn_like(x)
    direct = diffusion.noisy_gaps(torch.tensor(2.0), torch.randn_like(x), left[3])
    assert_near(torch.stack(torch.std_mean(x)), torch.stack(torch.std_mean(direct)), 0.01)


@pytest.mark.parametrize("sigma", [0.1, 3])
def test_box_cox(sigma):
    gaps = np.append(np.random.default_rng(0).lognormal(0, sigma, 500), 0)
    transform = diffusion.BoxCox(1e-3, 2 * gaps.max())
    transform.prepare(gaps, fit_power=True)
    assert_near(transform.inverse(transform(torch.tensor(gaps))), torch.tensor(gaps), 1e-4)
    wild = transform.inverse(torch.tensor([-torch.inf, -1e9, torch.nan, 1e9, torch.inf]))
    assert wild.isfinite().all() and (wild >= 0).all()


@pytest.mark.parametrize(
    ("variant", "settings"),
    [
        ("kairos", {"epochs": 5}),
        ("cdiff", {"epochs": 14, "length": 4}),
        ("cdiff", {"epochs": 14, "length": 4, "first": "gaps", "box_cox": False}),
    ],
)
def test_learns_a_planted_cycle(variant, settings):
    types = [(np.arange(14) + n) % 3 for n in range(48)]
    data = Sequences.from_lists([(1.0 + x).cumsum() for x in types], types)
    [(rows, futures)] = roll_out(build(variant, data, d_model=24, **settings), data[:3], 32, 6)
    forecast = decode(futures, "consensus", 6, 1.0, 3)
    expected = (torch.tensor(rows)[:, None] + 14 + torch.arange(6)) % 3
    assert torch.equal(forecast.types, expected)
    assert_near(forecast.times, (1.0 + expected).cumsum(1), 0.08)


def test_mean_and_majority_vote():
    times = torch.tensor([[[1.0, 2], [2, 6], [6, 7]]])
    types = torch.tensor([[[0, 1], [2, 1], [2, 0]]])
    forecast = decode(
        Futures(times, types, torch.full((1, 3), 2), torch.ones(1, 3)), "mean", 2, 1.0, 3
    )
    assert [x.tolist() for x in forecast] == [[[3, 5]], [[2, 1]], [2]]
