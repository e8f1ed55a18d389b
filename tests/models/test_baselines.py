"""What is particular to each baseline. test_every_model.py has what they share."""

import numpy as np
import pandas as pd
import pytest
import torch

import python_models as jobs
from python_models.data.sequences import Sequences
from python_models.events.baselines.detpp import cheapest_matching
from python_models.events.baselines.dual_tpp import CountLaw
from python_models.events.baselines.s2p2 import LinearHawkesLayer, State, as_complex
from python_models.events.baselines.time_lstm import TimeLSTMEncoder
from python_models.events.baselines.tisasrec import IntervalAttention, IntervalSizes
from python_models.events.scope import Whole
from python_models.forecasting.rollout import roll_out
from tests.helpers import assert_near
from tests.models.cases import build, lively, random_sequences

DATA = random_sequences([20, 12])


def futures_of(model, histories, samples, events):
    [(_, futures)] = roll_out(model, histories, samples, events)
    return futures


def test_fullynns_rate_is_the_derivative_of_an_integral_from_0():
    model = lively("fullynn", DATA)
    law = model.law(model.scope(DATA.batch()))
    tau = torch.rand(2, 20).mul(3).requires_grad_()
    [derivative] = torch.autograd.grad(law.integral(tau).sum(), tau)
    assert_near(law.rates(tau[..., None]).sum((-2, -1)), derivative, 1e-5)
    assert law.integral(torch.zeros(2, 20)).abs().max() == 0
    assert law.integral(torch.full((2, 20), 1e4)).min() > 100  # some event always comes


@torch.no_grad()
def test_odetpp_solves_its_equation_to_second_order():
    dynamics = lively("odetpp", DATA).dynamics.double()
    dynamics.slope = torch.nn.Identity()  # dh/ds = h, and so h = 1 + 4 tau
    errors = []
    for dynamics.steps in (8, 16):
        errors.append(3 - dynamics(torch.ones(1).double(), torch.tensor([0.5]).double()).item())
    assert errors[0] < 0.01 and errors[0] / errors[1] == pytest.approx(4, rel=0.1)


@torch.no_grad()
def test_an_s2p2_layer_follows_its_equation():
    layer = LinearHawkesLayer(3, 4).double()
    state = State(torch.randn(4, dtype=torch.complex128), torch.rand(4).double() + 0.1)
    u = torch.randn(3).double()
    tau = torch.tensor([[0], [0.3 - 1e-6], [0.3], [0.3 + 1e-6]], dtype=torch.float64)
    start, before, x, after = layer.flow(state, u, tau)
    eigenvalues = -layer.log_decay.exp() * state.speed * (1 + 1j * layer.turn)
    torch.testing.assert_close(start, state.x)
    torch.testing.assert_close(
        (after - before) / 2e-6, eigenvalues * (x + as_complex(layer.drive(u)))
    )


@torch.no_grad()
def test_interval_attention_equals_its_formula():
    layer = IntervalAttention(IntervalSizes(d_model=6, heads=2, interval=0.5, intervals=4))
    times = torch.tensor([[0, 0.6, 0.7, 1.9, 9]]).double()
    x = torch.randn(1, 5, 6)
    q, k, v = (part[0] for part in layer.split(x))
    rows = []
    for i in range(5):
        steps = [min(round(float(times[0, i] - t) / 0.5), 4) for t in times[0, : i + 1]]
        keys = k[:, : i + 1] + layer.lag_keys[:, steps]
        weights = ((keys @ q[:, i, :, None]) / 3**0.5).softmax(1)
        rows.append((weights * (v[:, : i + 1] + layer.lag_values[:, steps])).sum(1))
    found = layer(x, Whole(times, torch.zeros(1, 5).long(), torch.tensor([5])))
    assert_near(found, layer.merge(torch.stack(rows, 1)[None]), 1e-5)


@torch.no_grad()
def test_time_lstms_first_gate_only_closes_with_the_gap():
    encoder = lively("time-lstm", DATA).encoder
    gates = encoder._inputs(torch.randn(8).expand(4, -1), torch.tensor([0, 0.1, 1, 50]))
    assert (gates[:, :8].diff(dim=0) < 0).all()


@torch.no_grad()
def test_time_lstm_follows_its_equations():
    encoder = TimeLSTMEncoder(3)
    events = torch.randn(4, 3)
    gaps = torch.tensor([0, 0.5, 7, 0.1])
    scope = Whole(gaps.cumsum(0).double()[None], torch.zeros(1, 4).long(), torch.tensor([4]))
    closing, on_lasting, on_out = encoder.from_gap
    hidden = cell = torch.zeros(3)
    for event, log_gap in zip(events, gaps.log1p(), strict=True):
        now, lasting, *of_event = encoder.from_event(event).chunk(6)
        out, take, keep, candidate = torch.stack(of_event) + encoder.from_hidden(hidden).view(4, 3)
        now = torch.sigmoid(now + torch.sigmoid(-log_gap * closing.abs()))
        lasting = torch.sigmoid(lasting + torch.sigmoid(log_gap * on_lasting))
        new = take.sigmoid() * candidate.tanh()
        kept = keep.sigmoid() * cell
        hidden = torch.sigmoid(out + log_gap * on_out) * torch.tanh(kept + now * new)
        cell = kept + lasting * new
    assert_near(encoder(events[None], scope)[0, -1], hidden, 1e-5)


