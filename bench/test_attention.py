"""Forward plus backward, beside plain SDPA, vectorised eager PyTorch and torch.compile."""

import pytest
import torch

from bench import attention

ROUNDS = {"ours": 25, "sdpa": 25, "eager": 5, "compiled": 5}
pytestmark = pytest.mark.parametrize("who", ROUNDS)


def run(measure, group, who, calls):
    torch.compiler.reset()
    grads = measure(group, who, calls[who], ROUNDS[who])
    if who in ("eager", "compiled"):
        assert torch.allclose(grads[2], calls["ours"]()[2], atol=2e-3)


@pytest.mark.parametrize("shape", attention.HAWKES_SHAPES)
def test_hawkes(measure, shape, who, device):
    run(
        measure,
        f"Hawkes attention, {shape}, {device}",
        who,
        attention.hawkes(*attention.HAWKES_SHAPES[shape], device=device),
    )


@pytest.mark.parametrize("shape", attention.GSM_SHAPES)
def test_gsm(measure, shape, who, device):
    run(
        measure,
        f"GSM attention, {shape}, {device}",
        who,
        attention.gsm(*attention.GSM_SHAPES[shape], device=device),
    )
