"""The likelihood of a Hawkes process, against its formula over all pairs of events."""

import math

import pytest
import torch

import tppkernels as tk
from tests.helpers import assert_near, fill_padding
from tppkernels.ops.hawkes_likelihood import cpu, reference
from tppkernels.ops.hawkes_likelihood.process import Process
from tppkernels.ops.hawkes_likelihood.steps import lay_out


def parameters(known):
    """Decays range from far slower than a sequence to far faster than a gap. Some pairs are 0."""
    base = torch.rand(known).double() + 0.1
    branching = torch.rand(known, known).double() / known * (torch.rand(known, known) < 0.7)
    decay = torch.logspace(-4, 3, known).double()[torch.randperm(known)]
    return [x.requires_grad_() for x in (base, branching, decay)]


def tied_times(*shape):
    return (torch.rand(shape).double() * (torch.rand(shape) < 0.7)).cumsum(-1)


def over_pairs(times, types, base, branching, decay, start, end):
    lags = (times[:, None] - times)[..., None]
    kernels = branching[types] * decay * torch.exp(-decay * lags.clamp(min=0)) * (lags > 0)
    rates = (base + kernels.sum(1)).gather(1, types[:, None])
    spent = branching[types] * -torch.expm1(-decay * (end - times)[:, None])
    return rates.log().sum() - base.sum() * (end - start) - spent.sum()


@pytest.mark.parametrize("backend", ["cpu", "reference"])
def test_it_is_the_formula(backend):
    lengths = torch.tensor([0, 1, 300, 2, 17])
    times = 1.7e9 + tied_times(5, 300)
    types = torch.randint(3, (5, 300))
    ends = times[:, -1] + torch.rand(5)
    process = parameters(3)
    expected = sum(
        over_pairs(times[row, :n], types[row, :n], *process, 1.7e9, ends[row])
        for row, n in enumerate(lengths)
    )
    padded = (fill_padding(times, lengths, 1, math.nan), fill_padding(types, lengths, 1, 99))
    found = tk.hawkes_likelihood(
        *padded, *process, lengths=lengths, start=1.7e9, end=ends, backend=backend
    )
    assert_near(found, expected, 1e-12)
    gradients = (torch.autograd.grad(-2 * x, process) for x in (found, expected))
    for actual, wanted in zip(*gradients, strict=True):
        assert_near(actual, wanted, 1e-10)


@pytest.mark.parametrize("slowness", [1e3, 1e9, 1e17, 1e40])
def test_a_kernel_that_hardly_fades(slowness, isa):
    times = torch.arange(1.0, 51).double()
    types = torch.zeros(50).long()
    process = [
        torch.tensor(x, dtype=torch.float64, requires_grad=True)
        for x in ([0.5], [[0.1 * slowness]], [1 / slowness])
    ]
    found = tk.hawkes_likelihood(times[None], types[None], *process, start=0, end=50)
    expected = over_pairs(times, types, *process, 0, 50)
    assert_near(found, expected, 1e-12)
    gradients = (torch.autograd.grad(x, process) for x in (found, expected))
    for actual, wanted in zip(*gradients, strict=True):
        assert_near(actual / wanted, torch.ones_like(wanted), 1e-10)


@pytest.mark.parametrize("can_end", [False, True])
@pytest.mark.parametrize(
    ("known", "lengths"),
    [(1, [1]), (1, [14_000]), (5, [255, 1, 256, 257, 9000]), (9, [3, 1, 2] * 1000), (261, [600])],
    ids=["one-event", "one-type", "ragged", "short", "many-types"],
)
def test_the_kernel_is_the_reference(known, lengths, can_end, isa, threads):
    threads(3)
    lengths = torch.tensor(lengths)
    count = int(lengths.sum())
    times = tied_times(count)
    types = torch.randint(known + 1, (count,))
    ends = times[lengths.cumsum(0) - 1] + torch.rand(len(lengths))
    steps = lay_out(times, types, torch.rand(count) < 0.9, lengths, ends, known)
    ending = 3 * torch.randn(len(lengths) if can_end else 0).double()
    process = Process(*(x.detach() for x in parameters(known)), ending)
    found = cpu.likelihood(steps, process)
    expected = reference.likelihood(steps, process)
    torch.testing.assert_close(found, expected, rtol=1e-9, atol=1e-9)


def one_type(**changes):
    events = {"times": torch.tensor([[1.0, 2, 2]]), "types": torch.zeros(1, 3, dtype=torch.int32)}
    process = {"base": [0.5], "branching": [[0.8]], "decay": [1.0]}
    return events | {name: torch.tensor(x) for name, x in process.items()} | changes


@pytest.mark.parametrize("backend", ["cpu", "reference"])
def test_known_values(backend):
    def likelihood(**changes):
        return tk.hawkes_likelihood(**one_type(**changes), backend=backend).item()

    assert likelihood(end=3) == pytest.approx(-4.3569, abs=1e-4)
    assert likelihood() == likelihood(end=2)
    assert likelihood(base=torch.zeros(1)) == -math.inf
    assert likelihood(times=torch.zeros(2, 0), types=torch.zeros(2, 0).long(), end=3) == -3
    assert likelihood(times=torch.zeros(0, 3), types=torch.zeros(0, 3).long()) == 0


@pytest.mark.filterwarnings("ignore::tppkernels.BackendWarning")
def test_second_derivatives_come_from_the_reference():
    events = (tied_times(1, 6), torch.randint(2, (1, 6)))
    process = [(torch.rand(shape).double() + 0.5).requires_grad_() for shape in (2, (2, 2), 2)]
    assert torch.autograd.gradgradcheck(lambda *x: tk.hawkes_likelihood(*events, *x), process)


@pytest.mark.parametrize(
    "change",
    [
        {"times": torch.tensor([[2.0, 1, 3]])},
        {"times": torch.tensor([[1.0, 2, math.nan]])},
        {"types": torch.tensor([[0, 1, 0]])},
        {"lengths": torch.tensor([4])},
        {"base": torch.tensor([-1.0])},
        {"branching": torch.ones(1, 2)},
        {"branching": torch.tensor([[math.inf]])},
        {"decay": torch.zeros(1)},
        {"start": 1.5},
        {"end": 1.5},
        {"end": math.nan},
    ],
    ids=lambda change: next(iter(change)),
)
def test_bad_input_is_named(change):
    with pytest.raises(ValueError, match=f"^{next(iter(change))} must"):
        tk.hawkes_likelihood(**one_type(**change))
