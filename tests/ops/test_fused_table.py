"""The kernel that tabulates a `LagKernel`, against the PyTorch that it stands in for."""

import copy

import pytest
import torch
from torch.nn.utils import parametrize

import tppkernels as tk
from tests.helpers import assert_near, event_times


@pytest.mark.parametrize(
    ("width", "depth", "log_lag"), [(1, 1, True), (8, 2, True), (5, 3, False), (32, 2, True)]
)
@pytest.mark.parametrize("reach", [0.12, 13.5, 14.5, 15.5, 40])  # 1, 31, 32, 33 and 43 pieces
def test_the_fused_table(width, depth, log_lag, reach, isa):
    phi, results = tk.LagKernel(3, 2, width, depth, log_lag=log_lag), []
    phi.weights[-1].data.mul_(10)
    for own in (phi, lambda lags: phi(lags)):
        table = tk.tabulate(own, reach, signed=True, tolerance=1)
        values = table(torch.linspace(-reach, reach, 500))
        results.append(
            (values, *torch.autograd.grad(values.square().sum(), list(phi.parameters())))
        )
        assert ("_Forward" in table.coefficients.grad_fn.name()) == (own is phi)
    for fused, plain in zip(*results, strict=True):
        assert_near(fused, plain, 5e-5)


def steepened(phi):
    """Only type 1, and only in units that do not reach the output."""
    phi.weights[0].data[:, 1].mul_(30)
    phi.biases[0].data[:, 1].mul_(30)
    phi.weights[-1].data[:, 1].zero_()


def with_narrow_peak(phi):
    """Type 2 gets a triangle, 0.08 wide in log lag, between the samples at 1.76 and 1.95."""
    for weights in phi.parameters():
        weights.data[:, 2].zero_()
    phi.weights[0].data[:, 2, :3] = 200
    phi.biases[0].data[:, 2, :3] = -200 * torch.tensor([1.82, 1.86, 1.90])
    phi.weights[-1].data[:, 2, 0, :3] = torch.tensor([0.1, -0.2, 0.1])


@pytest.mark.parametrize("roughen", [steepened, with_narrow_peak])
def test_samples_never_stand_in_for_a_rough_network(roughen, isa):
    phi = tk.LagKernel(9, 2, depth=1)
    roughen(phi)
    exact = copy.deepcopy(phi).double()
    fused = tk.tabulate(phi, 38.5, tolerance=10).coefficients
    plain = tk.tabulate(lambda lags: exact(lags.double()), 38.5, tolerance=10).coefficients
    assert_near(fused, plain, 1e-4)
    probe = torch.randn_like(fused)
    grads = torch.autograd.grad(fused, list(phi.parameters()), probe)
    expected = torch.autograd.grad(plain, list(exact.parameters()), probe)
    for grad, truth in zip(grads, expected, strict=True):
        assert_near(grad, truth, 1e-3)


def test_samples_keep_the_rounding_of_a_float(isa):
    phi = tk.LagKernel(50, 2)
    lags = torch.linspace(-200, 200, 2001)
    table = tk.tabulate(phi, 200, signed=True)
    assert table.error < 5e-7
    assert_near(table(lags), phi.double()(lags.double()), 1e-6)


@pytest.mark.parametrize("backend", ["cpu", "reference"])
def test_a_hook_on_phi_is_obeyed(backend):
    phi = tk.LagKernel(1, 1)
    phi.register_forward_hook(lambda *call: call[-1] * 0)
    q = torch.ones(1, 1, 4, 2)
    assert not tk.hawkes_attention(q, q, q, event_times(1, 4), None, phi, backend=backend).any()


def test_a_parametrisation_of_phi_is_obeyed():
    phi, lags = tk.LagKernel(2, 1), torch.linspace(0, 9, 20)
    parametrize.register_parametrization(phi.biases, "2", torch.nn.Softplus())
    assert_near(tk.tabulate(phi, 9)(lags), phi(lags), 4e-5)
