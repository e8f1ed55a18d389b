"""Models that users register."""

import warnings

import pytest
import torch

import python_models as jobs
from python_models.events.base import EventSettings, IntensityModel
from python_models.events.laws.families import ExpLinearLaw
from python_models.registry import MODELS


class Counting(IntensityModel):
    """Its rates grow with the number of events so far."""

    Settings = EventSettings

    def __init__(self, settings, statistics):
        super().__init__(settings, statistics)
        self.base = torch.nn.Parameter(torch.zeros(statistics.num_types))

    def count(self, scope, ones):
        return scope.fold(self, lambda state, x, gap: state + x, 1, ones)

    def law(self, scope):
        ones = torch.ones(*scope.types.shape, 1)
        base = self.base + self.count(scope, ones).log()
        return ExpLinearLaw(base, torch.zeros_like(base))


class CountingWithoutScope(Counting):
    def count(self, scope, ones):
        return ones.cumsum(1)


@pytest.mark.parametrize(("model", "is_wrong"), [(Counting, False), (CountingWithoutScope, True)])
def test_a_look_back_without_the_scope_is_noticed(model, is_wrong, monkeypatch):
    monkeypatch.setitem(MODELS, "counting", model)
    run = jobs.fit(jobs.simulate(sequences=20, events=6), model="counting", epochs=1)
    with warnings.catch_warnings(record=True, action="always") as notes:
        run.forecast(events=2, samples=2)
    assert any("must go through the scope" in str(note.message) for note in notes) == is_wrong


def test_a_run_of_an_unregistered_model_says_how_to_open_it(monkeypatch, tmp_path):
    with monkeypatch.context() as patch:
        patch.setitem(MODELS, "counting", Counting)
        jobs.fit(jobs.simulate(sequences=20, events=6), tmp_path, model="counting", epochs=1)
    with pytest.raises(jobs.InputError, match=r"models\.register"):
        jobs.load_run(tmp_path)
