"""Where the consensus of tensors on the device is found."""

from unittest import mock

import pytest
import torch

import tppkernels as tk
from tests.device.gpu import DEVICE
from tppkernels.ops.consensus import launch


def backend_for(events):
    times = torch.arange(float(events)).repeat(1, 3, 1).to(DEVICE)
    with mock.patch.object(launch, "consensus", wraps=launch.consensus) as spy:
        found, _, _ = tk.consensus(times, torch.zeros_like(times, dtype=torch.int64))
    assert found.device == DEVICE
    assert found.tolist() == [list(range(events))]
    return spy.call_args.args[0]


@pytest.mark.parametrize(("events", "backend"), [(64, "cuda"), (65, "cpu")])
def test_it_stays_there_if_the_kernel_can_take_it(events, backend):
    assert backend_for(events) == backend


def test_the_variable_can_send_it_to_the_cpu(monkeypatch):
    monkeypatch.setenv("TPPKERNELS_BACKEND", "cpu")
    assert backend_for(5) == "cpu"


def test_a_misspelt_variable_is_refused(monkeypatch):
    monkeypatch.setenv("TPPKERNELS_BACKEND", "cdua")
    with pytest.raises(ValueError, match="TPPKERNELS_BACKEND must be one of"):
        backend_for(5)
