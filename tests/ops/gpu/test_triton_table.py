"""The Triton kernels that tabulate a `LagKernel`, against the reference in float64."""

import copy
import math

import pytest
import torch

import tppkernels as tk
from tests.helpers import GPU, assert_near
from tppkernels.ops.lag_table import cpu, fitting, reference, triton
from tppkernels.ops.lag_table.fit import PieceErrors
from tppkernels.ops.lag_table.knots import Knots, Spacing, nodes
from tppkernels.ops.runtime import backends

programs = pytest.importorskip("tppkernels.ops.triton_loops.programs")
pytestmark = pytest.mark.filterwarnings("error::tppkernels.BackendWarning")

DEVICE = torch.empty(0, device=GPU).device
KNOTS = Knots(Spacing(unit=1.0, octave_bits=2), pieces=9, signed=False)


@pytest.fixture(autouse=True)
def without_the_cpu_kernel(monkeypatch):
    monkeypatch.setattr(cpu, "can_take", lambda mlp: False)


@pytest.fixture
def trusted(monkeypatch):
    """The first check takes the interpreter longer than a test does."""
    monkeypatch.setattr(backends, "first_failure", lambda use: None)


@pytest.fixture
def unchecked(monkeypatch):
    monkeypatch.setattr(backends, "_first_failures", {})
    monkeypatch.setattr(backends, "_warned", set())


def curved(types=2, heads=1, width=8, depth=2, log_lag=True):
    phi = tk.LagKernel(types, heads, width, depth, log_lag=log_lag)
    phi.weights[0].data.mul_(4)
    phi.weights[-1].data.mul_(10)
    return phi.to(GPU)


def parameters_of(phis):
    return [x for phi in phis.values() for x in phi.parameters()]


def is_fused(fit):
    return isinstance(fit.errors, triton.WorstSoFar)


@pytest.mark.parametrize(
    ("kernels", "sizes", "knots"),
    [
        (1, (1, 1, 1, 1, True), Knots(Spacing(1.0, 3), 1, False)),
        (1, (3, 2, 8, 2, True), Knots(Spacing(1.0, 3), 33, False)),
        (1, (1, 1, 16, 2, True), Knots(Spacing(1e-12, 0), 63, False)),
        (3, (2, 1, 5, 1, True), Knots(Spacing(0.3, 2), 16, True)),
        (3, (1, 1, 17, 3, False), Knots(Spacing(1 / 16, 1), 7, True)),
        (1, (1, 2, 32, 4, False), Knots(Spacing(1.0, 8), 31, False)),
    ],
)
def test_the_coefficients_and_every_gradient(kernels, sizes, knots, trusted):
    phis = {f"phi {n}": curved(*sizes) for n in range(kernels)}
    exact = {name: copy.deepcopy(phi).double() for name, phi in phis.items()}
    fit = fitting.fit(phis, knots, DEVICE)
    assert is_fused(fit)
    found = fit.recorded()
    expected, errors = reference.fit(exact, nodes(knots, DEVICE).double())
    assert_near(found[..., 0], expected[..., 0], 2e-6)
    # A higher power sums values with weights of up to 48 in all, and so their rounding too.
    assert_near(found, expected, 2e-5)
    assert fit.errors.read().error == pytest.approx(float(errors.max()), abs=2e-6)

    grad = torch.randn(expected.shape).to(GPU)
    grads = torch.autograd.grad(found, parameters_of(phis), grad)
    expected_grads = torch.autograd.grad(expected, parameters_of(exact), grad)
    for n, (actual, truth) in enumerate(zip(grads, expected_grads, strict=True)):
        assert_near(actual, truth, 1e-4, f"gradient {n}", floor=0.1)


def test_the_worst_error_is_placed_in_its_piece(trusted):
    phi = curved(types=3, depth=1)
    phi.weights[0].data[0, 1, 0] = -200  # a sharp bend, at a lag of -3.3
    phi.biases[0].data[0, 1, 0] = -200 * math.log(4.3)
    knots = Knots(Spacing(1.0, 3), pieces=20, signed=True)
    _, errors = reference.fit({"phi": phi}, nodes(knots, DEVICE))
    worst = fitting.fit({"phi": phi}, knots, DEVICE).errors.read()
    assert worst.piece == 20 + 16
    assert worst.error == pytest.approx(PieceErrors(errors).read().error, rel=1e-3)


