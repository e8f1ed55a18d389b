"""Thinning, OTD and consensus, beside their peers."""

import numpy as np
import pytest
import torch

import tppkernels as tk
from bench import loops
from bench.data import DATA, SHARED
from python_models.data.events.load import load_events
from python_models.data.options import ReadOptions
from python_models.evaluation.horizon import COSTS, hold_out
from tests.helpers import golden_groups


@pytest.mark.parametrize("who", ["ours", "numba", "easy-tpp"])
def test_thinning(measure, who, device):
    """softplus-linear, 10 types, 9,472 rows, one draw each."""
    from easy_tpp.model import EventSampler

    torch.manual_seed(0)
    base, slope = torch.randn(256, 37, 10) - 2, 0.3 * torch.randn(10)
    flat, gaps = (base.view(-1, 10), slope.expand(9472, -1)), torch.rand(256, 37)
    ours = [x.to(device) for x in flat]
    sampler = EventSampler(1, 500, 5, 5, 5, 5, "cpu")  # the settings of its examples

    def rates(_times, _gaps, _types, at, **_):
        return torch.nn.functional.softplus(base[:, :, None] + slope * at[..., None])

    call = {
        "ours": lambda: tk.thinning(tk.intensity.SoftplusLinear(*ours))[0].cpu(),
        "numba": lambda: loops.thinning(flat[0].numpy(), flat[1].numpy())[0],
        "easy-tpp": lambda: sampler.draw_next_time_one_step(
            gaps.cumsum(1), gaps, gaps.long(), gaps + 5, rates
        )[0],
    }[who]
    drawn = measure(f"Thinning, {device}", who, call, 5 if who == "easy-tpp" else 100, per=9472)
    assert float(drawn.mean()) == pytest.approx(
        float(tk.thinning(tk.intensity.SoftplusLinear(*flat), 9)[0].mean()), rel=0.06
    )


@pytest.mark.parametrize("who", ["ours", "numba"])
def test_otd(measure, who, device):
    """Pairs of Taxi's last 20 events, at 7 costs."""
    _, truth = hold_out(load_events(DATA / "events/taxi", ReadOptions()).sequences, 20)
    sides = [
        x[torch.randint(2000, (20_000,), generator=torch.Generator().manual_seed(seed))]
        for seed in (0, 1)
        for x in truth[:2]
    ]
    ours, theirs = [x.to(device) for x in sides], [x.numpy() for x in sides]
    call = {
        "ours": lambda: tk.otd(*ours, COSTS).cpu(),
        "numba": lambda: loops.otd(*theirs, np.array(COSTS), 10),
    }[who]
    assert np.allclose(measure(f"OTD, {device}", who, call, 15, per=20_000), tk.otd(*sides, COSTS))


@pytest.mark.parametrize("who", ["ours", "reference"])
def test_consensus(measure, who):
    """Groups of 7 samples of 20 events."""
    times, types, lengths, cost, _ = golden_groups(SHARED)
    options = {"lengths": lengths, "cost": cost, "backend": "cpu" if who == "ours" else who}
    found = measure(
        "Consensus",
        who,
        lambda: tk.consensus(times, types, **options),
        100 if who == "ours" else 5,
        per=len(times),
    )
    assert torch.equal(found[2], tk.consensus(times, types, lengths=lengths, cost=cost)[2])
