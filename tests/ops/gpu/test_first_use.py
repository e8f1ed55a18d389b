"""The first check of a GPU kernel stands apart from its caller, and remembers only verdicts.

Most tests use the quick CPU kernels in place of Triton's. test_guard.py runs the real ones.
"""

import contextlib
import threading

import pytest
import torch
from torch.autograd import forward_ad
from torch.utils.checkpoint import checkpoint

import tppkernels as tk
from tests.helpers import GPU, assert_near
from tests.ops.rounding import emulated_tf32
from tppkernels.ops.attention import cpu, fused
from tppkernels.ops.hawkes_attention import reference
from tppkernels.ops.runtime import backends, deferred, probes
from tppkernels.ops.runtime.probes import Probe, Trial
from tppkernels.ops.timeline import layout_cpu

pytestmark = [
    pytest.mark.filterwarnings("error::tppkernels.BackendWarning"),
    pytest.mark.not_for_kit,
]

OP = "hawkes_attention"
CPU = torch.device("cpu")
TRIAL = Trial(CPU, torch.float32)
TIMES = torch.arange(9.0)[None]


class StandIn:
    """Takes Triton's launches. It first raises each of `errors`, and calls `on_launch`."""

    def __init__(self):
        self.errors = []
        self.launches = 0
        self.on_launch = lambda work: None

    def launch(self, name, work):
        self.launches += 1
        self.on_launch(work)
        if self.errors:
            raise self.errors.pop()
        cpu.launch(name, work)


@pytest.fixture(autouse=True)
def kernel(monkeypatch):
    stand_in = StandIn()
    monkeypatch.setitem(backends.OPS, OP, backends.OPS[OP]._replace(offered=("triton",)))
    monkeypatch.setattr(backends, "obstacle", lambda backend, device: None)
    monkeypatch.setattr(fused, "_split_times", lambda inputs, keys: None)  # a kernel of its own
    monkeypatch.setattr(backends, "_first_failures", {})
    monkeypatch.setattr(backends, "_warned", set())
    monkeypatch.setattr(
        fused._Kernel, "_launch", lambda call, work: stand_in.launch(call.name, work)
    )
    return stand_in


class Attention(torch.nn.Module):
    def forward(self, q, backend=None):
        return tk.hawkes_attention(
            q, q, q, TIMES, None, lambda lags: torch.exp(-lags)[None, None], backend=backend
        )


def chosen():
    return backends.choose(OP, None, CPU)


def verdicts():
    return list(backends._first_failures.values())


def checkpointed(q):
    out = checkpoint(Attention(), q, use_reentrant=False)
    out.sum().backward()
    return out


def exported(q):
    return torch.export.export(Attention(), (q,)).module()(q)


def compiled(q):
    torch.compiler.reset()
    return torch.compile(Attention(), fullgraph=True, backend="eager")(q)


@pytest.mark.parametrize("first_use", [checkpointed, exported, compiled])
def test_a_first_use_inside_a_transform(first_use):
    q = torch.randn(1, 1, 9, 4, requires_grad=True)
    assert_near(first_use(q), Attention()(q, "reference"), 1e-4)
    assert verdicts() == [None]


@contextlib.contextmanager
def default_dtype(dtype):
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


@contextlib.contextmanager
def deterministic():
    torch._C._set_deterministic_algorithms(True)  # the public function imports the compiler
    try:
        yield
    finally:
        torch._C._set_deterministic_algorithms(False)


STATES = {
    "another default device": lambda: torch.device("meta"),
    "float64 by default": lambda: default_dtype(torch.float64),
    "bfloat16 by default": lambda: default_dtype(torch.bfloat16),
    "forward-mode AD": forward_ad.dual_level,
    "autocast": lambda: torch.autocast("cpu"),
    "inference": torch.inference_mode,
    "deterministic": deterministic,
    "anomaly detection": lambda: torch.autograd.set_detect_anomaly(True),
}


@pytest.mark.parametrize("state", STATES)
def test_every_probe_passes_whatever_the_callers_state(state):
    with STATES[state]():
        failures = {
            name: op.probe.failure("cpu" if "cpu" in op.offered else "reference", TRIAL)
            for name, op in backends.OPS.items()
        }
    assert failures == dict.fromkeys(backends.OPS)


