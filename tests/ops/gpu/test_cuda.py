"""The CUDA kernels against the CPU's: on a GPU if there is one, and else on a simulated grid."""

import pytest
import torch

import tppkernels as tk
from tests.helpers import GPU, assert_near, event_times, random_pairs, skip_unless_required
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


@pytest.mark.parametrize(
    "options", [{"move_cost": 0.5}, {"all_pairs": True}, {"return_alignment": True}]
)
@pytest.mark.parametrize(
    "sizes", [(23, 17), (20, 20), (1, 21), (32, 32), (33, 5), (5, 33)], ids=str
)
def test_otd(sizes, options):
    sides, lengths = random_pairs(45, sizes=sizes)
    expected = tk.otd(*sides, [0, 0.5, 4], **lengths, **options)
    moved = {name: x.to(GPU) for name, x in lengths.items()}
    found = tk.otd(*(x.to(GPU) for x in sides), [0, 0.5, 4], backend="cuda", **moved, **options)
    for actual, wanted in zip(found, expected, strict=True):
        assert_near(actual, wanted.double(), 1e-12)


@pytest.mark.parametrize("events", [2, 40])
@pytest.mark.parametrize("side", "ab")
@pytest.mark.parametrize(
    ("name", "value"),
    [("times", -1), ("times", torch.nan), ("times", torch.inf), ("types", -1), ("lengths", 41)],
)
def test_bad_input_is_caught_in_the_kernel(name, value, side, events):
    good = {
        "times": torch.arange(float(events))[None],
        "types": torch.zeros(1, events, dtype=torch.int64),
        "lengths": torch.tensor([events]),
    }
    arguments = {f"{key}_{of}": x.clone() for key, x in good.items() for of in "ab"}
    arguments[f"{name}_{side}"].view(-1)[-1] = value
    with pytest.raises(ValueError, match=f"{name}_{side}"):
        tk.otd(**{key: x.to(GPU) for key, x in arguments.items()}, costs=1, backend="cuda")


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


def random_samples(groups, samples, events, types, ties=False):
    times = event_times(groups, samples, events)
    return {
        "times": times.round() if ties else times,
        "types": 7 * torch.randint(types, times.shape),
        "lengths": torch.randint(events // 2, events + 1, (groups, samples)),
        "weights": torch.ones(groups, samples) if ties else torch.rand(groups, samples),
    }


def assert_same_consensus(samples, **options):
    expected = tk.consensus(**samples, **options, backend="cpu")
    moved = {name: x.to(GPU) for name, x in samples.items()}
    found = tk.consensus(**moved, **options, backend="cuda")
    torch.testing.assert_close([x.cpu() for x in found], list(expected), rtol=0, atol=0)


@pytest.mark.parametrize("num_events", [None, 0, 3, 30])
@pytest.mark.parametrize("cost", [0.002, 0.8, 50])
@pytest.mark.parametrize(
    "sizes",
    [
        (9, 1, 5, 2),
        (20, 11, 12, 3),
        (3, 131, 20, 10),
        (2, 20, 64, 1),
        (2, 30, 9, 500),
        (2, 3, 0, 1),
    ],
    ids=str,
)
@pytest.mark.parametrize("ties", [False, True])
def test_consensus(sizes, cost, num_events, ties):
    assert_same_consensus(random_samples(*sizes, ties), cost=cost, num_events=num_events)


def test_more_groups_than_teams():
    assert_same_consensus(random_samples(2500, 40, 3, 2))


@pytest.mark.parametrize(
    ("sizes", "largest_type"), [((1, 2, 65, 2), 7), ((1, 3000, 3, 2), 7), ((1, 2, 3, 1), 2**53 + 1)]
)
def test_a_consensus_past_the_kernels_limits_is_left_to_the_cpu(sizes, largest_type, monkeypatch):
    samples = random_samples(*sizes)
    samples["types"][0, :, 0] = largest_type
    expected = tk.consensus(**samples, num_events=3)
    moved = {name: x.to(GPU) for name, x in samples.items()}
    monkeypatch.setenv("TPPKERNELS_BACKEND", "cuda")
    torch.testing.assert_close(
        [x.cpu() for x in tk.consensus(**moved, num_events=3)], list(expected)
    )
    with pytest.raises(RuntimeError, match=r"cannot run consensus .*it takes"):
        tk.consensus(**moved, backend="cuda")


def test_a_misspelt_back_end_is_refused_for_a_consensus_too(monkeypatch):
    samples = {name: x.to(GPU) for name, x in random_samples(1, 2, 3, 1).items()}
    monkeypatch.setenv("TPPKERNELS_BACKEND", "cdua")
    with pytest.raises(ValueError, match="TPPKERNELS_BACKEND must be one of"):
        tk.consensus(**samples)
