import numpy as np
import pandas as pd
import pytest
import torch

import python_models as jobs
from python_models.data.series import tasks
from python_models.registry import MODELS, model_class
from python_models.series.base import SeriesModel

SERIES_MODELS = [name for name in MODELS if issubclass(model_class(name), SeriesModel)]
QUICK = {"epochs": 1, "epoch_windows": 64, "least_steps": 2, "d_model": 8}
VARIANTS = [
    ("hawkes-series", {}),
    ("hawkes-series", {"channels": "mixed", "patch": 1}),
    ("gsm-transformer", {"clock": "series", "mode": "bias"}),
]
VARIANTS += [
    ("gsm-transformer", {"time_encoding": name}) for name in ("gsm", "none", "sinusoidal", "mercer")
]
EVERY_FORM = VARIANTS + [(name, {}) for name in SERIES_MODELS if name not in dict(VARIANTS)]


def no_dropout(model):
    return {"dropout": 0} if "dropout" in model_class(model).Settings.model_fields else {}


def waves(rows=300):
    clock = pd.date_range("2020-01-01", periods=rows, freq="h")
    return pd.DataFrame(
        {"date": clock, "a": 100 + np.sin(np.arange(rows) / 3), "b": np.cos(np.arange(rows) / 5)}
    )


@pytest.mark.parametrize(("model", "settings"), VARIANTS)
def test_fit_score_and_forecast(model, settings, tmp_path):
    frame = waves()
    frame.loc[[20, 280], "a"] = np.nan
    run = jobs.fit(frame, tmp_path, model=model, settings=QUICK | settings, lookback=24, horizon=4)
    scores = jobs.evaluate(run, data=frame)
    assert scores["values"] == 57 * 4 * 2 - 4  # the missing test value is in four windows
    assert scores["mse"] < scores["baselines"]["last_value"]["mse"] / 5
    assert run.model.statistics.mean[0] == pytest.approx(frame["a"][:210].mean())
    forecast, truth = jobs.forecast(run, waves()), waves(304)[300:]
    assert list(forecast["date"]) == list(truth["date"])
    assert forecast["a"].to_numpy() == pytest.approx(truth["a"], abs=0.25)
    assert "Forecast against truth" in jobs.plots(run, data=frame)


@pytest.mark.parametrize("model", SERIES_MODELS)
def test_the_network_alone_learns_on_irregular_times(model, tmp_path):
    times = np.random.default_rng(0).uniform(0.5, 1.5, 900).cumsum()
    frame = pd.DataFrame({"time": times, "x": np.sin(times / 2)})
    settings = {"linear_path": False, "learning_rate": 0.01, "epochs": 6} | no_dropout(model)
    scores = jobs.evaluate(
        jobs.fit(frame, tmp_path, model=model, settings=settings, lookback=16, horizon=3),
        data=frame,
    )
    assert scores["mse"] < scores["baselines"]["last_value"]["mse"] / 3


@pytest.mark.parametrize(("model", "settings"), EVERY_FORM)
def test_training_moves_every_weight(model, settings):
    """The linear path alone forecasts waves well, so no score on them shows a dead layer."""

    def weights(learning_rate):
        chosen = QUICK | settings | {"learning_rate": learning_rate, "weight_decay": 0}
        run = jobs.fit(noisy, model=model, settings=chosen, lookback=24, horizon=4)
        return dict(run.model.named_parameters())

    noisy = waves().assign(b=np.random.default_rng(0).normal(size=300))
    start, trained = weights(1e-30), weights(0.01)
    assert [name for name in start if torch.allclose(trained[name], start[name])] == []


@pytest.mark.parametrize("model", SERIES_MODELS)
def test_the_network_learns_what_the_linear_path_cannot(model):
    """In the logistic map, each value follows from the last, and is correlated with none."""
    values = [0.3]
    for _ in range(600):
        values.append(3.999 * values[-1] * (1 - values[-1]))
    frame = pd.DataFrame({"time": range(len(values)), "x": values})
    settings = {"learning_rate": 0.01, "epochs": 6} | no_dropout(model)
    scores = jobs.fit(frame, model=model, settings=settings, lookback=8, horizon=1).evaluate()
    assert scores["mse"] < scores["baselines"]["ridge"]["mse"] * 0.75


def test_the_errors_of_the_last_value_on_a_ramp():
    frame = pd.DataFrame({"time": range(200), "x": np.arange(200) / 2})
    run = jobs.fit(frame, model="hawkes-series", settings=QUICK, lookback=8, horizon=3)
    step = 1 / np.arange(140).std()  # in the training rows' standard deviations
    for horizon, mae, mse in ((None, 2, 14 / 3), (2, 1.5, 2.5)):
        trivial = run.evaluate(horizon=horizon)["baselines"]
        errors = [trivial["last_value"]["mae"] / step, trivial["last_value"]["mse"] / step**2]
        assert errors == pytest.approx([mae, mse], rel=1e-4)
        assert trivial["ridge"]["mae"] < 0.3 * step


@pytest.mark.parametrize("model", SERIES_MODELS)
def test_classification(model, tmp_path):
    frame = waves(700).assign(state=lambda x: np.where(x["b"] > 0, "up", "down"))
    run = jobs.fit(
        frame,
        tmp_path,
        model=model,
        settings={"epochs": 3, "learning_rate": 0.01},
        lookback=8,
        target="state",
    )
    scores = jobs.evaluate(run, data=frame)
    assert scores["accuracy"] > 0.85 > scores["baselines"]["majority"]["accuracy"]
    unchanged = (frame["state"] == frame["state"].shift())[-scores["windows"] :]
    assert scores["baselines"]["last_value"]["accuracy"] == pytest.approx(unchanged.mean())
    assert list(jobs.forecast(run, frame).columns) == ["date", "state", "p(down)", "p(up)"]
    assert "Confusion matrix" in jobs.plots(run, data=frame)


def test_synd_drifts_as_named():
    a, f = (tasks.synd(kind)["x"].to_numpy() for kind in "AF")
    peaks = [
        [np.abs(np.fft.rfft(part))[60:].argmax() for part in (x[:1000], x[-1000:])] for x in (a, f)
    ]
    assert abs(peaks[0][0] - peaks[0][1]) <= 1 < abs(peaks[1][0] - peaks[1][1])


def test_refusals(tmp_path):
    for options, message in [
        ({"lookback": 500}, "no window"),
        ({"target": "c"}, "no column 'c'"),
        ({"split": "200,200,200"}, "`split`"),
    ]:
        with pytest.raises(jobs.InputError, match=message):
            jobs.fit(waves(), tmp_path, model="hawkes-series", **options)
