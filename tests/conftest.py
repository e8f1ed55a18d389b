import gc
import json
import os
import sys
from pathlib import Path
from unittest import mock

import pytest
import torch
from hypothesis import settings

from python_models.cli.main import main
from tests.helpers import GPU, skip_unless_required
from tppkernels.ops.runtime import native

if GPU == "cpu":
    os.environ["TRITON_INTERPRET"] = "1"
    # To seed a GPU that has not started, torch would format the whole stack each time.
    torch.cuda.manual_seed_all = torch.xpu.manual_seed_all = lambda seed: None
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")


# These go first, so that no worker is left alone with one of them at the end.
SLOW_FILES = (
    "test_device",
    "test_bench_gpu",
    "test_triton_compiles",
    "test_examples",
    "test_level",
    "test_docstrings",
    "test_now",
    "test_real_logs",
    "test_transforms",
    "test_clocks",
    "test_expect",
    "test_cli",
    "test_silence",
    "test_triton_gsm",
    "test_triton_hawkes",
    "test_runs",
    "test_draws",
    "test_every_model",
    "test_api",
    "test_daily_use",
    "test_amounts",
    "test_guard",
    "test_masks",
    "test_hawkes_attention",
    "test_install",
)


# The simulated GPU changes torch for a whole process. test_device.py starts one for its tests.
collect_ignore = ["device"]


def pytest_addoption(parser):
    parser.addoption(
        "--keep-pictures", action="store_true", help="put the tutorials' plots in docs"
    )


def pytest_collection_modifyitems(items):
    on_device = [item.path.parent.name == "device" for item in items]
    if GPU == "cpu" and any(on_device) and not all(on_device):
        raise pytest.UsageError("tests/device needs a process of its own: run it alone")
    items.sort(key=lambda item: item.path.stem not in SLOW_FILES)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """Hides a GPU from the tests that are meant for the CPU, their fixtures and their processes.

    Jobs would take it by default.
    """
    is_for_gpu = item.path.parent.name in ("device", "gpu") or item.get_closest_marker("gpu")
    if GPU != "cuda" or is_for_gpu:
        return (yield)
    with (
        mock.patch.object(torch.cuda, "is_available", lambda: False),
        mock.patch.dict(os.environ, CUDA_VISIBLE_DEVICES=""),
    ):
        return (yield)


def pytest_collection_finish():
    """The libraries' objects stay to the end, so no search for garbage need go through them."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def shared():
    """The folder of golden files and real data."""
    path = Path(os.environ.get("TPPKERNELS_SHARED") or Path(__file__).parents[2] / "shared")
    if not path.is_dir():
        skip_unless_required(f"{path} is missing")
    return path


@pytest.fixture(params=native.ISAS)
def isa(request, monkeypatch):
    if request.param not in native.runnable_isas():
        pytest.skip(f"this CPU or build has no {request.param}")
    monkeypatch.setenv("TPPKERNELS_ISA", request.param)
    return request.param


@pytest.fixture
def threads():
    """A function that sets torch's thread count for one test."""
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.fixture
def cli(monkeypatch, capsys):
    """Runs a command. Gives its JSON or its output; with `fails`, its message."""

    def call(*words, fails=False):
        monkeypatch.setattr(sys, "argv", ["tppkernels", *map(str, words)])
        with pytest.raises(SystemExit) as stop:
            main()
        out, err = capsys.readouterr()
        assert bool(stop.value.code) == fails, err
        return err if fails else json.loads(out) if "--json" in words else out

    return call
