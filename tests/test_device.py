"""Runs tests/device in a process of its own, since the simulated GPU changes torch for good."""

import subprocess
import sys
from pathlib import Path

import pytest


def test_on_the_simulated_gpu():
    pytest.importorskip("triton")
    assert "tests.device.simulator" not in sys.modules
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", "tests/device"]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    if done.returncode:
        pytest.fail(f"pytest tests/device failed:\n{done.stdout}{done.stderr}", pytrace=False)
