"""Chains of small layers, on every instruction set, against the reference in float64."""

import pytest
import torch

from tests.helpers import assert_near
from tppkernels.ops.rowwise import cpu
from tppkernels.ops.rowwise.stages import (
    Add,
    Clamp,
    Drop,
    Gelu,
    Linear,
    LogSoftmax,
    Lookup,
    Norm,
    PiecewiseHazard,
    Residual,
    reference,
)


def leaf(*shape):
    return torch.randn(shape, requires_grad=True)


def draws(*shape):
    return torch.randint(256, shape, dtype=torch.uint8)


def feed_forward(rows, width, hidden):
    return [
        Norm(leaf(width), leaf(width), 1e-5),
        Linear(leaf(hidden, width), leaf(hidden)),
        Gelu(),
        Linear(leaf(width, hidden), leaf(width)),
        Drop(draws(*rows, width), 77),
        Add(leaf(*rows, width)),
    ]


def inside_out(rows, width, hidden):
    """Each kind of stage where `feed_forward` does not have it."""
    return [
        Add(leaf(*rows, width)),
        Drop(draws(*rows, width), 200),
        Linear(leaf(hidden, width), leaf(hidden)),
        Norm(leaf(hidden), leaf(hidden), 0.5),
        Gelu(),
    ]


def classifier(rows, width, hidden):
    return [
        Lookup(leaf(3, width), torch.randint(3, rows), frozen=2),
        Linear(leaf(hidden, width), None),
        Lookup(leaf(500, hidden), torch.randint(500, rows)),
        LogSoftmax(),
    ]


def steps_head(rows, width, hidden):
    """Some pieces are empty, and some gaps lie on a knot or past the last."""
    knots = torch.randint(3, (hidden,)).cumsum(0) / 4
    knots -= knots[0].item()
    gaps = torch.randint(4 * hidden, rows) / 12
    return [Linear(leaf(hidden, width), leaf(hidden)), Clamp(-2, 1.5), PiecewiseHazard(knots, gaps)]


def clamped_norm(rows, width, hidden):
    """A clamp that leaves out 0 must not fill the padding, which a norm sums."""
    return [Clamp(0.25, 3), Norm(leaf(width), leaf(width), 0.5)]


def branching(rows, width, hidden):
    inner = Residual([Norm(leaf(width), leaf(width), 0.5), Gelu()])
    return [Residual([*feed_forward(rows, width, hidden), inner]), Gelu(), Residual([Gelu()])]


def in_float64(stage):
    if isinstance(stage, Residual):
        return Residual([in_float64(x) for x in stage.branch])

    def widened(x):
        return x.double() if torch.is_tensor(x) and x.is_floating_point() else x

    return type(stage)(*map(widened, stage))


def leaves_of(stages):
    if isinstance(stages, list | tuple):
        return [leaf for part in stages for leaf in leaves_of(part)]
    return [stages] if getattr(stages, "requires_grad", False) else []


def assert_matches_reference(x, stages):
    leaves = [x, *leaves_of(stages)]
    out = cpu.run(x, stages)
    expected = reference(x.double(), [in_float64(stage) for stage in stages])
    assert_near(out, expected, 1e-5)
    probe = torch.randn_like(out)
    grads = torch.autograd.grad(out, leaves, probe)
    for grad, wanted in zip(grads, torch.autograd.grad(expected, leaves, probe), strict=True):
        assert_near(grad, wanted, 2e-5)


@pytest.mark.parametrize(
    "make", [feed_forward, inside_out, classifier, steps_head, clamped_norm, branching]
)
@pytest.mark.parametrize(
    ("rows", "width", "hidden"),
    [((), 3, 5), ((47,), 32, 64), ((7, 7), 17, 3), ((3, 5, 41), 16, 70)],
)
def test_a_chain_and_its_gradients(isa, threads, make, rows, width, hidden):
    threads(3)
    assert_matches_reference(leaf(*rows, width), make(rows, width, hidden))


def test_each_stage_alone(isa):
    for stage in (
        x for make in (feed_forward, classifier, steps_head) for x in make((50,), 20, 20)
    ):
        assert_matches_reference(leaf(20, 50).T, [stage])


def test_a_row_with_nan_leaves_the_others_alone(isa):
    x = torch.randn(100, 5)
    stages = feed_forward((100,), 5, 9)
    clean = cpu.run(x, stages)
    x[3, 2] = torch.nan
    out = cpu.run(x, stages)
    assert out[3].isnan().all()
    assert torch.equal(out[4:], clean[4:])


def test_nan_passes_through_a_clamp_to_the_integral(isa):
    x = torch.tensor([[0, torch.nan], [0, 9]])
    out = cpu.run(
        x, [Clamp(-1, 0), PiecewiseHazard(torch.tensor([0, 1.0]), torch.tensor([3, 3.0]))]
    )
    assert out[0].isnan().all()
    assert_near(out[1], torch.tensor([0, 3.0]), 1e-6)


@pytest.mark.filterwarnings("ignore::tppkernels.BackendWarning")
def test_second_derivatives():
    x = leaf(6, 4)
    stages = branching((6,), 4, 5) + classifier((6,), 4, 5) + steps_head((6,), 5, 3)

    def curvature(run):
        (slope,) = torch.autograd.grad(run(x, stages).square().sum(), x, create_graph=True)
        return torch.autograd.grad(slope.square().sum(), x)[0]

    assert_near(curvature(cpu.run), curvature(reference), 1e-4)


@pytest.mark.parametrize(
    "stage",
    [
        Linear(torch.ones(3, 5), torch.ones(3)),
        Linear(torch.ones(3, 4), torch.ones(2)),
        Linear(torch.ones(3, 4).double(), torch.ones(3)),
        Norm(torch.ones(5), torch.ones(4), 1e-5),
        Add(torch.ones(4)),
        Residual([Linear(torch.ones(3, 4), None)]),
        torch.sin,
        Drop(draws(5, 4), 1),
        Drop(draws(6, 4), 256),
        Lookup(torch.ones(5, 4), torch.arange(6)),
        Lookup(torch.ones(6, 4), torch.arange(6) - 1),
        Lookup(torch.ones(6, 4), torch.arange(5)),
        PiecewiseHazard(torch.arange(3.0), torch.ones(6)),
        PiecewiseHazard(torch.arange(4.0), torch.ones(5)),
    ],
)
def test_the_kernel_refuses_what_does_not_fit(stage):
    with pytest.raises(ValueError, match="cannot take"):
        cpu.run(torch.ones(6, 4), [stage])
