"""How often the host may wait for the device."""

import pytest

import tppkernels as tk
from python_models.registry import MODELS
from tests.device import cases, counts
from tests.device.gpu import DEVICE, counting
from tests.helpers import assert_near
from tests.layers.cases import LAYERS, make_batch
from tppkernels.ops.runtime import deferred

STEP_WAITS_PAST_THE_BUDGET = {
    "gsm-transformer": 3,  # it builds one Timeline of the past, and one of the future
    "detpp": 4,  # its matching is on the host
    "hypro": 23,  # it starts a roll-out, whose first step checks its values
}


def test_building_a_timeline_waits_once():
    assert counts.of_timeline().waits == 1


@pytest.mark.parametrize("name", LAYERS)
def test_a_layer_does_not_wait(name):
    found = counts.of_layer(name)
    assert found.waits == counts.LAYER_WAITS, found


def test_a_step_with_a_cache_waits_for_its_keys_and_for_their_reach():
    assert counts.of_cached_step().waits == 2


def test_cross_attention_on_two_timelines_does_not_wait():
    layer = tk.GSMAttention(8, 2).to(DEVICE)
    x, times, _, lengths = (part.to(DEVICE) for part in make_batch())
    expected = layer(x, times + 1, lengths, memory=x, memory_times=times, memory_lengths=lengths)
    queries = tk.Timeline(times + 1, lengths=lengths)
    keys = tk.Timeline(times, lengths=lengths)
    with counting() as found:
        out = layer(x, queries, memory=x, memory_times=keys)
        out.sum().backward()
    assert found.waits == 0, found
    assert_near(out, expected, 1e-5)

    layer(x, tk.Timeline(times + 1e40, lengths=lengths), memory=x, memory_times=keys)
    with pytest.raises(ValueError, match="the times of an earlier cross-attention span 1e"):
        tk.Timeline(times, lengths=lengths)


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
