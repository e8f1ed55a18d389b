"""What a job does around its work on a GPU. tests/device runs the jobs themselves there."""

import functools
import inspect
import warnings
from types import SimpleNamespace
from unittest import mock

import pytest
import torch

import python_models as jobs
from python_models import devices
from python_models.events.base import EventModel
from python_models.jobs import running, small_jobs
from python_models.training import memory

knobs = pytest.importorskip("triton").knobs


def compile_in_a_job(device, cache_hits):
    """The notices of a job in which Triton reports these kernels."""

    @running.job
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
    running._has_said_compiling.clear()
    assert compile_in_a_job("cpu", [False]) == []
    assert compile_in_a_job("cuda", [True]) == []
    [notice] = compile_in_a_job("cuda", [True, False, False])
    assert notice.startswith("compiling GPU kernels")
    assert knobs.compilation.listener is None


def test_every_job_that_works_on_a_device_is_wrapped():
    functions = [getattr(jobs, name) for name in jobs.__all__]
    with_device = {
        function.__name__: function.__code__.co_filename == running.__file__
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


def notes_on_size(job, cache_hit):
    """Of a job that is taken to be on a GPU, and meets a kernel in each batch."""
    scope = EventModel.scope

    def compile_a_kernel(*arguments, **keywords):
        source, times = SimpleNamespace(name="forward"), SimpleNamespace(total=1e6)
        knobs.compilation.listener(src=source, times=times, cache_hit=cache_hit)
        return scope(*arguments, **keywords)

    with (
        mock.patch.object(running, "_is_gpu", lambda device: True),
        mock.patch.object(EventModel, "scope", compile_a_kernel),
        warnings.catch_warnings(record=True, action="always") as notices,
    ):
        job()
    return [str(notice.message) for notice in notices if "is small" in str(notice.message)]


def test_a_small_job_says_so_once_and_only_if_it_compiles():
    log = jobs.simulate(sequences=12, events=6)
    fit = functools.partial(jobs.fit, log, epochs=1, settings={"least_steps": 2})
    forecast = functools.partial(fit().forecast, events=2, samples=2)
    for name, job in {"fit": fit, "forecast": forecast}.items():
        [note] = notes_on_size(job, cache_hit=False)
        assert note.startswith(f"this {name} is small: a CPU would need about 1 s")
        assert notes_on_size(job, cache_hit=True) == []


def test_taxi_is_no_small_job_and_nor_is_less_data_for_a_large_model():
    def model(name="hawkes-attention", **settings):
        return jobs.fit(log, model=name, epochs=1, settings={"least_steps": 1} | settings).model

    log = jobs.simulate(sequences=12, events=6)
    default = model()
    assert small_jobs.of_fit(default, 30 * 50_454) is None
    assert small_jobs.of_forecast(default, 2000 * 128 * 20) is None
    assert small_jobs.of_fit(default, 500_000).cpu_seconds == pytest.approx(7.5)
    assert small_jobs.of_fit(model(d_model=128), 500_000) is None
    assert small_jobs.of_fit(model("rmtpp"), 1) is None
