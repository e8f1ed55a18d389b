"""How a question reaches a model."""

import pandas as pd
import pytest
import torch

import python_models as jobs
from python_models.events.baselines.rmtpp import RMTPP
from python_models.events.scope import Whole
from python_models.forecasting import spans
from python_models.registry import MODELS

LOG = jobs.simulate(sequences=20, events=8)


def fitted(kind, monkeypatch):
    monkeypatch.setitem(MODELS, "mine", kind)
    return jobs.fit(LOG, model="mine", epochs=1, settings={"least_steps": 2})


def test_expect_encodes_each_history_once(monkeypatch):
    run = jobs.fit(LOG, model="rmtpp", epochs=1, settings={"least_steps": 2})
    encoded = []
    law = RMTPP.law

    def counting(self, scope):
        if isinstance(scope, Whole):
            encoded.append(len(scope.times))
        return law(self, scope)

    monkeypatch.setattr(RMTPP, "law", counting)
    run.expect(window=1, samples=4, max_events=1)
    assert sum(encoded) == 20


def test_closed_forms_do_not_depend_on_how_many_histories_fit_at_once(monkeypatch):
    run = jobs.fit(LOG, model="hawkes")
    whole = run.expect(window=2, samples=1)
    monkeypatch.setattr(spans, "HISTORY_EVENTS", 3 * 8)
    in_parts = run.expect(window=2, samples=1)
    columns = ["chance", "expected", "next_time"]
    pd.testing.assert_frame_equal(in_parts[columns], whole[columns], rtol=1e-5)
    assert whole["chance"].nunique() == 20


class OnlyOneEvent(RMTPP):
    def generate(self, batch, samples, steps, generator):
        for number, step in enumerate(super().generate(batch, samples, steps, generator)):
            yield step._replace(gaps=step.gaps + (torch.inf if number else 0))


def test_expect_draws_through_a_users_generate(monkeypatch):
    table = fitted(OnlyOneEvent, monkeypatch).expect(window=50, samples=8)
    assert table["high"].tolist() == [1] * 20
    assert table["expected"].to_numpy() == pytest.approx(table["chance"])


class AlwaysThree(RMTPP):
    def predict(self, batch):
        guess = super().predict(batch)
        return guess._replace(mean_gap=torch.full_like(guess.mean_gap, 3))


def test_evaluate_scores_a_users_predict(monkeypatch):
    gaps = LOG.groupby("id")["time"].diff().dropna()
    rmse = fitted(AlwaysThree, monkeypatch).evaluate(part="all")["rmse"]
    assert rmse == pytest.approx(((gaps - 3) ** 2).mean() ** 0.5)


class FlatCounts(RMTPP):
    def count_formula(self):
        return lambda window: (window.limit - window.start)[:, 0]


def test_a_count_formula_of_the_wrong_shape_is_named(monkeypatch):
    with pytest.raises(ValueError, match=r"count_formula must give \[20, 1\]"):
        fitted(FlatCounts, monkeypatch).expect(window=1, samples=1)
