"""A type that comes back after a fixed time, among random events."""

import numpy as np
import pytest
import torch
from scipy import stats

from python_models.data.sequences import Sequences
from python_models.evaluation.next_event import score
from python_models.events.hawkes_attention.windows import WindowsLaw
from python_models.events.laws.panels import Panels
from python_models.events.laws.steps import StepsLaw
from python_models.forecasting.rollout import roll_out
from tests.helpers import assert_near
from tests.models.cases import build, random_sequences


def renewals(count, seed, jitter=0.02):
    """Type 2 comes every 10 units, and types 0 and 1 at random."""
    rng, times, types = np.random.default_rng(seed), [], []
    for _ in range(count):
        due = rng.uniform(0, 10) + (10 + rng.uniform(-jitter, jitter, 5)).cumsum() - 10
        at = np.append(rng.uniform(0, 50, 40), due)
        times.append(np.sort(at))
        types.append(np.append(rng.integers(2, size=40), [2] * 5)[at.argsort()])
    return Sequences.from_lists(times, types)


@pytest.mark.parametrize("jitter", [0.02, 0])
def test_a_renewal_is_found_scored_and_forecast(jitter):
    train, test = renewals(100, 0, jitter), renewals(20, 1, jitter)
    model = build("hawkes-attention", train, cycles=32)
    starts = [w.start * model.statistics.mean_gap for w in model.statistics.windows]
    assert {w.type for w in model.statistics.windows} == {2}
    assert starts == pytest.approx([10] * len(starts), abs=0.021)
    plain = build("hawkes-attention", train, cycles=0)
    assert score(model, test)["log_likelihood"] > score(plain, test)["log_likelihood"] + 0.3

    history = Sequences.from_lists([[0, 1, 2.5, 4]], [[0, 2, 1, 0]])
    [(_, futures)] = roll_out(model, history, 400, 30)
    on_time = ((futures.times - 7).abs() < 0.03) & (futures.types == 2)
    assert on_time.any(-1).float().mean() > 0.25  # a type 2 at random may come first


def test_random_events_have_no_cycle():
    assert not build("hawkes-attention", random_sequences([60] * 100)).statistics.windows


def test_the_closed_forms_agree_with_draws():
    rows, mix = 20_000, torch.tensor([0.7, 0.2, 0.1]).log()
    totals = torch.tensor([0.5, 1.0]).log().expand(rows, 2)
    steps = StepsLaw(torch.tensor([0, 1.0]), totals, lambda piece: mix.expand(*piece.shape, 3))
    opens = torch.tensor([-0.1, 0.9, 1.0, -torch.inf]).expand(rows, 4)
    heights, types = torch.tensor([2.0, 3, 1, 9]), torch.tensor([1, 2, 2, 0])
    law = WindowsLaw(steps, opens, opens + 0.3, heights, types)
    assert_near(
        law.integral(torch.full((rows,), 1.1))[0], torch.tensor(0.6 + 0.4 + 0.6 + 0.1), 1e-6
    )
    assert_near(law.rates(torch.full((rows, 1), 1.1))[0, 0], torch.tensor([0.7, 0.2, 4.1]), 1e-6)

    gaps, drawn = law.sample(torch.Generator().manual_seed(0))
    assert stats.kstest(law.integral(gaps), "expon").pvalue > 1e-3
    mean, shares = law.expectations(64)
    assert_near(gaps.mean(), mean[0], 0.03)
    assert_near(drawn.bincount() / rows, shares[0], 0.03)


def test_panels_find_a_window_however_narrow():
    steps = StepsLaw(torch.zeros(1), torch.full((1, 1), 0.1).log(), only_the_first_of_two_types)
    opens = torch.tensor([[5.0]])
    law = WindowsLaw(steps, opens, opens + 2**-10, torch.tensor([2.0**11]), torch.tensor([1]))
    panels = Panels(law, torch.zeros(1).double(), torch.full((1,), 1e3).double())
    in_window = np.exp(-0.5) * -np.expm1(-2)
    assert panels.type_probabilities()[0, 1].item() == pytest.approx(in_window, abs=1e-3)
    median = 5 + (np.log(2) - 0.5) / 2**11
    assert panels.quantile(0.5).item() == pytest.approx(median, abs=1e-6)


def only_the_first_of_two_types(pieces):
    return torch.tensor([1.0, 0.0]).log().expand(*pieces.shape, 2)


def test_the_likelihood_has_the_windows_rates_and_integral():
    def log_mix(piece):
        return torch.full((*piece.shape, 2), 0.5).log()

    steps = StepsLaw(torch.zeros(1), torch.zeros(2, 1), log_mix)
    window = (
        torch.full((2, 1), 1.0),
        torch.full((2, 1), 3.0),
        torch.tensor([4.0]),
        torch.tensor([1]),
    )
    log_rates, integral = WindowsLaw(steps, *window).log_rates_and_integral(torch.tensor([2, 5.0]))
    assert_near(log_rates.exp(), torch.tensor([[0.5, 4.5], [0.5, 0.5]]), 1e-6)
    assert_near(integral, torch.tensor([2 + 4, 5 + 8.0]), 1e-6)


def test_a_window_that_opened_in_the_silence_counts_from_its_end():
    rows = 5000
    steps = StepsLaw(torch.zeros(1), torch.zeros(rows, 1), only_the_first_of_two_types)
    opens, silence = torch.ones(rows, 1), torch.full((rows,), 1.5)
    law = WindowsLaw(steps, opens, opens + 1, torch.tensor([3.0]), torch.tensor([1]))
    gaps, types = law.sample_after(silence, torch.Generator().manual_seed(0))
    assert stats.kstest(law.integral(gaps) - law.integral(silence), "expon").pvalue > 1e-3
    assert types.float().mean() == pytest.approx(0.75 * -np.expm1(-2), abs=0.025)
