"""T-mAP, and HoTPP's protocol."""

import itertools

import numpy as np
import pandas as pd
import pytest
import torch

import python_models as jobs
from python_models.data.sequences import Sequences
from python_models.evaluation import hotpp
from python_models.evaluation.t_map import matched, rankings, t_map
from python_models.events.outputs import ScoredSlots
from python_models.forecasting.decoders import Forecast
from python_models.forecasting.futures import Futures
from python_models.forecasting.slots import slots_of
from tests.models import logs

TRUTH = Forecast(torch.tensor([[1.0, 4, 6]]), torch.tensor([[0, 1, 1]]), torch.tensor([3]))
SLOTS = ScoredSlots(
    torch.tensor([[1.5, 4.5, 9]]), torch.tensor([[[0.9, 0.1], [0.2, 0.6], [0.1, 0.7]]])
)


def test_the_known_answer():
    found = rankings(SLOTS, TRUTH, horizon=10, tolerance=1)
    assert [ranking.average_precision() for ranking in found] == [1, 0.25]
    assert t_map([found]) == 0.625


@pytest.mark.parametrize(("horizon", "expected"), [(8, 0.75), (5, 1), (3, 0.5)])
def test_only_the_horizon_counts(horizon, expected):
    assert t_map([rankings(SLOTS, TRUTH, horizon, 1)]) == expected


def test_origins_are_ranked_together():
    """The second origin has no event, and its best score for A outranks the first's match."""
    surer = SLOTS._replace(scores=SLOTS.scores + 0.01)
    empty = TRUTH._replace(lengths=torch.tensor([0]))
    parts = [rankings(SLOTS, TRUTH, 10, 1), rankings(surer, empty, 10, 1)]
    assert t_map(parts) == pytest.approx((1 / 2 + 1 / 4 / 2) / 2)


def test_equal_scores_enter_together():
    flat = SLOTS._replace(scores=torch.ones(1, 3, 2))
    assert t_map([rankings(flat, TRUTH, 10, 1)]) == pytest.approx((1 / 3 + 1 / 3 / 2) / 2)


@pytest.mark.parametrize("seed", range(20))
def test_the_matching_against_brute_force(seed):
    rng = np.random.default_rng(seed)
    times, scores, true_times = rng.uniform(0, 6, 5), rng.normal(size=5), rng.uniform(0, 6, 3)
    best = max(
        (len(chosen), scores[chosen].sum())
        for order in itertools.permutations(range(5), 3)
        for chosen in [
            [n for n, t in zip(order, true_times, strict=True) if abs(times[n] - t) <= 1]
        ]
    )
    chosen = matched(times, scores, true_times, 1)
    assert (len(chosen), scores[chosen].sum()) == pytest.approx(best)


def test_slots_score_the_share_of_futures_with_so_many_events():
    times = torch.tensor([[[1.0, 1.5, 7], [0.5, 9, 0]]])
    types = torch.tensor([[[0, 0, 1], [0, 1, 0]]])
    futures = Futures(times, types, torch.tensor([[3, 2]]), torch.ones(1, 2))
    slots = slots_of(futures, horizon=8, tolerance=2, num_types=2)
    offered = [
        (kind, slots.times[0, n].item(), slots.scores[0, n, kind].item())
        for n, kind in slots.scores[0].nonzero().tolist()
    ]
    assert sorted(offered) == [(0, 2, 0.5), (0, 2, 1), (1, 6, 0.5)]


def test_origins_are_after_every_fourth_event_while_32_follow():
    lengths = [36, 37, 40, 41]
    data = Sequences.from_lists([np.arange(n) ** 2 for n in lengths], [[0] * n for n in lengths])
    histories, truth = hotpp.origins(data)
    assert list(zip(histories.owners, histories.lengths, strict=True)) == [
        (1, 5),
        (2, 5),
        (3, 5),
        (3, 9),
    ]
    assert truth.times[3].tolist() == [n**2 - 8**2 for n in range(9, 41)]


def test_stackoverflow_has_the_published_origins(shared):
    from python_models.data.events.load import load_events
    from python_models.data.options import ReadOptions

    data = load_events(shared / "data/events/stackoverflow", ReadOptions())
    assert len(hotpp.origins(data.splits["test"]).histories) == 3204


def write_cycle(path):
    steps = np.arange(45)
    log = pd.concat(
        pd.DataFrame({"id": n, "time": 0.9 * steps, "type": (steps + n) % 6}) for n in range(30)
    )
    log.to_csv(path, index=False)


