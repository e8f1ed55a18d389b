"""How often the host may wait for the device, and what it may launch and compile."""

import pytest
import torch

import tppkernels as tk
from python_models.registry import MODELS
from tests.device import cases, counts
from tests.device.compilations import counting_compilations
from tests.device.gpu import DEVICE, IS_REAL, counting
from tests.helpers import assert_near
from tests.layers.cases import LAYERS, make_batch
from tests.models.cases import skip_without_network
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


@pytest.mark.skipif(IS_REAL, reason="only the simulated device counts launches")
@pytest.mark.parametrize("name", ["hawkes", "softmax", "silu"])
def test_a_layers_launches(name):
    on_new = counts.of_layer(name)
    on_used = counts.of_layer(name, is_timeline_new=False)
    of_grouped_heads = 2 if name == "softmax" else 0  # which sum the gradients of k and of v
    assert on_new.launches - of_grouped_heads <= counts.LAYER_LAUNCHES, on_new
    assert on_used.launches == on_new.launches - 1


@pytest.mark.skipif(IS_REAL, reason="only the simulated device counts launches")
def test_a_gsm_layers_launches():
    """It is past the budget, as its networks and its time scale are plain PyTorch."""
    found = counts.of_layer("gsm")
    assert found.launches <= 92, found


@pytest.mark.skipif(IS_REAL, reason="only the simulated device counts launches")
def test_a_long_call_measures_its_table_in_each_pass():
    assert counts.of_long_layer(512).launches == counts.of_long_layer(511).launches + 2


def test_the_kernels_that_a_first_job_compiles():
    found = counts.of_first_job()
    assert {"lay_out", "fit_table", "fit_table_backward", "forward", "decode"} < set(found)
    assert found.total() <= counts.FIRST_JOB_KERNELS, found


def test_no_size_or_option_compiles_the_table_or_the_layout_anew():
    """Triton would for an integer that is 1, or that 16 divides."""
    with counting_compilations() as found:
        for size in (1, 3, 16):
            phi = tk.LagKernel(size, size, width=size, log_lag=size != 3).to(DEVICE)
            table = tk.tabulate(
                phi, size - 0.95, signed=size == 3, pieces_per_octave=4, tolerance=1
            )
            table.coefficients.sum().backward()
            q = torch.ones(1, size, size, 16, device=DEVICE)
            times = torch.zeros(1, size, device=DEVICE)
            ends = torch.tensor([0, size], device=DEVICE)
            for layout in ({}, {"lengths": ends[1:], "max_lag": size}, {"offsets": ends}):
                tk.lag_bias_attention(q, q, q, times, times.long(), table, window=size, **layout)
    assert [found[name] for name in ("fit_table", "fit_table_backward", "lay_out")] == [1, 1, 1]


def test_a_step_with_a_cache_waits_for_its_keys_and_for_their_reach():
    assert counts.of_cached_step().waits == 2


def test_cross_attention_on_two_timelines_does_not_wait():
    layer = tk.GSMAttention(8, 2).to(DEVICE)
    x, times, _, lengths = (part.to(DEVICE) for part in make_batch())
    expected = layer(x, times + 1, lengths, memory=x, memory_times=times, memory_lengths=lengths)
    for _ in range(2):  # the first use of each kernel is checked, which waits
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
    skip_without_network(model)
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
