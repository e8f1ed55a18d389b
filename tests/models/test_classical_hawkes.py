"""The classical Hawkes fit is the maximum, and its parameters and standard errors are right."""

import copy
import json
import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from torch.nn.utils import parameters_to_vector, vector_to_parameters

import python_models as jobs
import tppkernels as tk
from python_models import registry
from python_models.events.baselines.hawkes import search
from python_models.events.baselines.hawkes.model import Hawkes
from python_models.jobs import data as datasets
from python_models.jobs.reader import RunReader
from python_models.training.trainer import total_loss
from tests.models import logs
from tests.models.cases import interrupted_after_an_epoch

FIXTURES = Path(__file__).parents[1] / "fixtures"
NAMES = ["buy", "click\x1b[2J", "view<b>"]
BASE = np.array([0.1, 0.2, 0.4])  # an hour
BRANCHING = np.array([[0.0, 0.0, 0.3], [0.4, 0.3, 0.0], [0.0, 0.5, 0.2]])
DECAY = np.array([0.3, 2.0, 9.0])


def fit(log, out=None, **options):
    return jobs.fit(log, out, model="hawkes", **options)


def training_part(run):
    return datasets.on_model_clock(run, RunReader.of(run).read()).splits["train"]


def simulated(sequences, events):
    process = {"base": BASE, "jump": BRANCHING * DECAY, "decay": DECAY}
    settings = {name: x.tolist() for name, x in process.items()}
    log = jobs.simulate(sequences=sequences, events=events, settings=settings)
    return log.assign(type=np.array(NAMES)[log["type"].astype(int)])


@pytest.fixture(scope="module")
def run():
    return fit(simulated(100, 150), time_unit="hours")


def test_it_recovers_the_process_in_the_users_names_and_unit(run):
    found = run.parameters()
    assert found.time_unit == "hours"
    assert found.base.index.tolist() == found.excitation.columns.tolist() == NAMES
    ratio = np.abs(np.linalg.eigvals(BRANCHING)).max()
    misses = [
        *(found.base - BASE) / found.base_error,
        *(found.decay - DECAY) / found.decay_error,
        *((found.excitation - BRANCHING) / found.excitation_error).to_numpy()[BRANCHING > 0],
        (found.branching_ratio - ratio) / found.branching_ratio_error,
    ]
    assert np.abs(misses).max() < 3.5
    assert 0.5 < np.square(misses).mean() ** 0.5 < 1.6
    assert found.excitation.to_numpy()[BRANCHING == 0].max() < 0.03


def test_it_is_the_maximum_with_the_errors_of_the_exact_hessian(run):
    found = run.parameters()
    batch = training_part(run).batch()
    times = batch.times - batch.times[:, :1]

    def likelihood(x):
        """Given each first event, whose own rate is a base rate."""
        total = tk.hawkes_likelihood(
            times, batch.types, x[:3], x[3:12].view(3, 3), x[12:], backend="reference"
        )
        return total - x[batch.types[:, 0]].log().sum()

    def joined(*parts):
        return torch.tensor(np.concatenate([np.ravel(x) for x in parts]))

    best = joined(found.base, found.excitation, found.decay)
    errors = joined(found.base_error, found.excitation_error, found.decay_error)
    assert likelihood(best) > likelihood(joined(BASE, BRANCHING, DECAY))
    free = best > 0
    assert 0 < (~free).sum() <= 4 and errors[~free].isnan().all()
    slope = torch.func.grad(likelihood)(best)
    assert (slope[~free] < 0).all()
    covariance = -torch.func.jacrev(torch.func.grad(likelihood))(best)[free][:, free].inverse()
    assert slope[free] @ covariance @ slope[free] < 1e-4
    assert errors[free] == pytest.approx(covariance.diagonal().sqrt(), rel=1e-3)
    of_ratio = torch.func.grad(lambda x: torch.linalg.eigvals(x[3:12].view(3, 3)).abs().max())(best)
    variance = of_ratio[free] @ covariance @ of_ratio[free]
    assert found.branching_ratio_error == pytest.approx(variance.sqrt().item(), rel=1e-3)


def tied():
    log = simulated(30, 40)
    return log.assign(time=log["time"].mask(log.index % 40 == 7).ffill())


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (tied, {"split_by": "time"}),
        (lambda: logs.cases(60), {}),
        (lambda: logs.stayers_and_leavers(60), {"split_by": "time"}),
        (lambda: logs.dates_only(30), {}),
        (lambda: logs.office_hours(users=8, days=28), {"calendar": "on"}),
    ],
    ids=["ties", "endings", "endings-in-time", "dates", "calendar"],
)
def test_it_maximises_the_likelihood_that_is_scored(make, options):
    run = fit(make(), **options)
    train = training_part(run)
    loss = run.model.loss(train.batch()) / train.count
    assert run.history[-1]["train_loss"] == pytest.approx(loss.item(), abs=1e-5)
    loss.backward()
    assert max(p.grad.abs().max() for p in run.model.parameters()) < 1e-3


