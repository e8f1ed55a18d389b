"""Attention that knows the lags finds an effect that comes after a delay."""

import numpy as np
import pytest

from python_models.data.sequences import Sequences
from python_models.evaluation.next_event import score
from tests.models.cases import build

CAUSE, EFFECT, NOISE = range(3)
DELAY = 6.0
DURATION = 40.0


def delayed_effects(seed, sequences=96):
    """Each cause has three effects, about DELAY later. Noise in between hides the lag."""
    rng = np.random.default_rng(seed)
    times, types = [], []
    for _ in range(sequences):
        causes = rng.uniform(0, DURATION - DELAY, 3)
        effects = causes.repeat(3) + rng.normal(DELAY, 0.5, 9)
        noise = rng.uniform(0, DURATION, 28)
        events = np.concatenate([causes, effects, noise])
        times.append(np.sort(events))
        types.append(np.repeat([CAUSE, EFFECT, NOISE], [3, 9, 28])[events.argsort()])
    return Sequences.from_lists(times, types)


def log_likelihood_with(encoder):
    settings = {"encoder": encoder, "d_rnn": 0, "d_model": 16, "layers": 1, "habits": False}
    model = build("hawkes-attention", delayed_effects(0), epochs=10, cycles=0, **settings)
    return score(model, delayed_effects(1, 48))["log_likelihood"]


@pytest.fixture(scope="module")
def with_plain_attention():
    return log_likelihood_with("plain")


@pytest.mark.parametrize("encoder", ["hawkes", "bias"])
def test_a_lag_kernel_beats_plain_attention(encoder, with_plain_attention):
    assert log_likelihood_with(encoder) > with_plain_attention + 0.05


def test_the_models_kernels_bend_out_to_late_lags():
    model = build("hawkes-attention", delayed_effects(0, 4))
    for block in model.encoder.blocks:
        phi = block.attention.phi
        bends = (-phi.biases[0] / phi.weights[0][..., 0]).expm1()
        assert bends.min() > 0 and 30 < bends.max() < 50
