"""The CUDA kernels against the CPU's: on a GPU if there is one, and else on a simulated grid."""

import pytest
import torch

import tppkernels as tk
from tests.helpers import GPU, assert_near, random_pairs, skip_unless_required
from tests.ops.thinning_cases import FAMILIES, assert_same_draws, build, draw
from tppkernels.ops.runtime import checks, deferred, native


@pytest.fixture(autouse=True)
def cuda_module(monkeypatch):
    if isinstance(reason := native.load("_cuda"), str):
        assert "no nvcc" in reason, reason
        skip_unless_required(reason)
    monkeypatch.setenv("TPPKERNELS_SIMULATE_CUDA", "1")


@pytest.mark.parametrize("start", [0, 0.4])
@pytest.mark.parametrize("types", [1, 5])
@pytest.mark.parametrize("name", FAMILIES)
def test_thinning(name, types, start):
    assert_same_draws(
        draw(build(name, types, GPU), 333, start=start, horizon=30.0, backend="cuda"),
        draw(build(name, types), 333, start=start, horizon=30.0),
    )


def test_more_draws_than_threads():
    assert_same_draws(
        draw(build("steps", device=GPU), 140_001, backend="cuda"), draw(build("steps"), 140_001)
    )


@pytest.mark.parametrize("options", [{}, {"all_pairs": True}, {"return_alignment": True}])
def test_otd(options):
    sides, lengths = random_pairs(45)
    expected = tk.otd(*sides, [0, 0.5, 4], **lengths, **options)
    moved = {name: x.to(GPU) for name, x in lengths.items()}
    found = tk.otd(*(x.to(GPU) for x in sides), [0, 0.5, 4], backend="cuda", **moved, **options)
    for actual, wanted in zip(found, expected, strict=True):
        assert_near(actual, wanted.double(), 1e-12)


def test_bad_input_is_caught_in_the_kernel():
    times = torch.tensor([[2.0, 1]], device=GPU)
    types = torch.zeros(1, 2, dtype=torch.int64, device=GPU)
    with pytest.raises(ValueError, match="times_a must not decrease"):
        tk.otd(times, types, times, types, 1, backend="cuda")


def test_a_failed_launch_raises():
    with pytest.raises(RuntimeError, match="CUDA: "):
        native.module("_cuda").thinning(9999, 0, 0, 0, family=0, batch=0, samples=0, types=1)


@pytest.mark.skipif(GPU != "cuda", reason="tests/ops/test_cuda_errors.py stands in for a GPU")
def test_a_failed_launch_is_not_held_against_the_next():
    test_a_failed_launch_raises()
    assert_same_draws(
        draw(build("steps", device=GPU), 99, backend="cuda"), draw(build("steps"), 99)
    )


def test_a_nan_rate_that_was_not_checked_raises_at_the_next_wait(monkeypatch):
    monkeypatch.setattr(checks, "is_trusted", lambda device: True)
    rates = torch.tensor([[[1, torch.nan]]], device=GPU)
    _, types = tk.thinning(tk.intensity.Steps(rates.new_zeros(1), rates), backend="cuda")
    assert types.item() == 0
    with pytest.raises(ValueError, match="became NaN"):
        deferred.read(rates.new_empty(0))
