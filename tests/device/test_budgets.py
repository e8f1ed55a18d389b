"""How often the host may wait for the device."""

import pytest

from python_models.registry import MODELS
from tests.device import cases, counts
from tests.layers.cases import LAYERS
from tppkernels.ops.runtime import deferred

# Its decoder's cross-attention checks the queries, and reads their reach.
STEP_WAITS_PAST_THE_BUDGET = {"gsm-transformer": 5}


def test_building_a_timeline_waits_once():
    assert counts.of_timeline().waits == 1


@pytest.mark.parametrize("name", LAYERS)
def test_a_layer_does_not_wait(name):
    found = counts.of_layer(name)
    assert found.waits == counts.LAYER_WAITS, found


@pytest.mark.parametrize("model", MODELS)
def test_a_training_step(model):
    found = counts.of_training_step(cases.plain(model))
    assert found.waits <= STEP_WAITS_PAST_THE_BUDGET.get(model, counts.TRAINING_STEP_WAITS), found


def test_a_training_step_with_covariates(tmp_path):
    found = counts.of_training_step(cases.with_covariates(tmp_path))
    assert found.waits <= counts.TRAINING_STEP_WAITS, found


def test_a_training_step_in_passes_with_every_part_of_the_default_model():
    found = counts.of_training_step(cases.dated(), in_passes=True)
    assert found.waits <= counts.TRAINING_STEP_WAITS, found


def test_a_training_step_settles_the_deferred_checks():
    counts.of_training_step(cases.plain())
    assert not deferred._pending


def test_validation_waits_for_each_timeline_and_for_the_sum():
    found = counts.of_validation(cases.plain())
    assert found.waits == 2, found
