from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import python_models as jobs
from python_models.data.events.load import load_events
from python_models.events.metp.lags import LagExpert, geometric_prior, symmetric_kl
from python_models.jobs.keywords import read_options
from python_models.jobs.reader import RunReader
from tests.helpers import assert_near

PERIOD, LAG, STEPS = 12, 5, 6000
SMALL = {"d_model": 8, "d_covariate": 8, "strides": [1, 2, 4], "epochs": 8, "learning_rate": 0.02}


def planted(folder, shuffle=False):
    """An event at n + 1 is likely if the covariate was high at n - LAG."""
    rng, clock = np.random.default_rng(0), np.arange(STEPS)
    x = 0.7 * np.sin(2 * np.pi * clock / PERIOD) + rng.normal(size=STEPS)
    happened = rng.random(STEPS) < 1 / (1 + np.exp(4 - 3 * np.roll(x, LAG + 1)))
    pd.DataFrame({"time": clock, "x": rng.permutation(x) if shuffle else x, "flat": 3}).to_csv(
        folder / "x.csv", index=False
    )
    return pd.DataFrame({"time": np.union1d(0, clock[happened])}), {
        "covariates": folder / "x.csv",
        "model": "metp",
    }


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("metp")
    events, options = planted(folder)
    return jobs.fit(events, folder, settings=SMALL, **options), events


def test_recovers_period_and_lag_and_beats_a_shuffled_covariate(fitted, tmp_path):
    run, events = fitted
    assert (run.model.statistics.step, run.model.statistics.period) == (1, PERIOD)
    assert (
        run.model.lag_weights(RunReader.of(run).read(events).splits["test"].last(99).batch())[
            1
        ].argmax()
        == LAG
    )
    _, options = planted(tmp_path, shuffle=True)
    blind = jobs.fit(events, tmp_path, settings=SMALL | {"period": PERIOD}, **options)
    own, shuffled = (jobs.evaluate(x, data=events)["log_likelihood"] for x in (run, blind))
    assert own > shuffled + 0.3


@torch.no_grad()
def test_future_covariates_change_nothing_earlier(fitted):
    run, events = fitted
    batch = RunReader.of(run).read(events).sequences.last(30).batch()
    outside, now = batch.covariates, batch.times[0, 20].item()
    changed = replace(outside, values=[outside.values[0] + 5 * (outside.times[0] >= now)[:, None]])
    before, after = (run.model.predict(replace(batch, covariates=x)) for x in (outside, changed))
    assert_near(after.log_likelihood[0, :20], before.log_likelihood[0, :20], 1e-6)
    assert_near(after.mean_gap[0, :20], before.mean_gap[0, :20], 1e-6)
    assert not torch.allclose(after.log_likelihood[0, 22:], before.log_likelihood[0, 22:])


def test_a_forecast_follows_future_covariates(fitted, tmp_path):
    run, events = fitted
    past, counts = events[events["time"] < 500], []
    for level in (-3, 3):
        pd.DataFrame(
            {"time": range(600), "x": np.where(np.arange(600) < 480, 0, level), "flat": 3}
        ).to_csv(tmp_path / "x.csv", index=False)
        counts.append(
            len(
                jobs.forecast(
                    run, past, until=560, raw=True, samples=8, covariates=tmp_path / "x.csv"
                )
            )
        )
    assert counts[1] > 10 * counts[0]
    assert {"Period and lags", "Intensity over the covariates"} <= set(jobs.plots(run, data=events))


def test_the_first_stage_leaves_the_intensity_alone(fitted):
    run, events = fitted
    model = jobs.load_run(run.path).model.train()
    assert not model.begin_epoch(0)
    model.loss(RunReader.of(run).read(events).sequences.last(30).batch()).backward()
    assert {name.split(".")[0] for name, p in model.named_parameters() if p.grad is not None} == {
        "experts"
    }
    assert model.begin_epoch(1) and all(p.requires_grad for p in model.parameters())


@pytest.mark.parametrize(
    "off",
    ["use_covariates", "lag_attention", "mixture_of_experts", "event_encoding", "elapsed_term"],
)
def test_each_part_can_be_switched_off(off, tmp_path):
    events, options = planted(tmp_path)
    run = jobs.fit(events[:60], tmp_path, settings=SMALL | {off: False, "epochs": 1}, **options)
    assert np.isfinite(run.history[0]["valid_loss"])


def test_blocks_equal_a_loop_over_steps():
    expert = LagExpert(1, 4, 9, 3, 2, True)
    weights = torch.rand(2, 37, 5)
    u = torch.randn(2, 45, 4)
    q = torch.randn(2, 37, 4)
    lagged = torch.stack([u[:, 8 - 2 * j : 45 - 2 * j] for j in range(5)], 2)
    assert_near(expert._mix(weights, u), (weights[..., None] * lagged).sum(2), 1e-5)
    assert_near(expert._scores(q, u), (q[:, :, None] * lagged).sum(3), 1e-5)
    prior = geometric_prior(torch.tensor(0.5), 3)
    assert_near(prior, torch.tensor([4, 2, 1]) / 7, 1e-6)
    assert symmetric_kl(prior, prior.flip(0)).item() == pytest.approx(6 / 7 * np.log(4), rel=1e-5)


def test_covariates_on_their_own_clock(tmp_path):
    events = pd.DataFrame({"id": ["a", "a", "b", "b"], "time": [1.0, 4, 2, 3]})

    def read(text, log=events):
        (tmp_path / "x.csv").write_text(text)
        options = read_options({"covariates": tmp_path / "x.csv"})
        return load_events(log, options).sequences.covariates

    outside = read("id,time,x\nb,0,5\na,3,\na,0.5,1\na,9,2\nb,7,6\n")
    assert outside.at(0, np.array([0, 0.5, 8, 9]))[:, 0] == pytest.approx(
        [np.nan, 1, 1, 2], nan_ok=True
    )
    assert outside.at(1, np.array([6.0])) == 5
    with pytest.raises(jobs.InputError, match="does not cover"):
        read("time,x\n100,1\n200,2\n")
    with pytest.raises(jobs.InputError, match="no rows for sequence 'b'"):
        read("id,time,x\na,0,1\na,9,2\n")
    days = read("ds,holiday\n1970-01-03,x\n", pd.DataFrame({"time": ["1970-01-01", "1970-01-09"]}))
    assert days.at(0, np.array([1.9, 2, 2.9, 3]) * 86400)[:, 0].tolist() == [0, 1, 1, 0]
