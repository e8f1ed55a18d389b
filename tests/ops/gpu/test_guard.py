"""A GPU kernel is used by itself only after it has matched the reference."""

import pytest
import torch

import tppkernels as tk
from tests.helpers import GPU, assert_near, event_times
from tppkernels.ops.runtime import backends, native
from tppkernels.ops.runtime.probes import Probe, Trial

loops = pytest.importorskip("tppkernels.ops.attention.triton")


@pytest.fixture(autouse=True)
def only_gpu_kernels(monkeypatch):
    monkeypatch.setattr(
        backends,
        "OPS",
        {name: op._replace(offered=op.offered[-1:]) for name, op in backends.OPS.items()},
    )
    monkeypatch.setattr(backends, "_first_failures", {})
    monkeypatch.setattr(backends, "_warned", set())
    monkeypatch.setenv("TPPKERNELS_SIMULATE_CUDA", "1")


def attend(backend=None):
    torch.manual_seed(0)
    q, times = torch.randn(1, 1, 9, 4).to(GPU), event_times(1, 9).to(GPU)
    with torch.inference_mode():
        return tk.hawkes_attention(
            q,
            q,
            q,
            times,
            None,
            lambda x: torch.exp(-x)[None, None],
            dropout_p=0.3,
            backend=backend,
        )


@pytest.mark.filterwarnings("error::tppkernels.BackendWarning")
def test_a_right_kernel_is_checked_once_and_leaves_the_seed_alone(monkeypatch):
    assert torch.equal(attend(), attend("triton"))
    monkeypatch.setattr(Probe, "failure", None)
    attend()


@pytest.mark.parametrize("fault", ["scale", "gradient", "launch"])
def test_a_wrong_kernel_gives_way_to_the_reference(fault, monkeypatch):
    launch = loops.run_programs

    def wrong(kernel, *place, **arguments):
        if fault == "launch":
            raise RuntimeError("out of resources")
        if "problem" in arguments and (fault == "scale" or "grad_k" in arguments):
            problem = arguments["problem"]
            arguments["problem"] = problem._replace(scale=1.1 * problem.scale)
        launch(kernel, *place, **arguments)

    monkeypatch.setattr(loops, "run_programs", wrong)
    with pytest.warns(tk.BackendWarning, match="failed its first check.*(off by|out of resources)"):
        assert torch.equal(attend(), attend("reference"))


@pytest.mark.skipif(isinstance(native.load("_cuda"), str), reason="no CUDA module")
def test_the_cuda_kernels_are_guarded(monkeypatch):
    assert (
        backends.OPS["thinning"].probe.failure("cuda", Trial(torch.device(GPU), torch.float32))
        is None
    )
    run = native.Launch.run
    monkeypatch.setattr(
        native.Launch, "run", lambda call, name: (call.set(move_cost=2.0), run(call, name))
    )
    times, types = torch.ones(1, 1, device=GPU), torch.zeros(1, 1, dtype=torch.int64, device=GPU)
    with pytest.warns(tk.BackendWarning, match="otd .* off by"):
        assert_near(tk.otd(times, types, times + 0.5, types, 1), torch.tensor([[0.5]]), 0)


@pytest.mark.parametrize("op", ["hawkes_attention", "gsm_attention", "lag_bias_attention"])
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision(op, dtype):
    assert backends.OPS[op].probe.failure("triton", Trial(torch.device(GPU), dtype)) is None
