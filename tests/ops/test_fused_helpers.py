"""The two small kernels around attention, against the PyTorch that they stand in for."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import tppkernels as tk
from tests.helpers import assert_near
from tppkernels.ops.attention import layout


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
        assert ("Table" in table.coefficients.grad_fn.name()) == (own is phi)
    for fused, plain in zip(*results, strict=True):
        assert_near(fused, plain, 5e-5)


def test_a_hook_on_phi_is_obeyed():
    phi = tk.LagKernel(1, 1)
    phi.register_forward_hook(lambda *call: call[-1] * 0)
    assert not tk.tabulate(phi, 9).coefficients.any()


TIMES = st.lists(st.sampled_from([0, 1, 1, 2, 3, 5, 8, math.nan, math.inf]), min_size=3, max_size=3)
COUNT = st.none() | st.integers(-1, 4).map(lambda n: [n])


@settings(max_examples=300)
@given(
    TIMES.map(sorted) | TIMES,
    COUNT,
    st.none() | TIMES,
    COUNT,
    st.none() | st.lists(st.integers(-1, 3), min_size=3, max_size=3),
    st.booleans(),
)
def test_lay_out_agrees_with_pytorch(times, lengths, at, query_lengths, visible, causal):
    tensors = [
        None if x is None else torch.tensor(x)
        for x in ([times], lengths, at and [at], at and query_lengths, visible and [visible])
    ]
    outcomes = []
    for lay_out in (layout._lay_out_quickly, layout._lay_out):
        try:
            outcomes.append([x.tolist() for x in lay_out(*tensors, causal, 7.0)])
        except ValueError as error:
            outcomes.append(str(error))
    assert outcomes[0] == outcomes[1]
