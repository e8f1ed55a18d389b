import math

import pytest
import torch
from torch.nn.functional import scaled_dot_product_attention, silu

import tppkernels as tk
from tests.helpers import assert_near, event_times
from tests.ops.attention_cases import (
    BIAS_CASES,
    CASES,
    EVERY_ISA,
    Case,
    OnCpu,
    check_lag_bias,
    lively_kernel,
)

ACTIVATIONS = pytest.mark.parametrize("activation", ["softmax", "silu"])
BACKENDS = pytest.mark.parametrize("backend", ["cpu", "reference"])


@ACTIVATIONS
@pytest.mark.parametrize("name", CASES | BIAS_CASES)
def test_matches_the_reference(name, activation):
    check_lag_bias((CASES | BIAS_CASES)[name], EVERY_ISA, activation)


@ACTIVATIONS
@pytest.mark.parametrize("causal", [True, False])
def test_the_shortcuts_far_from_the_diagonal(causal, activation):
    check_lag_bias(Case(600, dim=4, batch=1, heads=1, causal=causal), EVERY_ISA, activation)


def test_far_tiles_and_threads_keep_the_bias_by_position():
    case = Case(900, dim=4, batch=1, heads=1, distances=401, causal=False, periods=(1,))
    check_lag_bias(case, [*EVERY_ISA, OnCpu(threads=3)], "softmax")


def no_bias(lags):
    return torch.zeros(1, 1, len(lags))


@BACKENDS
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("origin", [0, 1e9])
@pytest.mark.parametrize("scale", [None, 0])
def test_a_daily_cycle_is_exact_over_a_thousand_days(backend, origin, scale):
    q, k, v = torch.randn(3, 1, 2, 400, 8)
    times = origin + torch.rand(1, 400, dtype=torch.float64).sort().values * 1000
    lags = times[0, :, None] - times[0]
    dense = torch.cos(2 * math.pi * lags) - 0.5 * torch.sin(2 * math.pi * 2 * lags / 7)
    dense = dense.masked_fill(torch.ones(400, 400).triu(1) > 0, -math.inf)
    amplitudes = torch.zeros(1, 2, 2, 2)
    amplitudes[0, 0, 0, 0] = 1
    amplitudes[0, 1, 1, 1] = -0.5
    options = {"periods": (1, 7), "amplitudes": amplitudes, "scale": scale, "backend": backend}
    out = tk.lag_bias_attention(q, k, v, times, None, no_bias, **options)
    expected = scaled_dot_product_attention(q.double(), k.double(), v.double(), dense, scale=scale)
    assert_near(out, expected, 2e-6)


def test_a_cycle_in_the_table_warns_once_and_names_periods():
    q, times = torch.randn(1, 1, 50, 4), torch.linspace(0, 1000, 50)[None]
    with pytest.warns(tk.TableWarning, match="periods") as caught:
        for stretch in (1, 1.1, 1.2):
            daily = lambda lags: torch.cos(2 * math.pi * lags)[None, None]  # noqa: E731
            tk.lag_bias_attention(q, q, q, times * stretch, None, daily)
    assert len(caught) == 1
    with pytest.warns(tk.TableWarning, match="Smooth bias"):
        tk.lag_bias_attention(q, q, q, times, None, lambda lags: (lags > 1.3).float()[None, None])


@BACKENDS
@pytest.mark.parametrize(
    ("causal", "odds", "expected"),
    [
        (True, [1, 2], [[1, 0, 0], [2, 1, 0], [2, 2, 1]]),
        (False, [5, 1, 2], [[1, 5, 5], [2, 1, 5], [2, 2, 1]]),
    ],
)
def test_positions_count_real_events(backend, causal, odds, expected):
    is_padding = torch.tensor([[True, False, True, True, False, False]])
    q, v = torch.zeros(1, 1, 6, 1), torch.eye(6)[None, None]
    options = {"causal": causal, "key_padding_mask": is_padding, "backend": backend}
    table = torch.tensor([odds]).log()
    out = tk.lag_bias_attention(
        q, q, v, torch.zeros(1, 6), None, no_bias, position_bias=table, **options
    )
    weights = out[0, 0][~is_padding[0]][:, ~is_padding[0]]
    expected = torch.tensor(expected)
    assert_near(weights, expected / expected.sum(1, keepdim=True), 1e-6)


