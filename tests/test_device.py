"""Runs tests/device in a process of its own, since the simulated GPU changes torch for good."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from python_models.training import processes
from tests.helpers import GPU

ROOT = Path(__file__).parents[1]


def run_pytest(*arguments, **environment):
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", *arguments]
    done = subprocess.run(
        command, cwd=ROOT, env=os.environ | environment, capture_output=True, text=True
    )
    if done.returncode:
        pytest.fail(f"pytest {arguments} failed:\n{done.stdout}{done.stderr}", pytrace=False)


def test_on_the_simulated_gpu():
    pytest.importorskip("triton")
    assert "tests.device.simulator" not in sys.modules
    run_pytest("tests/device")


@pytest.mark.gpu
@pytest.mark.skipif(GPU != "cuda", reason="there is no GPU")
def test_on_a_real_gpu():
    run_pytest("tests/device")


@pytest.fixture(scope="module")
def default_device():
    return processes.start(None)


def test_a_job_here_runs_on_the_cpu(default_device):
    assert default_device.type == "cpu"


def test_other_tests_stay_on_the_cpu_where_torch_sees_a_gpu(tmp_path):
    """A job that believed in this GPU would fail, as there is none."""
    (tmp_path / "false_gpu.py").write_text("import torch\ntorch.cuda.is_available = lambda: True")
    test = f"{__file__}::test_a_job_here_runs_on_the_cpu"
    run_pytest("-p", "false_gpu", test, PYTHONPATH=str(tmp_path))
