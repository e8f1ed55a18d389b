"""The default model's `window` reaches each of its encoders."""

import pytest
import torch

from python_models.events.scope import Whole
from tests.models.cases import build, random_sequences


@pytest.mark.parametrize("encoder", ["hawkes", "gsm", "bias", "plain"])
def test_two_layers_carry_an_event_twice_as_far_as_one(encoder):
    model = build("hawkes-attention", random_sequences([30] * 4), encoder=encoder, window=3)
    times = torch.arange(12, dtype=torch.float64)[None]
    scope = Whole(times, torch.zeros(1, 12, dtype=torch.int64), torch.tensor([12]))
    x = torch.randn(1, 12, 8)
    changed = x.clone()
    changed[0, 4] = -x[0, 4]
    differences = model.encoder(changed, scope.attend) - model.encoder(x, scope.attend)
    assert (differences[0].abs().amax(1) > 1e-5).nonzero()[:, 0].tolist() == [4, 5, 6, 7, 8]
