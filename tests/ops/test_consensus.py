import math

import pytest
import torch

import tppkernels as tk
from tests.helpers import assert_near, event_times, golden_groups
from tppkernels.ops.runtime import native

BOTH = pytest.mark.parametrize("backend", ["cpu", "reference"])


def risks(answer, times, types, lengths, cost):
    repeated = [x.repeat_interleave(times.shape[1], 0) for x in answer]
    options = {"lengths_a": repeated[2], "lengths_b": lengths.flatten()}
    return tk.otd(*repeated[:2], times.flatten(0, 1), types.flatten(0, 1), cost, **options).view(
        lengths.shape
    )


def test_no_riskier_than_the_published_decoder(shared, isa):
    times, types, lengths, cost, published = golden_groups(shared)
    answer = tk.consensus(times, types, lengths=lengths, cost=cost)
    assert risks(answer, times, types, lengths, cost).mean() <= published.mean()


@pytest.mark.parametrize("num_events", [None, 3, 14])
def test_matches_the_reference(isa, num_events):
    times, types = event_times(4, 11, 12), torch.randint(3, (4, 11, 12))
    lengths = torch.randint(6, 13, (4, 11))
    times[torch.arange(12) >= lengths[..., None]] = math.nan
    options = {
        "lengths": lengths,
        "weights": torch.rand(4, 11),
        "num_events": num_events,
        "cost": 0.8,
    }
    found, expected = (
        tk.consensus(times, types, backend=b, **options) for b in ("cpu", "reference")
    )
    assert all(map(torch.equal, found, expected))
    assert num_events is None or found[2].tolist() == [num_events] * 4


@pytest.mark.parametrize(
    ("samples", "events", "cost"),
    [(13, 40, 0.8), (40, 30, 0.002)],
    ids=["short and long tables", "many unmatched events"],
)
def test_matches_the_reference_on_long_samples_of_one_type(samples, events, cost, monkeypatch):
    times = event_times(1, samples, events)
    times[:, ::3] = times[:, ::3].round()  # so that edits tie
    types = torch.zeros_like(times, dtype=torch.int64)
    options = {"lengths": torch.randint(events - 12, events + 1, (1, samples)), "cost": cost}
    options["num_events"] = 4 if cost < 0.1 else events
    expected = tk.consensus(times, types, backend="reference", **options)
    for isa in native.runnable_isas():
        monkeypatch.setenv("TPPKERNELS_ISA", isa)
        assert all(map(torch.equal, tk.consensus(times, types, **options), expected)), isa


def test_beats_its_samples_whatever_the_origin():
    times = event_times(6, 8, 30)
    types = torch.randint(2, (6, 8, 30))
    lengths = torch.full((6, 8), 30)
    risk = risks(tk.consensus(times, types), times, types, lengths, 1.5).mean(1)
    for s in range(8):
        assert (
            risk
            <= risks((times[:, s], types[:, s], lengths[:, s]), times, types, lengths, 1.5).mean(1)
        ).all()
    late = times + 1.7e9
    assert_near(risks(tk.consensus(late, types), late, types, lengths, 1.5).mean(1), risk, 0.02)


@BOTH
def test_medians_weights_and_empty_samples(backend):
    times = torch.tensor([[[1.0, 5], [1.2, 9], [2, 20]]])
    types = torch.tensor([[[0, 1], [0, 2], [0, 3]]])

    def decode(**options):
        return [x[0].tolist() for x in tk.consensus(times, types, backend=backend, **options)]

    assert decode() == [[pytest.approx(1.2)], [0], 1]
    assert decode(weights=torch.tensor([[1, 1, 9]])) == [[2, 20], [0, 3], 2]
    assert decode(lengths=torch.zeros(1, 3, dtype=torch.int64), num_events=2) == [[0, 0], [0, 0], 0]
    assert decode(num_events=9)[2] == 9
    assert decode(num_events=0)[2] == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": torch.zeros(1, 2)}, "sum of weights"),
        ({"weights": torch.tensor([[1, math.nan]])}, "weights"),
        ({"lengths": torch.tensor([[1, 4]])}, "lengths"),
        ({"cost": 0}, "cost"),
        ({"num_events": -1}, "num_events"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        tk.consensus(torch.ones(1, 2, 3), torch.zeros(1, 2, 3, dtype=torch.int64), **options)
