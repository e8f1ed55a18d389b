"""The Triton kernel that lays out a Timeline, against the PyTorch that it stands in for."""

import pytest
import torch

import tppkernels as tk
from tests.helpers import GPU, event_times
from tppkernels.ops.runtime import backends
from tppkernels.ops.timeline import layout, layout_cpu, layout_triton
from tppkernels.ops.timeline.layout import Events, Mask

programs = pytest.importorskip("tppkernels.ops.triton_loops.programs")

EPOCH = 1.7e9
MASKS = [
    Mask(causal=True),
    Mask(causal=False),
    Mask(causal=True, window=1),
    Mask(causal=False, window=7, max_lag=4.0),
    Mask(causal=True, max_lag=0.0),
    Mask(causal=False, max_lag=30.5),
]


def timeline_of(length, lengths=None, offsets=None):
    times = EPOCH + event_times(1 if offsets else 3, length)
    counts = {"lengths": lengths, "offsets": offsets}
    given = {name: torch.tensor(values) for name, values in counts.items() if values is not None}
    return tk.Timeline(times, **given).to(GPU)


BATCHES = {
    "one event": {"length": 1},
    "a block": {"length": 128},
    "padded": {"length": 129, "lengths": [129, 0, 127]},
    "one packed": {"length": 5, "offsets": [0, 5]},
    "packed": {"length": 140, "offsets": [0, 0, 1, 9, 9, 9, 128, 131, 140, 140]},
}


@pytest.mark.parametrize("mask", MASKS, ids=str)
@pytest.mark.parametrize("batch", BATCHES)
def test_every_result_is_exactly_that_of_the_reference(batch, mask):
    events = timeline_of(**BATCHES[batch]).events
    found = layout_triton.lay_out(events, mask)
    for name, expected in layout.lay_out(events, mask)._asdict().items():
        assert torch.equal(getattr(found, name), expected), name


@pytest.mark.not_for_kit
def test_queries_count_from_the_first_key():
    keys = timeline_of(4).times
    queries = timeline_of(130).times
    split = layout_triton.split_times(Events(queries), keys)
    assert (split.double().sum(-1) - (queries - keys[:, :1])).abs().max() < 1e-12


def test_lengths_of_another_batch_reach_no_kernel():
    events = timeline_of(4).events._replace(lengths=torch.tensor([1, 2], device=GPU))
    with pytest.raises(ValueError, match=r"lengths must be torch.int64 \[3\]"):
        layout_triton.lay_out(events, Mask(causal=True))


@pytest.mark.not_for_kit
@pytest.mark.parametrize("name", layout.Layout._fields)
def test_a_wrong_kernel_gives_way_to_the_plain_path(name, monkeypatch):
    launch = programs.run

    def spoilt(kernel, *place, **arguments):
        launch(kernel, *place, **arguments)
        arguments[name][-1, -1] = 1

    monkeypatch.setattr(programs, "run", spoilt)
    monkeypatch.setattr(layout_cpu, "can_take", lambda events: False)
    monkeypatch.setattr(backends, "_first_failures", {})
    monkeypatch.setattr(backends, "_warned", set())
    timeline = timeline_of(4)
    with pytest.warns(tk.BackendWarning, match="timeline runs on the slow .* failed its first"):
        ranges, _ = timeline.ranges_for(Mask(causal=True))
    assert timeline.triton_layout() is None
    assert ranges[-1].tolist() == [[0, 1], [0, 2], [0, 3], [0, 4]]
