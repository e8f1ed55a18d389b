"""The first check of a kernel, and `bench`, on a device that is not the CPU."""

import importlib

import torch
from torch.utils.checkpoint import checkpoint

import tppkernels as tk
from tests.device.simulator import DEVICE
from tppkernels.diagnostics import timing
from tppkernels.diagnostics.workloads import Sizes
from tppkernels.ops.runtime import backends


def test_a_first_use_passes_in_a_checkpoint_with_the_gpu_as_default_device(monkeypatch):
    monkeypatch.setattr(backends, "_first_failures", {})
    with torch.device(DEVICE):
        layer = tk.HawkesAttention(64, 2, 1)
        x = torch.randn(1, 5, 64, requires_grad=True)
        checkpoint(layer, x, torch.arange(5.0)[None], use_reentrant=False).sum().backward()
    [(use, failure)] = backends._first_failures.items()
    assert (use.backend, use.trial.width, failure) == ("triton", 32, None)


def test_bench_checks_every_op(monkeypatch):
    module = importlib.import_module("tppkernels.diagnostics.bench")
    monkeypatch.setattr(module, "GPU_SIZES", Sizes(1, 20, intensities=64, pairs=4, groups=1))
    monkeypatch.setattr(timing, "milliseconds", lambda run, device: float(run() is not None))
    results = tk.bench(DEVICE)["results"]
    assert {x["op"]: x["check"] for x in results} == dict.fromkeys(backends.OPS, "ok")
