"""Likelihoods and forecasts whose right values are known."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

import python_models as jobs
from python_models.data.sequences import Sequences
from python_models.data.statistics import EventStatistics
from python_models.evaluation.next_event import score
from python_models.events.baselines.hawkes import Hawkes
from python_models.events.baselines.nhp import Faded, faded
from python_models.events.baselines.trivial import ConstantRates
from python_models.events.laws.base import Law
from python_models.events.laws.families import ExpDecayLaw, ExpLinearLaw, SoftplusLinearLaw
from python_models.events.laws.mixture import LogNormalMixture
from python_models.forecasting.rollout import roll_out
from tests.models.cases import build, random_sequences


def unit_statistics(types):
    return EventStatistics.of(Sequences.from_lists([[0, 1]], [[0, 0]]), types)


def hawkes(base, jump, decay):
    model = Hawkes(Hawkes.Settings(), unit_statistics(len(base)))
    base, jump, decay = map(torch.tensor, (base, jump, decay))
    model.load_state_dict(
        {"log_base": base.log(), "log_branching": (jump / decay).log(), "log_decay": decay.log()}
    )
    return model


@torch.no_grad()
def from_zero(model, times, types, end):
    """On [0, end]: an event of the unknown type opens the window, and excites nothing."""
    data = Sequences.from_lists(
        [[0, *times]], [[model.statistics.num_types, *types]], ends=np.array([float(end)])
    )
    return float(model.predict(data.batch()).log_likelihood.sum())


@pytest.mark.parametrize(
    ("times", "end", "expected"), [([1, 2], 2, -5.3069), ([1, 2], 3, -8.3069), ([], 3, -9)]
)
def test_constant_rates(times, end, expected):
    model = ConstantRates(unit_statistics(2), torch.tensor([2.0, 1]).expand(3, 2))
    assert from_zero(model, times, range(len(times)), end) == pytest.approx(expected, abs=1e-4)


def test_only_strictly_earlier_events_excite():
    assert from_zero(hawkes([0.5], [[0.8]], [1.0]), [1, 2, 2], [0] * 3, 3) == pytest.approx(
        -4.3569, abs=1e-4
    )


def test_an_event_at_rate_one_is_counted_and_long_sequences_once():
    data = Sequences.from_lists([1.7e9 + np.arange(1000)], [np.zeros(1000)])
    result = score(ConstantRates(unit_statistics(1), torch.ones(2, 1)), data)
    assert (result["events"], result["log_likelihood"], result["rmse"]) == (999, -1, 0)


def test_a_window_forecast():
    [(_, futures)] = roll_out(
        hawkes([0.5], [[0.8]], [1.0]),
        Sequences.from_lists([[0]], [[0]]),
        16_000,
        200,
        np.array([2.0]),
    )
    assert futures.lengths.float().mean() == pytest.approx(3.022, abs=0.08)
    assert futures.times.max() <= 2


def test_futures_go_on_past_one_cache():
    model = hawkes([0.5], [[0.8]], [1.0])
    model.span = 3
    [(_, futures)] = roll_out(
        model, Sequences.from_lists([[0], [-90, 0]], [[0], [0, 0]]), 3000, 100, np.array([2.0, 2.0])
    )
    assert futures.lengths.float().mean() == pytest.approx(3.022, abs=0.12)


def test_an_explosion_stops_and_says_so():
    with pytest.warns(jobs.Notice, match="cut off at 150 events"):
        [(_, futures)] = roll_out(
            hawkes([1.0], [[3.0]], [1.0]),
            Sequences.from_lists([[0]], [[0]]),
            2,
            150,
            np.array([1e9]),
        )
    assert futures.lengths.tolist() == [[150, 150]]
    with pytest.warns(jobs.Notice, match="cut off at 99 events"):
        jobs.simulate(
            sequences=1, until=1e9, max_events=99, settings={"base": [1], "jump": [[3]], "decay": 1}
        )


PROCESS = {"base": [0.4, 0.2], "jump": [[0.6, 0.9], [0.2, 1.2]], "decay": [1.5, 3.0]}


def test_hawkes_equals_an_independent_package():
    hawkesbook = pytest.importorskip("hawkesbook")
    log = jobs.simulate(sequences=1, events=300, settings=PROCESS)
    times, types = log["time"].to_numpy(), log["type"].astype(int).to_numpy()
    expected = hawkesbook.mutual_exp_log_likelihood(
        times, types, times[-1] + 1, tuple(map(np.array, PROCESS.values()))
    )
    assert from_zero(hawkes(**PROCESS), times, types, times[-1] + 1) == pytest.approx(
        expected, abs=1e-3
    )


def test_a_heavy_tail_has_both_mean_and_median():
    zero = torch.zeros(1, 1)
    law = LogNormalMixture(zero, zero, zero + 3, zero, 1e-9)
    assert law.expectations(64)[0].item() == pytest.approx(90.02, abs=0.01)
    assert law.quantile(0.5, 64).item() == pytest.approx(1, abs=1e-3)


def test_quadrature_against_closed_forms():
    one = torch.ones(1, 1)
    mean, shares = SoftplusLinearLaw(torch.tensor([[2.0, 1]]).expm1().log(), 0 * one).expectations(
        64
    )
    assert [mean.item(), *shares[0].tolist()] == pytest.approx([1 / 3, 2 / 3, 1 / 3], rel=1e-4)
    assert ExpLinearLaw(0 * one, one).expectations(64)[0].item() == pytest.approx(
        0.596347, rel=1e-4
    )  # Gompertz
    for law in (ExpLinearLaw(0 * one, -one), ExpDecayLaw(one, 9 * one, 30 * one, one)):
        tau = torch.tensor([7.0])
        assert super(type(law), law).integral(tau).item() == pytest.approx(
            law.integral(tau).item(), rel=1e-4
        )


class Swinging(Law):
    def log_rates(self, tau):
        swing = 0.8 * torch.exp(-0.4 * tau) * (1 - torch.cos(2 * math.pi * tau))
        return (0.1 + swing).log()[..., None]


def survival_of_swinging():
    tau = torch.linspace(0, 200, 400_001, dtype=torch.float64)
    hazard = torch.cumulative_trapezoid(Swinging(tau).rates(tau)[:, 0], tau)
    return tau[1:], torch.exp(-hazard)


def test_short_panels_follow_a_rate_that_swings():
    tau, survival = survival_of_swinging()
    law = Swinging(torch.zeros(1))
    law.longest_panel = 0.5
    mean, _ = law.expectations(reach=200)
    assert mean.item() == pytest.approx(torch.trapezoid(survival, tau).item(), rel=1e-3)


def test_draws_by_inversion_do_not_use_the_coarse_quadrature_of_training():
    tau, survival = survival_of_swinging()
    with torch.enable_grad():
        gaps, _ = Swinging(torch.zeros(10_000)).sample(torch.Generator().manual_seed(0))
    assert stats.kstest(np.interp(gaps, tau, survival), "uniform").pvalue > 1e-3


def test_a_sharp_early_rate_is_not_missed():
    one, tau = torch.ones(1, 1), torch.logspace(-9, 2, 200_000, dtype=torch.float64)
    mean = torch.trapezoid(torch.exp(-tau - 0.5 * -torch.expm1(-3000 * tau)), tau).item()
    assert ExpDecayLaw(one, 1500 * one, 3000 * one, one).expectations(64)[
        0
    ].item() == pytest.approx(mean, rel=1e-3)


def test_the_neural_hawkes_gradient():
    state = torch.rand(2, 12, dtype=torch.float64, requires_grad=True)
    tau = torch.rand(2, 5).double()
    assert torch.allclose(Faded.apply(state, tau), faded(state[:, None], tau[..., None])[1])
    assert torch.autograd.gradcheck(Faded.apply, (state, tau))


def test_ties_cannot_buy_an_unbounded_likelihood():
    tied = random_sequences([30] * 16, types=1, gaps=lambda n: np.resize([0, 0, 1.0], n))
    # The ties are predictable, but at a resolution of 1 no rate may pass 4.
    assert score(build("hawkes-attention", tied, 1, epochs=6), tied)["log_likelihood"] < math.log(4)