def test_errors_allow_for_the_odds_of_ending():
    """Sequences end at any event, and silences are too short to tell which have."""
    rng = np.random.default_rng(0)
    days = [
        rng.uniform(0, 30) + rng.exponential(4, rng.geometric(0.2)).cumsum() for _ in range(300)
    ]
    days = [np.sort(np.append(x, x[rng.random(len(x)) < 0.3][:1] + 0.01)) for x in days]
    run = fit(logs.table([x[x < 40] for x in days]), calendar="off")
    model, batch = run.model, training_part(run).batch()
    assert model.can_end
    found = run.parameters()
    best = parameters_to_vector(model.parameters()).detach()

    def slope(weights):
        vector_to_parameters(weights, model.parameters())
        return parameters_to_vector(torch.autograd.grad(model.loss(batch), [*model.parameters()]))

    nudges = 0.01 * torch.eye(len(best))
    information = torch.stack([slope(best + x) - slope(best - x) for x in nudges]).double() / 0.02
    of_log_base = torch.linalg.pinv(information)[0, 0].sqrt().item()
    assert of_log_base > 1.02 * information[0, 0] ** -0.5
    assert (found.base_error / found.base).item() == pytest.approx(of_log_base, rel=0.003)


def test_the_higher_of_two_peaks_in_the_decay_is_found():
    """Events come in bursts of a few mean gaps, where the search starts. A third have a quick echo."""
    rng = np.random.default_rng(0)
    bursts = np.repeat(logs.poisson(rng, 0.05, 0, 2000), 20)
    firsts = bursts + rng.exponential(2, len(bursts))
    times = np.sort([*firsts, *(firsts[::3] + rng.exponential(1e-6, len(firsts[::3])))])
    assert fit(pd.DataFrame({"time": times})).parameters().decay.item() == pytest.approx(1e6, 0.15)


def test_a_slow_kernel_is_scored_over_all_that_it_remembers():
    rng = np.random.default_rng(0)
    run = fit(
        pd.DataFrame({"time": np.cumsum(rng.exponential(np.geomspace(3, 0.3, 6000)))}), drift="off"
    )
    train = training_part(run)
    assert run.model.context > 1024
    scored = total_loss(run.model, run.model.examples(train)) / train.count
    assert scored == pytest.approx(run.history[-1]["train_loss"], abs=1e-5)


def test_without_excitation_the_decay_is_not_given():
    found = fit(
        pd.DataFrame({"time": 2.0 * np.arange(100) + np.resize([0, 0.1], 100)})
    ).parameters()
    assert (found.branching_ratio, found.excitation.shape) == (0, (1, 1))
    assert found.base.item() == pytest.approx(0.5, rel=0.01)
    assert found.base_error.item() == pytest.approx(0.5 / math.sqrt(69), rel=0.01)
    assert found.as_json()["decay"][0]["value"] is None
    assert "is not identified" in repr(found)


def test_a_kernel_that_never_fades_has_no_size():
    """Gaps shrink as 1 / n, so each event adds to the rate for good."""
    found = fit(
        pd.DataFrame({"time": np.cumsum(1 / np.arange(1, 200) ** 1.2)}), drift="off"
    ).parameters()
    assert found.branching_ratio > 10 and math.isnan(found.branching_ratio_error)
    assert found.excitation_error.isna().all(axis=None)
    assert "without a standard error" in repr(found)


def test_a_type_that_training_lacks_is_not_impossible():
    log = pd.DataFrame({"time": np.arange(20.0) ** 1.1, "type": ["a"] * 19 + ["b"]})
    run = fit(log)
    assert -10 < run.evaluate()["log_likelihood"] < 0
    assert "base rate of 'b' has no standard error" in repr(run.parameters())


def test_a_given_decay_is_held():
    log = simulated(20, 30)
    found = fit(log, settings={"decay": 2.5}).parameters()
    assert found.decay.tolist() == pytest.approx([2.5] * 3)
    assert found.decay_error.isna().all() and found.base_error.notna().all()
    with pytest.raises(jobs.InputError, match="setting decay=1e"):
        fit(log, settings={"decay": 1e30})
    with pytest.warns(jobs.Notice, match="makes no use of learning_rate"):
        fit(log, settings={"learning_rate": 0.5})


