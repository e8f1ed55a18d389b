from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import tppkernels as tk
from tests.helpers import event_times, peaks_in_megabytes
from tppkernels.ops.runtime import backends, native
from tppkernels.ops.runtime.probes import Probe

CPU = torch.device("cpu")


def test_choice(monkeypatch):
    assert backends.choose("otd", None, CPU) == "cpu"
    with pytest.raises(RuntimeError, match="otd has no such back end"):
        backends.choose("otd", "triton", CPU)
    with pytest.raises(ValueError, match="'fast'"):
        backends.choose("otd", "fast", CPU)
    monkeypatch.setenv("TPPKERNELS_BACKEND", "reference")
    assert backends.choose("otd", None, CPU) == "reference"
    monkeypatch.setenv("TPPKERNELS_ISA", "avx9")
    with pytest.raises(ValueError, match="avx9"):
        native.active_isa()


def test_the_reference_is_announced_once(recwarn):
    assert [backends.choose("otd", None, CPU, "a reason") for _ in range(2)] == ["reference"] * 2
    assert [str(w.message) for w in recwarn] == ["otd runs on the slow reference (a reason)"]


def every_op(seed):
    generator = torch.Generator().manual_seed(seed)
    q = torch.rand(4, 2, 70, 16, generator=generator).requires_grad_()
    rates = torch.rand(4, 70, 3, generator=generator)
    times, types = rates[..., 0].cumsum(1), (3 * rates[..., 1]).long()
    out = tk.hawkes_attention(q, q, q, times, None, lambda lags: torch.exp(-lags)[None, None])
    out = out + tk.gsm_attention(q, q, q, times, rates, rates, rates)
    gaps, _ = tk.thinning(tk.intensity.SoftplusLinear(rates[0], rates[1]), 50, generator=generator)
    distances = tk.otd(times, types, times, types, [1, 2], all_pairs=True)
    return (
        torch.autograd.grad(out.sum(), q)[0],
        gaps,
        distances,
        tk.consensus(times[None], types[None])[0],
    )


def agree(results):
    return all(
        torch.allclose(a, b, atol=1e-5)
        for seed, own in enumerate(results)
        for a, b in zip(own, every_op(seed), strict=True)
    )


def test_from_several_python_threads(threads):
    threads(2)
    with ThreadPoolExecutor(4) as pool:
        assert agree(list(pool.map(every_op, range(12))))


@pytest.mark.filterwarnings("ignore:This DataLoader")
def test_from_data_loader_workers(threads):
    threads(2)
    every_op(0)  # so that the pool's threads exist before the fork
    assert agree(
        list(
            torch.utils.data.DataLoader(
                range(4), None, num_workers=2, collate_fn=every_op, timeout=120
            )
        )
    )


def test_without_torchs_pool(monkeypatch, threads):
    threads(2)
    with monkeypatch.context() as patch:
        patch.setattr(native, "torch_parallel_for", lambda: 0)
        results = [every_op(0)]
    assert agree(results)


def test_self_check_passes_here(monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    report = tk.self_check()
    assert report["hawkes_attention cpu float32"] == report["thinning cpu float32"] == "ok"
    assert not [verdict for verdict in report.values() if verdict.startswith("FAILED")]


def test_self_check_does_not_judge_bfloat16_in_the_interpreter(monkeypatch):
    pytest.importorskip("triton")
    monkeypatch.setenv("TRITON_INTERPRET", "1")
    monkeypatch.setattr(Probe, "failure", lambda *arguments: None)  # interpreting all takes minutes
    report = tk.self_check("cpu")
    assert report["decoding triton float16"] == "ok"
    assert report["decoding triton bfloat16"].startswith("skipped: Triton's interpreter")


@pytest.mark.parametrize(
    "op",
    [
        "hawkes_attention(q, k, v, t, t.long() % 16, tk.LagKernel(16, 2))",
        "gsm_attention(q, k, v, t, *m, causal=True)",
    ],
)
def test_memory_is_linear_in_the_length(op):
    code = f"""
import torch, tppkernels as tk
torch.set_num_threads(2)
def attend(n):
    q, k, v = (torch.randn(1, 2, n, 64, requires_grad=True) for _ in range(3))
    t, m = torch.arange(n).float()[None], torch.rand(3, 1, n, 4, requires_grad=True)
    tk.{op}.sum().backward()
attend(64)
"""
    short, long = peaks_in_megabytes(code, "attend(8192)")
    assert long - short < 100


def test_lags_keep_their_precision_in_layers():
    x, times = torch.randn(2, 9, 8), event_times(2, 9)
    for layer, more in ((tk.HawkesAttention(8, 2, 1), [None]), (tk.GSMAttention(8, 2), [])):
        assert torch.allclose(layer(x, times, *more), layer(x, times + 1.7e9, *more), atol=1e-5)
