"""What a job does around its work on a GPU. tests/device runs the jobs themselves there."""

import inspect
import warnings
from types import SimpleNamespace

import pytest
import torch

import python_models as jobs
from python_models import devices
from python_models.jobs import gpu
from python_models.training import memory

knobs = pytest.importorskip("triton").knobs


def compile_in_a_job(device, cache_hits):
    """The notices of a job in which Triton reports these kernels."""

    @gpu.job
    def work(device):
        for cache_hit in cache_hits:
            if knobs.compilation.listener:
                source, times = SimpleNamespace(name="forward"), SimpleNamespace(total=1e6)
                knobs.compilation.listener(src=source, times=times, cache_hit=cache_hit)

    with warnings.catch_warnings(record=True, action="always") as notices:
        work(device=device)
    assert all(notice.filename == __file__ for notice in notices)
    return [str(notice.message) for notice in notices]


def test_a_job_says_once_that_it_compiles_and_only_if_it_does():
    gpu._has_said_compiling.clear()
    assert compile_in_a_job("cpu", [False]) == []
    assert compile_in_a_job("cuda", [True]) == []
    [notice] = compile_in_a_job("cuda", [True, False, False])
    assert notice.startswith("compiling GPU kernels")
    assert knobs.compilation.listener is None


def test_every_job_that_works_on_a_device_is_wrapped():
    functions = [getattr(jobs, name) for name in jobs.__all__]
    with_device = {
        function.__name__: function.__code__.co_filename == gpu.__file__
        for function in filter(inspect.isfunction, functions)
        if "device" in inspect.signature(function).parameters
    }
    # `compare` calls `evaluate`, and `load_run` runs nothing.
    assert {name for name, is_wrapped in with_device.items() if not is_wrapped} == {
        "compare",
        "load_run",
    }


def test_a_gpu_that_runs_out_of_memory_gets_the_advice_once():
    with (
        pytest.raises(torch.OutOfMemoryError, match=r"^CUDA out of memory\. Ask less\.$"),
        memory.advising("Ask less."),
        memory.advising("Ask less."),
    ):
        raise torch.OutOfMemoryError("CUDA out of memory.")


def test_a_running_total_never_falls_on_a_gpu():
    gaps = SimpleNamespace(is_cpu=False, cumsum=lambda dim: torch.tensor([[1, 1 - 1e-7, 2]]))
    assert devices.running_total(gaps).tolist() == [[1, 1, 2]]


def test_a_fit_on_the_cpu_seeds_no_gpu(monkeypatch):
    log = jobs.simulate(sequences=12, events=6)
    seeds = []
    monkeypatch.setattr(torch.cuda, "manual_seed_all", seeds.append)
    jobs.fit(log, epochs=1, settings={"least_steps": 2}, device="cpu")
    assert seeds == []