def test_new_types_in_a_continued_run_count_by_their_time(run):
    log = simulated(20, 30).replace({"type": {"buy": "refund"}})
    continued = fit(log, from_run=run)
    train = training_part(continued)
    loss = total_loss(continued.model, train) / train.count
    assert continued.history[-1]["train_loss"] == pytest.approx(loss, abs=1e-5)
    assert loss < total_loss(run.model, train) / train.count


def test_one_event_of_a_rare_type_hides_no_other_decay():
    log = simulated(40, 150)
    log.loc[log.index[log["time"].diff().between(0, 0.01)][0] - 1, "type"] = "rare"
    found = fit(log).parameters()
    assert found.excitation_error.loc["rare"].max() > 0.5
    assert found.decay_error[NAMES].notna().all()


def test_integer_types_stay_integers():
    log = simulated(20, 30)
    found = fit(
        log.assign(type=log["type"].map(dict(zip(NAMES, [10, 2, -1], strict=True))))
    ).parameters()
    assert set(found.base.index) == {10, 2, -1}
    assert {row["type"] for row in found.as_json()["base"]} == {"10", "2", "-1"}
    assert "\n10 " in repr(found)


class Penalised(Hawkes):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.extra = torch.nn.Parameter(torch.zeros(1))

    def loss(self, batch):
        penalty = self.log_branching.exp().sum() + (self.extra - 1).square().sum()
        return super().loss(batch) + batch.count * penalty


def test_a_subclass_is_trained_on_its_own_loss(monkeypatch):
    monkeypatch.setitem(registry.MODELS, "penalised", Penalised)
    model = jobs.fit(simulated(20, 30), model="penalised", epochs=10).model
    assert model.log_branching.exp().sum() < BRANCHING.sum() / 3
    assert model.extra > 0.5
    assert model.context == 1024


def test_loading_other_weights_keeps_the_errors(run):
    model = copy.deepcopy(run.model)
    model.load_state_dict({}, strict=False)
    assert torch.equal(model.base_error, run.model.base_error)
    assert model.context == run.model.context


def test_short_rounds_are_noted_and_resume(tmp_path, monkeypatch):
    log = simulated(20, 30)
    monkeypatch.setattr(search, "CLIMBS", 1)
    with pytest.warns(jobs.Notice, match="stopped short"):
        assert fit(log, epochs=1).parameters().base_error.isna().all()
    unbroken = fit(log)
    with interrupted_after_an_epoch():
        fit(log, tmp_path)
    fit(log, tmp_path, resume=True)
    resumed = jobs.load_run(tmp_path)
    assert len(resumed.history) == len(unbroken.history) > 1
    assert resumed.parameters().as_json() == unbroken.parameters().as_json()


def test_the_reference_finds_the_same(monkeypatch):
    log = simulated(10, 30)
    fused = fit(log, settings={"decay": 2}).parameters()
    monkeypatch.setenv("TPPKERNELS_BACKEND", "reference")
    plain = fit(log, settings={"decay": 2}).parameters()
    pd.testing.assert_frame_equal(plain.by_pair(), fused.by_pair(), atol=1e-4)


def test_the_command_and_the_page_show_names_as_text(cli, tmp_path, monkeypatch):
    simulated(20, 30).to_csv(tmp_path / "log.csv", index=False)
    command = ("fit", tmp_path / "log.csv", "--model", "hawkes", "--out", tmp_path / "run")
    printed = cli(*command, "--time-unit", "days")
    assert "per day" in printed and r"click\x1b[2J" in printed and "\x1b" not in printed
    shown = cli(*command, "--resume", "--json")["parameters"]
    run = jobs.load_run(tmp_path / "run")
    assert shown == json.loads(json.dumps(run.parameters().as_json()))
    strongest = shown["excitation"][0]
    assert (
        strongest["value"]
        == run.parameters().excitation.loc[strongest["source"], strongest["type"]]
    )
    monkeypatch.setattr("python_models.reporting.sections.draw", lambda *_: {})
    page = run.report().read_text()
    assert "The branching ratio is" in page and "view&lt;b&gt;" in page and "view<b>" not in page


def test_other_runs():
    old = jobs.load_run(FIXTURES / "format-1/hawkes").parameters()
    assert old.base.notna().all() and old.base_error.isna().all()
    assert "fit it again" in old.notes[0]
    with pytest.raises(jobs.InputError, match="only `model='hawkes'` has parameters"):
        jobs.load_run(FIXTURES / "format-1/rmtpp").parameters()
