"""A kernel whose bends are spread can learn a peak at a later lag."""

import math

import pytest
import torch

import tppkernels as tk


@pytest.mark.parametrize(("log_lag", "longest_lag"), [(True, math.expm1(8)), (False, 8)])
def test_the_units_bend_at_evenly_spread_inputs(log_lag, longest_lag):
    phi = tk.LagKernel(3, 2, width=4, log_lag=log_lag)
    phi.spread_bends(longest_lag)
    bends = -phi.biases[0] / phi.weights[0][..., 0]
    torch.testing.assert_close(bends, torch.tensor([1.0, 3, 5, 7]).expand(2, 3, 4))


def test_a_kernel_with_spread_bends_still_starts_near_1():
    phi = tk.LagKernel(3, 2)
    phi.spread_bends(50)
    assert (phi(torch.linspace(0, 1000, 200)) - 1).abs().max() < 0.2


def errors_of_a_delayed_peak(phi):
    """Of each of its networks, after a short training."""
    lags = torch.linspace(0, 30, 60)
    peak = 1 + torch.exp(-((lags - 8) / 3).square())
    optimizer = torch.optim.Rprop(phi.parameters())
    for _ in range(30):
        optimizer.zero_grad()
        errors = (phi(lags) - peak).square().mean(-1)
        errors.sum().backward()
        optimizer.step()
    return errors.detach()


def test_a_delayed_peak_is_learned_better():
    spread = tk.LagKernel(8, 2)
    spread.spread_bends(50)
    usual = tk.LagKernel(8, 2)
    assert errors_of_a_delayed_peak(spread).mean() < errors_of_a_delayed_peak(usual).mean() / 2


@pytest.mark.parametrize("bad", [0, -1, math.inf, math.nan])
def test_a_bad_longest_lag_is_named(bad):
    with pytest.raises(ValueError, match="longest_lag"):
        tk.LagKernel(1, 1).spread_bends(bad)
