"""The kernel that tabulates a `LagKernel`, against the PyTorch that it stands in for."""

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