def test_a_known_future_scores_1_and_the_trivial_forecasts_less(cli, tmp_path):
    write_cycle(tmp_path / "log.csv")
    jobs.fit(tmp_path / "log.csv", tmp_path / "run", settings=logs.small(epochs=4))
    scores = cli("evaluate", tmp_path / "run", "--protocol", "hotpp", "--samples", 32, "--json")
    assert scores["forecast"]["window"] == 10 and scores["forecast"]["tolerance"] == 2
    trivial = scores["baselines"]
    assert scores["t_map"] > 0.95 and scores["otd"] < trivial["sampled_markov"]["otd"] / 3
    assert 0.9 > trivial["sampled_markov"]["t_map"] > trivial["resampled_past"]["t_map"] > 0.2


@pytest.fixture(scope="module")
def cycle_runs(tmp_path_factory):
    """A folder for each number of epochs, with two seeds in each."""
    root = tmp_path_factory.mktemp("cycle")
    write_cycle(root / "log.csv")
    for epochs in (1, 2, 4):
        settings = logs.small("rmtpp", epochs=epochs, least_steps=4)
        folder = root / "runs" / f"epochs-{epochs}"
        jobs.fit_seeds(root / "log.csv", folder, [0, 1], model="rmtpp", settings=settings)
    return root / "runs"


def test_compare_draws_with_each_runs_seed_and_ranks_the_highest_t_map_first(cli, cycle_runs):
    asked = ["--protocol", "hotpp", "--window", 6, "--tolerance", 1, "--samples", 8, "--json"]
    result = cli("compare", cycle_runs, *asked)
    means = {row["model"]: row["t_map"]["mean"] for row in result["rows"] if row["t_map"]}
    alone = [
        cli("evaluate", cycle_runs / f"epochs-4/seed-{n}", "--seed", n, *asked) for n in (0, 1)
    ]
    of_chain = [scores["baselines"]["sampled_markov"]["t_map"] for scores in alone]
    assert means["rmtpp epochs=4"] == pytest.approx(np.mean([x["t_map"] for x in alone]))
    assert means["sampled_markov"] == pytest.approx(np.mean(of_chain))
    assert result["metric"] == "t_map"
    assert result["friedman"]["ranks"]["rmtpp epochs=4"] == 1


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"metric": "t_map"}, "those of rmtpp lack it. It needs `protocol='hotpp'`"),
        ({"metric": "coverage", "horizon": 5}, "cannot be ranked"),
        ({"protocol": "hotpp", "window": 0.5}, "no event comes within the `window` of 0.5"),
    ],
)
def test_what_compare_refuses(cycle_runs, asked, message):
    with pytest.raises(jobs.InputError, match=message):
        jobs.compare(cycle_runs / "epochs-1", **asked)


def test_a_models_own_slots_are_scored_in_place_of_its_futures(cycle_runs, monkeypatch):
    def true_slots(model, batch, window):
        steps = torch.arange(1, 12)
        last_types = batch.types.gather(1, batch.lengths[:, None] - 1)
        scores = torch.nn.functional.one_hot((last_types + steps) % 6).float()
        return ScoredSlots(0.9 * steps.expand(len(batch), -1), scores)

    def t_map_of_a_poor_model():
        return jobs.evaluate(cycle_runs / "epochs-1/seed-0", protocol="hotpp", samples=4)["t_map"]

    assert t_map_of_a_poor_model() < 0.7
    monkeypatch.setattr(
        "python_models.events.baselines.rmtpp.RMTPP.scored_slots", true_slots, raising=False
    )
    assert t_map_of_a_poor_model() == 1


def test_a_tolerance_that_the_slots_cannot_serve_gets_a_note(cycle_runs):
    with pytest.warns(jobs.Notice, match="cover only a part of the window"):
        jobs.evaluate(cycle_runs / "epochs-1/seed-0", protocol="hotpp", tolerance=0.01, samples=2)


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"protocol": "HoTPP"}, "`protocol` must be hotpp"),
        ({"protocol": "hotpp", "horizon": 5}, "takes no `horizon`"),
        ({"tolerance": 1}, "`tolerance` needs"),
        ({"protocol": "hotpp"}, "needs a `window`"),
        ({"protocol": "hotpp", "window": "3d", "tolerance": "0d"}, "`tolerance=0d`"),
        ({"protocol": "hotpp", "window": "3d"}, "needs a sequence with 32 events"),
    ],
)
def test_refusals(dated_run, asked, message):
    with pytest.raises(jobs.InputError, match=message):
        dated_run.evaluate(**asked)


@pytest.fixture(scope="module")
def dated_run():
    return logs.fit(logs.cases(60), "rmtpp", epochs=1, least_steps=1)
