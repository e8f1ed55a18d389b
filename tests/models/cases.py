"""Every event model at a small size, and the data to build it on."""

import contextlib

import numpy as np
import pytest
import torch

from python_models.data.covariates import Covariates
from python_models.data.events.dataset import EventData
from python_models.data.sequences import Sequences
from python_models.events.base import EventModel
from python_models.registry import MODELS, model_class
from python_models.training import run as runs
from python_models.training.abilities import TrainsInStages
from python_models.training.trainer import Trainer

EVENT_MODELS = [name for name in MODELS if issubclass(model_class(name), EventModel)]
WITHOUT_NETWORK = ["repeat-buying"]  # it has no gradient, and its types ignore the history
VARIANTS = {name: (name, {}) for name in EVENT_MODELS} | {
    "linear-head": (
        "hawkes-attention",
        {"head": "linear", "positional_encoding": True, "d_rnn": 0},
    ),
    "attention-head": ("hawkes-attention", {"head": "attention", "layers": 1}),
    "shared-phi": ("hawkes-attention", {"head": "attention", "shared_phi": True, "layers": 1}),
    "gsm-encoder": ("hawkes-attention", {"encoder": "gsm"}),
    "bias-in-window": ("hawkes-attention", {"encoder": "bias", "window": 3}),
    "kairos-separate": ("kairos", {"separate_embeddings": True, "binning": "equal"}),
}

# What models share, such as silence, endings, amounts, clocks and draws, is tested on the first
# model of each kind of law. A model that is not listed is a kind of its own, and gets every test.
KINDS_OF_LAW = {
    "rates in steps": ["hawkes-attention", "time-lstm", "tisasrec", "rnn-attention"],
    "a formula of the counts so far": ["repeat-buying"],
    "rates with a closed integral": ["hawkes", "rmtpp"],
    "rates that are integrated numerically": ["nhp", "sahp", "thp", "attnhp", "odetpp", "s2p2"],
    "rates on a grid of time steps": ["metp"],
    "a density of the gap": ["iftpp"],
    "a network for the integral": ["fullynn"],
    "tokens": ["kairos"],
    "diffusion": ["cdiff"],
    "a set of slots": ["detpp"],
    "another model's futures, revised": ["hypro", "dual-tpp"],
    "a series in patches": ["hawkes-series"],
    "a series through a decoder": ["gsm-transformer"],
    "a series read as events": ["time-lstm-series", "tisasrec-series", "rnn-attention-series"],
}
_REPRESENTED = {name for _, *others in KINDS_OF_LAW.values() for name in others}
ONE_OF_EACH_KIND = [name for name in MODELS if name not in _REPRESENTED]
EVENT_KINDS = [name for name in ONE_OF_EACH_KIND if name in EVENT_MODELS]
KINDS_THAT_HEED_SILENCE = [name for name in EVENT_KINDS if model_class(name).heeds_silence]


def skip_without_network(variant):
    if variant in WITHOUT_NETWORK:
        pytest.skip("it has no network")


def class_of(variant):
    return model_class(VARIANTS[variant][0])


def random_sequences(lengths, types=3, scale=1.0, seed=0, gaps=None):
    rng = np.random.default_rng(seed)
    gaps = gaps or (lambda n: rng.exponential(1, n))
    times = [gaps(n).cumsum() * scale for n in lengths]
    clock = np.linspace(0, 1.1 * max(x.max(initial=1e-9) for x in times), 400)
    series = np.sin(np.arange(400) / 2)[:, None]
    outside = Covariates(["x"], [clock], [series], np.zeros(len(lengths), int), clock[-1:])
    kinds = [rng.integers(types, size=n) for n in lengths]
    return Sequences.from_lists(times, kinds, covariates=outside)


def build(variant, train, types=3, epochs=0, **settings):
    """A model in evaluation mode, trained on `train` for `epochs`."""
    name, fixed = VARIANTS[variant]
    kind = model_class(name)
    chosen = kind.Settings(
        **{"d_model": 8} if "d_model" in kind.Settings.model_fields else {}
    ).model_copy(update={"epochs": max(epochs, 1), **fixed, **settings})
    data = EventData(train, {"train": train}, [], [str(k) for k in range(types)])
    torch.manual_seed(0)
    model = kind(chosen, kind.measure(data, chosen))
    model.prepare(train)
    if not epochs or name in WITHOUT_NETWORK:
        return model.eval()
    trainer = Trainer(model, 0)
    for epoch in range(epochs):
        if isinstance(model, TrainsInStages):
            model.begin_epoch(epoch)
        trainer.epoch(model.examples(train), epoch)
    return model.eval()


def lively(variant, train, types=3):
    """Untrained, but far enough from its constant start to depend on its inputs."""
    model = build(variant, train, types)
    with torch.no_grad():
        for parameter in model.parameters():
            parameter.add_(0.15 * torch.randn_like(parameter))
    return model


@contextlib.contextmanager
def interrupted_after_an_epoch():
    """The fit inside it stops as at Ctrl-C, once it has saved."""
    save_epoch = runs.save_epoch

    def save_and_stop(*arguments):
        save_epoch(*arguments)
        raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(runs, "save_epoch", save_and_stop)
        yield