def test_hypros_energy_mends_its_base_model():
    """The base model is frozen at even shares of the types. In truth, all are of type 0."""
    even = random_sequences([12] * 64, types=2)
    model = build("hypro", even, types=2, length=2, proposals=32).train()
    truth = Sequences.from_lengths(even.times, 0 * even.types, even.lengths)
    optimizer = torch.optim.Adam(model.energy.parameters(), 0.03)
    for _ in range(25):
        optimizer.zero_grad()
        model.loss(truth.batch()).backward()
        optimizer.step()
    model.eval()
    assert futures_of(model.base, truth[:4], 256, 2).types.double().mean() > 0.35
    assert futures_of(model, truth[:4], 64, 2).types.double().mean() < 0.05


@torch.no_grad()
def test_dual_tpp_counts_the_events_in_each_bin():
    model = build("dual-tpp", DATA, bin_width=2.0)
    scope = Whole(
        torch.tensor([[0, 1, 1.5, 4.5, 5, 5]]).double(), torch.zeros(1, 6), torch.tensor([5])
    )
    ahead, back = model.counts._bins(scope, 3, 1), model.counts._bins(scope, 3, -1)
    assert ahead.counts[0, :2].tolist() == [[2, 0, 2], [1, 1, 1]]
    assert ahead.watched[0, :2].tolist() == [[1, 1, 0.5], [1, 1, 0]]
    assert back.counts[0, 4].tolist() == [1, 2, 1] and back.watched[0, 4].tolist() == [1, 1, 0.5]


@pytest.mark.parametrize(("mean", "low", "high"), [(1.5, 1.5, 3), (5, 4.5, 5.5), (12, 7, 12)])
def test_dual_tpps_futures_agree_with_both_models(mean, low, high, monkeypatch):
    """Its base model has 5 events in a bin."""
    model = build("dual-tpp", DATA)
    law = CountLaw(torch.full((1, 20, 4), float(mean)), torch.full((1, 20, 4), 1e3))
    monkeypatch.setattr(model.counts, "forward", lambda _: law)
    times = futures_of(model, DATA[:1], 500, 32).times / model.statistics.mean_gap
    assert low < (times < 5).sum() / 500 < high


def test_detpp_matches_events_to_slots_at_the_least_cost():
    costs = torch.tensor([[[1.0, 2, 0], [2, 9, 0], [5, 8, 0]]] * 2)
    matched = cheapest_matching(costs, torch.tensor([2, 0]))
    assert matched.nonzero().tolist() == [[0, 0, 1], [0, 1, 0]]


def test_detpp_proposes_a_planted_cycle_past_its_horizon():
    types = [(np.arange(24) + n) % 3 for n in range(48)]
    data = Sequences.from_lists([(1.0 + x).cumsum() for x in types], types)
    model = build("detpp", data, epochs=12, d_model=16, d_hidden=32, slots=6, reach=3.2)
    futures = futures_of(model, data[:1], 64, 6)
    expected = torch.arange(6) % 3
    assert torch.equal(futures.types[0].mode(0).values, expected)
    assert_near(futures.times[0].median(0).values, (1.0 + expected).cumsum(0), 0.08)
    slots = model.scored_slots(data[:1].batch(), window=6)
    best_slots = slots.scores[0].argmax(0)  # of each type
    assert_near(slots.times[0, best_slots], torch.tensor([1.0, 3, 6]), 0.08)
    assert model.scored_slots(data[:1].batch(), window=7) is None  # they reach 6.5


@pytest.mark.parametrize("name", ["time-lstm", "tisasrec", "rnn-attention"])
def test_a_series_option_picks_the_series_form_whose_network_learns(name):
    steps = np.arange(400)
    frame = pd.DataFrame({"time": steps, "x": np.sin(steps / 2)})
    settings = {"linear_path": False, "learning_rate": 0.02, "epochs": 3, "d_model": 16}
    run = jobs.fit(frame, model=name, settings=settings, lookback=8, horizon=3)
    scores = run.evaluate()
    assert scores["model"] == f"{name}-series"
    assert scores["mse"] < 0.1 < scores["baselines"]["last_value"]["mse"]


def test_cdiff_draws_types_in_their_true_shares():
    """Were a place's noisy type counted twice, few steps would leave the rare types too common."""
    rng = np.random.default_rng(0)
    types = rng.choice(8, (64, 12), p=[0.79, *[0.03] * 7])
    data = Sequences.from_lists(list(rng.exponential(1, types.shape).cumsum(1)), list(types))
    model = build("cdiff", data, types=8, epochs=8, length=2, habits=False, cuts=16)
    drawn = futures_of(model, data[:16], 128, 2).types
    assert (drawn == 0).double().mean() == pytest.approx((types == 0).mean(), abs=0.04)


def test_a_series_run_goes_on_under_the_name_that_it_was_fitted_with(tmp_path):
    frame = pd.DataFrame({"time": range(80), "x": np.sin(np.arange(80))})
    asked = {"model": "time-lstm", "epochs": 1, "settings": {"least_steps": 1}}
    jobs.fit(frame, tmp_path, lookback=4, horizon=2, **asked)
    resumed = jobs.fit(frame, tmp_path, resume=True, **asked)
    continued = jobs.fit(frame, from_run=tmp_path, **asked)
    assert resumed.manifest.model == continued.manifest.model == "time-lstm-series"
