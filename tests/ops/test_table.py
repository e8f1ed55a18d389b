import pytest
import torch

import tppkernels as tk
from tests.helpers import assert_near, event_times
from tests.ops.attention_cases import lively_kernel

KERNELS = {
    "mlp": lambda: lively_kernel(3, 2),
    "raw-mlp": lambda: tk.LagKernel(3, 2, log_lag=False),
    "fast-decay": lambda: lambda d: torch.exp(-1e4 * d.abs())[None, None],
    "root": lambda: lambda d: d.abs().sqrt()[None, None],
    "wave": lambda: lambda d: torch.cos(d)[None, None],
}


@pytest.mark.parametrize("signed", [False, True])
@pytest.mark.parametrize("name", KERNELS)
def test_table_meets_its_tolerance_everywhere(name, signed):
    phi = KERNELS[name]()
    table = tk.tabulate(phi, 63.0, signed=signed)
    lags = torch.cat([torch.linspace(0, 63, 9001), torch.logspace(-7, 0, 999)]).double()
    lags = torch.cat([lags, -lags]) if signed else lags
    assert table.error <= 2e-5
    assert ((table(lags) - phi(lags)).abs() / phi(lags).abs().clamp(min=1)).max() < 4e-5


def test_a_jump_is_reported():
    with pytest.warns(tk.TableWarning, match=r"near lag 3\.\d"):
        tk.tabulate(lambda d: (d > 3.3).float()[None, None], 10.0)


def test_compiled_table_reports_its_error():
    compiled = torch.compile(
        lambda: tk.tabulate(lambda d: torch.cos(9 * d)[None, None], 50.0).coefficients,
        fullgraph=True,
        backend="aot_eager",
    )
    with pytest.warns(tk.TableWarning):
        compiled()


def test_infinite_phi_is_refused():
    with pytest.raises(ValueError, match=r"phi must be finite.*lag 0"):
        tk.tabulate(lambda d: (1 / d)[None, None], 10.0)


def test_knots_do_not_depend_on_the_range():
    phi = tk.LagKernel(2, 1)
    short, long = (tk.tabulate(phi, reach).coefficients for reach in (5.0, 500.0))
    assert_near(short, long[:, :, :, : short.shape[3]], 1e-5)


@pytest.mark.parametrize("backend", ["cpu", "reference"])
def test_table_serves_as_phi(backend):
    phi, q = lively_kernel(3, 2), torch.randn(2, 2, 30, 4)
    events = (event_times(2, 30), torch.randint(3, (2, 30)))
    results = []
    for kernel in (tk.tabulate(phi, 80.0, signed=True), phi):
        out = tk.hawkes_attention(q, q, q, *events, kernel, causal=False, backend=backend)
        results.append([out, *torch.autograd.grad(out.sum(), list(phi.parameters()))])
    for a, b in zip(*results, strict=True):
        assert_near(a, b, 2e-4)


@pytest.mark.parametrize(
    "bad", [{"max_lag": -1.0}, {"unit": 0.0}, {"pieces_per_octave": 5}, {"tolerance": "x"}]
)
def test_bad_arguments_are_named(bad):
    with pytest.raises((ValueError, TypeError), match=next(iter(bad))):
        tk.tabulate(tk.LagKernel(1, 1), **{"max_lag": 1.0} | bad)