def test_a_workspace_keeps_the_worst_error_until_it_is_told_to_forget(trusted):
    workspace = fitting.Workspace()
    rough = curved()
    rough.weights[0].data.mul_(10)

    def error_of(phi):
        return float(fitting.fit({"phi": phi}, KNOTS, DEVICE, (), workspace).errors.largest())

    smooth = curved()
    small = error_of(smooth)
    large = error_of(rough)
    assert large > 10 * small
    assert error_of(smooth) == large
    workspace.forget_errors()
    assert error_of(smooth) == small


@pytest.mark.parametrize("junk", [math.nan, math.inf])
def test_a_kernel_that_is_not_finite_is_refused(junk, trusted):
    phi = curved()
    phi.biases[-1].data[0, 1] = junk
    with pytest.raises(ValueError, match="phi must be finite, but is not near lag 0"):
        tk.tabulate(phi, 3)


def test_the_knots_are_refined_as_for_any_other_kernel(trusted):
    phi = curved(types=1)
    phi.weights[0].data.mul_(5)
    fused = tk.tabulate(phi, 2)
    plain = tk.tabulate(lambda lags: phi(lags), 2, device=GPU)
    assert (fused.unit, fused.octave_bits) == (plain.unit, plain.octave_bits) != (1.0, 3)
    assert fused.error == pytest.approx(plain.error, abs=1e-6)


def test_a_second_derivative_comes_from_the_reference(trusted, unchecked):
    phis = {"phi": curved()}
    parameters = parameters_of(phis)

    def second_derivatives(coefficients):
        grads = torch.autograd.grad(coefficients.square().sum(), parameters, create_graph=True)
        return torch.autograd.grad(sum(grad.square().sum() for grad in grads), parameters)

    with pytest.warns(tk.BackendWarning, match="the table of phi .* no second derivative"):
        found = second_derivatives(fitting.fit(phis, KNOTS, DEVICE).recorded())
    expected = second_derivatives(reference.fit(phis, nodes(KNOTS, DEVICE))[0])
    for actual, truth in zip(found, expected, strict=True):
        assert_near(actual, truth, 1e-4)


def with_hook():
    phi = curved()
    phi.register_forward_hook(lambda *call: call[-1] * 2)
    return [phi]


OTHER_KERNELS = {
    "too wide": lambda: [curved(width=33)],
    "too deep": lambda: [curved(depth=5)],
    "with a hook": with_hook,
    "of unlike depths": lambda: [curved(), curved(depth=1), curved()],
    "on unlike scales": lambda: [curved(), curved(), curved(log_lag=False)],
}


@pytest.mark.parametrize("name", OTHER_KERNELS)
def test_any_other_kernel_takes_the_plain_path(name, trusted):
    phis = {f"phi {n}": phi for n, phi in enumerate(OTHER_KERNELS[name]())}
    fit = fitting.fit(phis, KNOTS, DEVICE)
    assert not is_fused(fit)
    assert torch.equal(fit.coefficients, reference.fit(phis, nodes(KNOTS, DEVICE))[0])


def test_a_gradient_of_another_shape_reaches_no_kernel():
    mlps = [curved().plain_mlp()]
    grad = torch.zeros(1, 1, 2, KNOTS.pieces, 4, device=GPU)
    with pytest.raises(ValueError, match="the table's gradient must be"):
        triton.write_gradients(mlps, KNOTS, grad[:, :, :1], mlps)
    with pytest.raises(ValueError, match="a lag kernel's parameter must be"):
        triton.write_gradients(mlps, KNOTS, grad, [curved(width=7).plain_mlp()])


def test_the_variant_that_is_used_is_the_one_that_is_checked(unchecked):
    assert is_fused(fitting.fit({"phi": curved(width=20, depth=1)}, KNOTS, DEVICE))
    [(use, failure)] = backends._first_failures.items()
    assert (use.op, use.trial.kind, failure) == ("lag_table", triton.Variant(1, 1, 32), None)


FAULTS = {
    "table": lambda table: table[..., 3].mul_(1.01),
    "worst": lambda worst: worst.zero_(),
    "grad_biases": lambda grads: grads[0][0].mul_(1.01),
}


@pytest.mark.not_for_kit
@pytest.mark.parametrize("name", FAULTS)
def test_a_wrong_kernel_gives_way_to_the_plain_path(name, unchecked, monkeypatch):
    launch = programs.run

    def spoilt(kernel, *place, **arguments):
        launch(kernel, *place, **arguments)
        if name in arguments:
            FAULTS[name](arguments[name])

    monkeypatch.setattr(programs, "run", spoilt)
    with pytest.warns(tk.BackendWarning, match="lag_table runs on the slow .* failed its first"):
        fit = fitting.fit({"phi": curved(depth=1)}, KNOTS, DEVICE)
    assert not is_fused(fit)
