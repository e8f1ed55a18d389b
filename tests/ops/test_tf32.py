"""The table of phi is exact whatever torch may round, and the user's setting stays as it was."""

import contextlib
import copy
import threading

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import tppkernels as tk
from tests.helpers import assert_near
from tests.ops.rounding import emulated_tf32, reset_switches
from tppkernels.diagnostics.bench import setup_of
from tppkernels.ops.lag_table.widening import evaluate_unrounded
from tppkernels.ops.runtime import modes, precision

pytestmark = pytest.mark.filterwarnings("error::tppkernels.TableWarning")

CPU = torch.device("cpu")
LAGS = torch.linspace(0, 50, 200)
MATMUL = torch.backends.cuda.matmul


def old_then_new():
    torch.set_float32_matmul_precision("medium")
    MATMUL.fp32_precision = "ieee"


# The library whose products each one rounds, and how it is switched on.
SETTINGS = {
    "high": ("cuda", lambda: torch.set_float32_matmul_precision("high")),
    "medium": ("mkldnn", lambda: torch.set_float32_matmul_precision("medium")),
    "allow_tf32": ("cuda", lambda: setattr(MATMUL, "allow_tf32", True)),
    "fp32_precision": ("cuda", lambda: setattr(MATMUL, "fp32_precision", "tf32")),
    "inherited": ("cuda", lambda: setattr(torch.backends, "fp32_precision", "tf32")),
    "mixed": ("mkldnn", old_then_new),
}


class Network(nn.Module):
    """A user's own phi."""

    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Linear(8, 8), nn.Tanh())
        self.readout = nn.Parameter(torch.randn(2, 8))

    def forward(self, lags):
        return (self.readout @ self.layers(lags.log1p()[:, None]).T)[None]


class Convolution(nn.Conv1d):
    def __init__(self):
        super().__init__(1, 2, 1)

    def forward(self, lags):
        return super().forward(lags.log1p()[None, None])


def wide_kernel():
    """Too wide for the compiled table, so that torch multiplies, as it does on a GPU."""
    kernel = tk.LagKernel(2, 1, width=40)
    kernel.weights[-1].data.mul_(30)
    return kernel


@pytest.fixture
def rounding_as(monkeypatch):
    """A function after which the CPU follows a library's switches."""
    with contextlib.ExitStack() as stack:

        def follow(library):
            monkeypatch.setitem(precision._LIBRARIES, "cpu", library)
            stack.enter_context(emulated_tf32(library))

        yield follow


def visible_setting():
    """What torch's getters say or raise, now and after a change to the switch at the root."""
    getters = [
        torch.get_float32_matmul_precision,
        lambda: MATMUL.allow_tf32,
        lambda: MATMUL.fp32_precision,
        lambda: torch.backends.mkldnn.matmul.fp32_precision,
        lambda: torch.backends.cudnn.conv.fp32_precision,
        lambda: torch.backends.cudnn.rnn.fp32_precision,
        lambda: torch.backends.cudnn.allow_tf32,
    ]
    root = torch.backends.fp32_precision
    answers = [root]
    for value in ("ieee", "tf32", root):
        torch.backends.fp32_precision = value
        for getter in getters:
            try:
                answers.append(getter())
            except RuntimeError:
                answers.append("raises")
    return answers


@pytest.mark.parametrize("make_phi", [wide_kernel, Network])
@pytest.mark.parametrize("setting", SETTINGS)
def test_the_table_is_exact_and_the_setting_is_kept(setting, make_phi, rounding_as):
    phi = make_phi()
    exact = phi(LAGS)
    expected = tk.tabulate(phi, 50)
    library, switch_on = SETTINGS[setting]
    rounding_as(library)
    switch_on()
    before = visible_setting()
    table = tk.tabulate(phi, 50)
    assert torch.equal(table.coefficients, expected.coefficients)
    assert visible_setting() == before
    assert (phi(LAGS) - exact).abs().max() > 1e-4


def test_a_gpu_rounds_convolutions_by_default_but_not_for_a_table(rounding_as):
    phi = Convolution()
    exact = phi(LAGS)
    rounding_as("cuda")
    assert (phi(LAGS) - exact).abs().max() > 1e-4
    assert_near(tk.tabulate(phi, 50)(LAGS), exact, 2e-5)