@BACKENDS
def test_it_is_attention_with_a_dense_mask(backend):
    q, k, v = torch.randn(3, 2, 4, 30, 8)
    k, v = k[:, :2], v[:, :2]
    times, types = event_times(2, 30), torch.randint(3, (2, 30))
    rates = torch.rand(4, 3)
    lags = (times[:, None, :, None] - times[:, None, None]).float()
    dense = -rates[:, types].transpose(0, 1)[:, :, None] * lags.abs().log1p()
    dense = dense.masked_fill(torch.ones(30, 30).triu(1) > 0, -math.inf)

    def attend(activation):
        bias = lambda lags: -rates[..., None] * lags.log1p()  # noqa: E731
        return tk.lag_bias_attention(
            q, k, v, times, types, bias, activation=activation, backend=backend
        )

    plain = scaled_dot_product_attention(q, k, v, dense, enable_gqa=True)
    assert_near(attend("softmax"), plain, 5e-5)
    k_each, v_each = k.repeat_interleave(2, 1), v.repeat_interleave(2, 1)
    weights = silu(q @ k_each.mT / 8**0.5 + dense).nan_to_num(0)
    assert_near(attend("silu"), weights @ v_each, 5e-5)


@ACTIVATIONS
@BACKENDS
def test_huge_scores_stay_finite(activation, backend):
    q = (300 * torch.randn(2, 2, 50, 8)).requires_grad_()
    bias = lively_kernel(1, 2)
    out = tk.lag_bias_attention(
        q, q.flip(2), q, event_times(2, 50), None, bias, activation=activation, backend=backend
    )
    grads = torch.autograd.grad(out.sum(), [q, *bias.parameters()])
    assert all(x.isfinite().all() for x in (out, *grads))


def test_the_bias_learns_which_lag_matters():
    """The target is the value of the event nearest to a lag of 3, and q.k says nothing."""
    times = event_times(16, 30)
    v = torch.randn(16, 1, 30, 1)
    truth = lambda lags: -4 * (lags[None, None] - 3).abs().square()  # noqa: E731
    q = torch.zeros_like(v)
    target = tk.lag_bias_attention(q, q, v, times, None, truth, backend="reference")
    bias = tk.LagKernel(1, 1, width=16, start=0)
    optimiser = torch.optim.Adam(bias.parameters(), 0.03)
    for _ in range(250):
        optimiser.zero_grad()
        (tk.lag_bias_attention(q, q, v, times, None, bias) - target).square().mean().backward()
        optimiser.step()
    lags = torch.linspace(0, 20, 201)
    assert lags[bias(lags).argmax()].item() == pytest.approx(3, abs=0.3)


@BACKENDS
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"activation": "relu"}, "activation must be one of softmax, silu"),
        ({"activation": "silu", "return_log_normalizer": True}, "return_log_normalizer"),
        ({"periods": (1,)}, "periods and amplitudes go together"),
        ({"periods": 7}, "periods must be a sequence"),
        ({"periods": (0,), "amplitudes": torch.ones(2, 1, 1, 2)}, "periods must be finite and in"),
        ({"periods": (1, 7), "amplitudes": torch.ones(2, 1, 1, 2)}, "amplitudes must have shape"),
        ({"periods": (1,), "amplitudes": torch.ones(3, 1, 1, 2)}, "amplitudes has 3 heads"),
        ({"position_bias": torch.ones(2, 0)}, "position_bias must not be empty"),
        ({"position_bias": torch.ones(2, 4), "causal": False}, "odd number of entries"),
        (
            {"position_bias": torch.ones(2, 3), "causal": False, "query_times": torch.ones(1, 5)},
            "no position among the keys",
        ),
        ({"bias": 3}, "bias must be a callable"),
        ({"bias": tk.LagKernel(1, 3)}, "bias has 3 heads"),
        ({"bias": tk.LagKernel(2, 2)}, "types is None, but bias has 2 types"),
        ({"types": torch.ones(1, 5, dtype=torch.int64)}, r"types\[0, 0\] is 1"),
    ],
)
def test_bad_input_is_named(change, message, backend):
    good = dict.fromkeys("qkv", torch.randn(1, 2, 5, 4))
    good |= {"times": event_times(1, 5), "types": None, "bias": tk.LagKernel(1, 2)}
    with pytest.raises((ValueError, TypeError), match=message):
        tk.lag_bias_attention(**good | change, backend=backend)
