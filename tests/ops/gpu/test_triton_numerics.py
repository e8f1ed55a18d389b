"""What the Triton loops do in their own way: lags, float32 products and the table's gradient."""

import math

import pytest
import torch

import tppkernels as tk
from tests.helpers import GPU, assert_near, event_times
from tests.ops.attention_cases import Case, check_hawkes, lively_kernel

hardware = pytest.importorskip("tppkernels.ops.triton_loops.hardware")
interpreted = pytest.mark.skipif(GPU != "cpu", reason="it needs the interpreter")


@pytest.mark.parametrize("origin", [0, 1.7e9])
def test_a_short_lag_keeps_its_precision_beside_a_long_one(origin):
    """With equal scores and phi(lag) = 1 + lag, the result gives the lag away."""
    times = origin + torch.tensor([[0, 1e6, 1e6 + 0.03]], dtype=torch.float64, device=GPU)
    q = torch.zeros(1, 1, 3, 1, device=GPU)
    v = torch.tensor([0.0, 3, 0], device=GPU).view_as(q)
    out = tk.hawkes_attention(
        q, q, v, times, None, lambda lag: 1 + lag[None, None], backend="triton"
    )
    assert float(out[0, 0, 2]) - 1 == pytest.approx(float(times[0, 2] - times[0, 1]), abs=5e-7)


def test_packed_sequences_may_have_origins_far_apart():
    first, second = event_times(2, 1, 9)
    times = torch.cat([first, second + 1e15], 1).to(GPU)
    q = torch.randn(1, 1, 18, 4, device=GPU)
    options = {"phi": lively_kernel(1, 1).to(GPU), "offsets": torch.tensor([0, 9, 18], device=GPU)}
    out = tk.hawkes_attention(q, q, q, times, None, **options, backend="triton")
    assert_near(
        out, tk.hawkes_attention(q, q, q, times, None, **options, backend="reference"), 1e-4
    )


@interpreted
def test_float32_products_are_exact_on_tf32_cores(monkeypatch):
    """The interpreter multiplies in float32, so the test cuts the operands as the cores do."""
    from triton.runtime.interpreter import TensorHandle, interpreter_builder

    exact = interpreter_builder.create_dot

    def cut(x):
        return TensorHandle((x.data.view("int32") & -0x2000).view("float32"), x.dtype)

    monkeypatch.setattr(
        interpreter_builder, "create_dot", lambda a, b, *rest: exact(cut(a), cut(b), *rest)
    )
    q, k, v = torch.randn(3, 1, 1, 40, 128)
    times = event_times(1, 40)
    phi = tk.tabulate(lively_kernel(1, 1), 100)
    expected = tk.hawkes_attention(
        q.double(), k.double(), v.double(), times, None, phi, backend="reference"
    )
    assert_near(tk.hawkes_attention(q, k, v, times, None, phi, backend="triton"), expected, 3e-6)


@interpreted
def test_without_tf32(monkeypatch):
    without = hardware.INTERPRETER._replace(has_tf32=False)
    monkeypatch.setattr(hardware, "of", lambda device: without)
    check_hawkes(Case(17, batch=1, heads=1), "triton")


def table_gradient(order, grad_scale=1.0):
    """Rows of a batch in another order make the same additions in another order."""
    torch.manual_seed(0)
    q = torch.randn(4, 1, 12, 4)[order].to(GPU)
    times = event_times(4, 12)[order].to(GPU)
    table = tk.tabulate(lively_kernel(1, 1).to(GPU), 30)
    out = tk.hawkes_attention(q, q, q, times, None, table, backend="triton")
    return torch.autograd.grad(out, table.coefficients, q * grad_scale)[0]


@pytest.mark.parametrize("scale", [1e-20, 1e20])
@pytest.mark.not_for_kit
def test_the_deterministic_gradient_does_not_depend_on_the_order_of_additions(scale, request):
    usual = table_gradient([0, 1, 2, 3], scale)
    assert not torch.equal(usual, table_gradient([3, 1, 0, 2], scale))
    request.getfixturevalue("deterministic")
    exact = table_gradient([0, 1, 2, 3], scale)
    assert torch.equal(exact, table_gradient([3, 1, 0, 2], scale))
    assert_near(exact / scale, usual / scale, 1e-6)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_an_overflow_shows_in_the_deterministic_gradient(deterministic):
    assert not table_gradient([0], math.inf).isfinite().all()