def test_the_references_are_not_rounded(monkeypatch):
    monkeypatch.setitem(probes.TOLERANCES, torch.float32, 5e-5)
    with emulated_tf32():
        torch.set_float32_matmul_precision("high")
        assert backends.OPS["gsm_attention"].probe.failure("cpu", TRIAL) is None
        assert torch.get_float32_matmul_precision() == "high"


def test_a_first_use_inside_a_backward_pass_needs_no_thread_of_autograds(kernel):
    """The caller may be the one thread that autograd has for the GPU."""
    may_queue = set()
    kernel.on_launch = lambda work: may_queue.add(torch.autograd.is_multithreading_enabled())
    choices = []
    x = torch.ones(1, device=GPU, requires_grad=True)
    x.register_hook(lambda grad: choices.append(chosen()))
    x.sum().backward()
    assert choices == ["triton"]
    assert may_queue == {False}


def test_draws_by_other_threads_neither_disturb_the_check_nor_are_undone(kernel):
    drawn = []

    def draw_elsewhere(work):
        other = threading.Thread(target=lambda: drawn.append(torch.rand(1)))
        other.start()
        other.join()

    kernel.on_launch = draw_elsewhere
    torch.manual_seed(0)
    assert chosen() == "triton"
    drawn.append(torch.rand(1))
    torch.manual_seed(0)
    assert drawn == [torch.rand(1) for _ in drawn]


def test_deferred_checks_are_neither_settled_nor_added(kernel, monkeypatch):
    monkeypatch.setattr(layout_cpu, "can_take", lambda events: False)  # as on a GPU
    judged = []
    deferred.check_later(torch.tensor(7.0), judged.append)
    kernel.on_launch = lambda work: deferred.check_later(torch.tensor(1.0), lambda _: None)
    assert chosen() == "triton"
    assert judged == []
    assert len(deferred._pending[CPU]) == 1
    tk.Timeline(TIMES)
    assert judged == [7]


def test_no_check_runs_during_a_capture(kernel, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(deferred, "is_capturing", lambda device: True)
        with pytest.warns(tk.BackendWarning, match="CUDA graph is captured; call it once before"):
            assert chosen() == "reference"
    assert kernel.launches == 0
    assert chosen() == "triton"
    monkeypatch.setattr(deferred, "is_capturing", lambda device: True)
    assert chosen() == "triton"


@pytest.mark.parametrize(
    "error",
    [
        torch.OutOfMemoryError("Tried to allocate 2.00 MiB"),
        RuntimeError("Triton Error [CUDA]: out of memory"),
        RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`"),
    ],
)
def test_running_out_of_memory_is_raised_and_forgotten(error, kernel):
    kernel.errors = [error, error]
    with pytest.raises(torch.OutOfMemoryError, match="while checking the triton back end"):
        chosen()
    assert chosen() == "triton"


def test_a_failure_of_the_reference_is_not_held_against_the_kernel(kernel, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(reference, "hawkes_attention", None)
        with pytest.warns(tk.BackendWarning, match="will be tried again: TypeError"):
            assert chosen() == "reference"
    assert kernel.launches == 0
    assert chosen() == "triton"


def test_one_error_of_the_kernel_may_be_chance(kernel):
    kernel.errors = [FileNotFoundError("forward.cubin")]
    assert chosen() == "triton"


def test_a_kernel_that_does_not_compile_is_not_compiled_at_every_call(kernel):
    kernel.errors = [RuntimeError("out of resource: shared memory")] * 2
    with pytest.warns(tk.BackendWarning, match="failed its first check.*shared memory"):
        assert [chosen(), chosen()] == ["reference", "reference"]
    assert kernel.launches == 2


def test_a_mismatch_is_remembered(kernel, monkeypatch):
    kernel.on_launch = lambda work: work.inputs.v.data.mul_(2)
    with pytest.warns(tk.BackendWarning, match="failed its first check.*off by"):
        assert chosen() == "reference"
    monkeypatch.setattr(Probe, "failure", None)
    assert chosen() == "reference"


def test_deterministic_mode_has_a_verdict_of_its_own(kernel):
    kernel.errors = [RuntimeError("no deterministic implementation")] * 2
    with deterministic(), pytest.warns(tk.BackendWarning, match="no deterministic"):
        assert chosen() == "reference"
    assert chosen() == "triton"
