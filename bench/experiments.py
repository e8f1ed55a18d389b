"""Every fit behind the accuracy tables. Settings are the defaults unless they are written here."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from bench.kernels import KERNELS
from python_models.events.hawkes_attention.model import HawkesAttentionSettings

EVENTS = ("taxi", "taobao", "stackoverflow")
FILES = [
    "amazon-partial",
    "retweet-partial",
    "taobao-pickle",
    "yelp-airport.pkl",
    "sepsis.csv",
    "receipt.parquet",
    "usgs-2013.csv",
    "san-jacinto.csv",
    "fuel-prices.csv",
    "fuel-holidays.csv",
]
LONG = ("usgs-2013.csv", "san-jacinto.csv", "fuel-prices.csv")  # one sequence each
WINDOWS: dict[str, dict[str, Any]] = {
    "cut at 256": {},
    "window of 256 in 1,024": {"context": 1024, "window": 256},
    "window of 256 in 4,096": {"context": 4096, "window": 256},
}
ETT = {"lookback": 96, "split": "8640,2880,2880"}
HORIZON = {"horizon": 20}
HORIZONS = {f", {events}": {"horizon": events} for events in (5, 10, 20)}
PUBLISHED_HORIZONS = ("taxi", "stackoverflow", "taobao-pickle")  # the CDiff paper's data
# That paper's time windows for the same histories, by the events held out. StackOverflow's unit
# is 11 days. Taobao is left out: it is unclear how many hours a unit of its file is.
INTERVALS = {
    "taxi": {5: 1.125, 10: 2.25, 20: 4.5},
    "stackoverflow": {5: 55 / 11, 10: 110 / 11, 20: 220 / 11},
}
HOTPP = {"protocol": "hotpp"}
ENCODERS = ("hawkes", "bias", "gsm", "plain")
DEFAULT_ENCODER = HawkesAttentionSettings().encoder
SEEDS = range(3)
# In days, and split by events as the published figures are.
QUAKES = {"time_unit": "days", "split": "13442,3449,4400", "end_time": "own"}
LONG_HORIZON_MODELS = ("kairos", "cdiff", "hypro", "dual-tpp", "detpp")
NSTKA_BASELINES = ("time-lstm", "rnn-attention", "tisasrec")


@dataclass(frozen=True)
class Experiment:
    table: str
    data: str
    label: str
    model: str = "hawkes-attention"
    settings: dict[str, Any] = field(default_factory=dict)
    read: dict[str, Any] = field(default_factory=dict)
    seed: int = 0
    scorings: dict[str, dict[str, Any]] = field(default_factory=lambda: {"": {}})

    @property
    def name(self) -> str:
        return f"{self.table}/{self.data}/{self.label}/{self.seed}".replace(" ", "-")

    @property
    def folder(self) -> str:
        """Tables share the fits that have default settings."""
        if self.settings or self.read:
            return self.name
        return f"defaults/{self.data}/{self.model}/{self.seed}"


# The Hawkes Attention paper's Table 8, and our epochs: it states no number.
PAPER = {
    "taxi": ({"d_rnn": 0, "phi_width": 8}, 1e-4, 1e-3, 150),
    "taobao": ({"d_rnn": 64, "phi_width": 8}, 1e-3, 1e-3, 40),
    "stackoverflow": ({"d_rnn": 256, "phi_width": 4}, 1e-3, 1e-2, 30),
}
# The head and the raw lags of its authors' code.
PAPER_DESIGN = {"head": "linear", "gap_embedding": False, "log_lag": False, "d_rnn": 0}
ABLATIONS = {
    "paper": {},
    "shared phi": {"shared_phi": True},
    "with positions": {"positional_encoding": True},
}


def _ablations(
    table: str, data: str, common: dict[str, Any], own: dict[str, Any], seed: int = 0
) -> Iterator[Experiment]:
    for label, change in ABLATIONS.items():
        yield Experiment(
            table, data, label, settings=common | PAPER_DESIGN | own | change, seed=seed
        )
    yield Experiment(table, data, "thp", "thp", common, seed=seed)


def _hawkes_attention() -> Iterator[Experiment]:
    for seed, data in itertools.product(range(3), EVENTS):
        yield Experiment("default", data, "hawkes-attention", seed=seed, scorings={"": HORIZON})
        yield from _ablations("ablations", data, {}, {}, seed)
    for data, (sizes, rate, decay, epochs) in PAPER.items():
        common = {"d_model": 64, "d_hidden": 128, "batch_size": 256, "least_steps": 1}
        training = {"learning_rate": rate, "weight_decay": decay, "epochs": epochs}
        yield from _ablations("paper", data, common | training, sizes | {"head_dim": 64})
    variants: dict[str, dict[str, Any]] = {
        "linear head": {"head": "linear"},
        "attention head": {"head": "attention", "epochs": 10},
    }
    for label, settings in variants.items():
        yield Experiment("variants", "taxi", label, settings=settings)
    for data in ("taobao-pickle", "amazon-partial"):
        yield Experiment("variants", data, "no habits", settings={"habits": False})
    yield Experiment("variants", "stackoverflow", "no cycles", settings={"cycles": 0})
    for seed, data in itertools.product(range(3), LONG):
        for label, settings in WINDOWS.items():
            scorings = {"": {"part": "valid"}}
            yield Experiment(
                "windows", data, label, settings=settings, seed=seed, scorings=scorings
            )
    for data in FILES:
        yield Experiment("files", data, "hawkes-attention")


def _records() -> Iterator[Experiment]:
    for seed in SEEDS:
        yield Experiment(
            "default", "taobao-pickle", "hawkes-attention", seed=seed, scorings={"": HORIZON}
        )
        yield Experiment("default", "amazon-partial", "hawkes-attention", seed=seed)
        for data in PUBLISHED_HORIZONS:
            yield Experiment("horizons", data, "hawkes-attention", seed=seed, scorings=HORIZONS)
        yield Experiment("quakes", "san-jacinto.csv", "times alone", read=QUAKES, seed=seed)
        read = QUAKES | {"features": ["magnitude"]}
        yield Experiment("quakes", "san-jacinto.csv", "with magnitudes", read=read, seed=seed)
    for name in ("hawkes-attention", "detpp"):
        yield Experiment("hotpp", "stackoverflow", name, name, scorings={"": HOTPP})


def encoder_experiment(data: str, encoder: str, seed: int, has_lstm: bool = True) -> Experiment:
    """Scored on the validation split, since it decides the default."""
    settings: dict[str, Any] = {} if encoder == DEFAULT_ENCODER else {"encoder": encoder}
    if not has_lstm:
        settings["d_rnn"] = 0
    table = "encoders" if has_lstm else "no-lstm"
    scorings = {"": {"part": "valid"}}
    return Experiment(table, data, encoder, settings=settings, seed=seed, scorings=scorings)


def _encoders() -> Iterator[Experiment]:
    every = [*KERNELS, *EVENTS, *FILES, "cdnow.csv"]
    for data, encoder, seed in itertools.product(every, ENCODERS, SEEDS):
        yield encoder_experiment(data, encoder, seed)
    for data, encoder, seed in itertools.product(KERNELS, ENCODERS, SEEDS):
        yield encoder_experiment(data, encoder, seed, has_lstm=False)


def _other_event_models() -> Iterator[Experiment]:
    for name in ("hawkes", "rmtpp", "nhp", "sahp", "thp", "attnhp", "iftpp"):
        yield Experiment("baselines", "taxi", name, name)
    for name in NSTKA_BASELINES:
        yield Experiment("baselines", "taxi", name, name)
    for data, name in itertools.product(EVENTS, ("fullynn", "odetpp", "s2p2")):
        yield Experiment("baselines", data, name, name)
    for data, name in itertools.product(PUBLISHED_HORIZONS, LONG_HORIZON_MODELS):
        yield Experiment("horizons", data, name, name, scorings=HORIZONS)
    for data, name in itertools.product(INTERVALS, ("hawkes-attention", "cdiff")):
        scorings = {
            f", {events}": {"horizon": events, "window": window}
            for events, window in INTERVALS[data].items()
        }
        yield Experiment("intervals", data, name, name, scorings=scorings)
    theirs = {**HORIZON, "samples": 7, "decoder": "free", "sampling": {"top_k": 20, "top_p": 0.95}}
    for data in EVENTS:
        scorings = {"": HORIZON, ", 7 samples": theirs}
        yield Experiment("horizon", data, "kairos", "kairos", scorings=scorings)
    theirs = {**HORIZON, "samples": 5, "decoder": "mean"}
    for data in PUBLISHED_HORIZONS:
        scorings = {"": HORIZON, ", 5 averaged": theirs}
        yield Experiment("horizon", data, "cdiff", "cdiff", scorings=scorings)
    for data, label in itertools.product(("pollution", "elevator", "fuel"), ("with", "without")):
        yield Experiment("metp", data, label, "metp", {"use_covariates": label == "with"})


def _series_models() -> Iterator[Experiment]:
    tasks = [
        ("ETTh1.csv", "OT 24", "gsm-transformer", {"horizon": 24, "target": "OT"}),
        ("ETTh1.csv", "all 96", "hawkes-series", {"horizon": 96}),
        ("ETTh2.csv", "all 96", "hawkes-series", {"horizon": 96}),
    ]
    for data, task, model, read in tasks:
        for label, settings in {"": {}, ", no linear path": {"linear_path": False}}.items():
            yield Experiment("series", data, f"{task}: {model}{label}", model, settings, ETT | read)
    kernels = {"gsm": {}, "stationary": {"stationary": True}} | {
        name: {"time_encoding": name} for name in ("none", "sinusoidal", "mercer")
    }
    alone = {"linear_path": False, "learning_rate": 1e-2}
    for data in ("SynD-A", "SynD-F", "SynD-AF", "PM2.5"):
        for label, x in list(kernels.items())[: 5 if data in ("SynD-AF", "PM2.5") else 2]:
            yield Experiment("nstka", data, label, "gsm-transformer", alone | x)
    for name in NSTKA_BASELINES:
        yield Experiment("nstka", "PM2.5", name, f"{name}-series", alone)
        read = ETT | {"horizon": 24, "target": "OT"}
        yield Experiment(
            "series",
            "ETTh1.csv",
            f"OT 24: {name}, no linear path",
            f"{name}-series",
            {"linear_path": False},
            read,
        )


def experiments() -> list[Experiment]:
    groups = _hawkes_attention, _records, _other_event_models, _series_models, _encoders
    return [experiment for group in groups for experiment in group()]