def test_a_recurrent_phi_is_widened_where_cudnn_would_round_it(rounding_as):
    rnn = nn.GRU(1, 2)

    def phi(lags):
        out, state = rnn(lags.log1p()[None, :, None])
        assert out.dtype == state.dtype == torch.float32
        return out.mT

    wide = copy.deepcopy(rnn).double()(LAGS.log1p().double()[None, :, None])[0].mT
    assert not torch.equal(phi(LAGS), wide.float())
    rounding_as("cuda")
    assert torch.equal(evaluate_unrounded(phi, LAGS, "phi"), wide.float())


def cudnn_rounds():
    return [precision.rounds(torch.device("cuda"), name) for name in ("conv", "rnn")]


@pytest.mark.parametrize("root", ["none", "ieee"])
def test_cudnn_is_made_exact_and_then_left_as_it_was(root, rounding_as):
    rounding_as("cuda")
    torch.backends.fp32_precision = root
    before = visible_setting()
    with precision.cudnn_as_exact_as_products():
        assert cudnn_rounds() == [False, False]
    assert visible_setting() == before


def test_cudnn_may_round_if_products_may(rounding_as):
    rounding_as("cuda")
    torch.set_float32_matmul_precision("high")
    with precision.cudnn_as_exact_as_products():
        assert cudnn_rounds() == [True, True]


def test_bench_reports_that_cudnn_rounds(rounding_as):
    rounding_as("cuda")
    setup = setup_of(CPU)
    assert setup["tf32"]
    assert setup["tf32_operations"] == ["conv", "rnn"]


def test_phi_may_read_the_old_switches_and_may_raise(rounding_as):
    def phi(lags):
        raise KeyError(MATMUL.allow_tf32, torch.get_float32_matmul_precision())

    rounding_as("cuda")
    torch.set_float32_matmul_precision("high")
    with pytest.raises(KeyError, match="False, 'highest'"):
        tk.tabulate(phi, 1)
    assert MATMUL.allow_tf32


def test_the_default_setting_is_not_touched(monkeypatch):
    reset_switches()
    monkeypatch.setattr(precision._products, "make_exact", None)
    assert tk.tabulate(Network(), 50).error < 2e-5


def test_the_last_thread_to_leave_restores_the_setting(rounding_as):
    rounding_as("cuda")
    torch.set_float32_matmul_precision("high")
    has_entered = threading.Event()
    may_leave = threading.Event()

    def overlap():
        with modes.full_precision(CPU):
            has_entered.set()
            may_leave.wait(10)

    other = threading.Thread(target=overlap)
    with modes.full_precision(CPU):
        other.start()
        has_entered.wait(10)
    while_other_is_inside = MATMUL.allow_tf32
    may_leave.set()
    other.join()
    assert not while_other_is_inside
    assert MATMUL.allow_tf32


class Table(nn.Module):
    def __init__(self, phi):
        super().__init__()
        self.phi = phi

    def forward(self, lags):
        return tk.tabulate(self.phi, 50)(lags)


@pytest.mark.filterwarnings("ignore:While compiling, we found certain side effects")
@pytest.mark.parametrize(
    ("make_phi", "strict"), [(wide_kernel, False), (Network, False), (Network, True)]
)
def test_a_graph_that_was_exported_without_tf32_is_exact_with_it(make_phi, strict, rounding_as):
    model = Table(make_phi())
    exact = model.phi(LAGS)
    graph = torch.export.export(model, (LAGS,), strict=strict).module()
    rounding_as("cuda")
    torch.set_float32_matmul_precision("high")
    assert_near(graph(LAGS), exact, 2e-5)


@pytest.mark.parametrize("make_phi", [wide_kernel, Network])
def test_a_compiled_graph_is_exact_inside_a_checkpoint_too(make_phi, rounding_as):
    model = Table(make_phi())
    exact = model.phi(LAGS)
    rounding_as("cuda")
    torch.set_float32_matmul_precision("high")
    torch.compiler.reset()
    graph = torch.compile(
        lambda lags: checkpoint(model, lags, use_reentrant=False), fullgraph=True, backend="eager"
    )
    assert_near(graph(LAGS), exact, 2e-5)
