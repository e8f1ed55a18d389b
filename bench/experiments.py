"""Every fit behind the accuracy tables. Settings are the defaults unless they are written here."""

from dataclasses import dataclass, field
from typing import Any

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
ETT = {"lookback": 96, "split": "8640,2880,2880"}
HORIZON = {"horizon": 20}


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


# The Hawkes Attention paper's Table 8, and our epochs: it states no number.
PAPER = {
    "taxi": ({"d_rnn": 0, "phi_width": 8}, 1e-4, 1e-3, 150),
    "taobao": ({"d_rnn": 64, "phi_width": 8}, 1e-3, 1e-3, 40),
    "stackoverflow": ({"d_rnn": 256, "phi_width": 4}, 1e-3, 1e-2, 30),
}
ABLATIONS = {"shared phi": {"shared_phi": True}, "with positions": {"positional_encoding": True}}


def _paper(data: str) -> list[Experiment]:
    """The paper's settings and ablations, with the head and the raw lags of its authors' code."""
    sizes, rate, decay, epochs = PAPER[data]
    common = {"d_model": 64, "d_hidden": 128, "batch_size": 256, "least_steps": 1}
    training = {"learning_rate": rate, "weight_decay": decay, "epochs": epochs}
    theirs = {"head_dim": 64, "head": "linear", "gap_embedding": False, "log_lag": False}
    found = [
        Experiment("paper", data, label, settings={**common, **training, **sizes, **theirs, **x})
        for label, x in {"paper": {}, **ABLATIONS}.items()
    ]
    return [*found, Experiment("paper", data, "thp", "thp", {**common, **training})]


def experiments() -> list[Experiment]:
    found = [
        Experiment("default", data, "hawkes-attention", seed=seed, scorings={"": HORIZON})
        for seed in range(3)
        for data in EVENTS
    ]
    found += [Experiment("files", data, "hawkes-attention") for data in FILES]
    found += [
        Experiment("baselines", "taxi", name, name)
        for name in ("hawkes", "rmtpp", "nhp", "sahp", "thp", "attnhp", "iftpp")
    ]
    variants = {
        "linear head": {"head": "linear"},
        "attention head": {"head": "attention", "epochs": 10},
        "gsm encoder": {"encoder": "gsm"},
    }
    found += [Experiment("baselines", "taxi", label, settings=x) for label, x in variants.items()]
    for data in EVENTS:
        found += _paper(data)
        found += [
            Experiment("ablations", data, label, settings=x)
            for label, x in {**ABLATIONS, "plain encoder": {"encoder": "plain"}}.items()
        ]

    found.append(Experiment("ablations", "stackoverflow", "no cycles", settings={"cycles": 0}))

    theirs = {**HORIZON, "samples": 7, "decoder": "free", "sampling": {"top_k": 20, "top_p": 0.95}}
    found += [
        Experiment(
            "horizon", data, "kairos", "kairos", scorings={"": HORIZON, ", 7 samples": theirs}
        )
        for data in EVENTS
    ]
    theirs = {**HORIZON, "samples": 5, "decoder": "mean"}
    found += [
        Experiment(
            "horizon", data, "cdiff", "cdiff", scorings={"": HORIZON, ", 5 averaged": theirs}
        )
        for data in ("taxi", "taobao-pickle", "stackoverflow")
    ]

    for label, settings in {"": {}, ", no linear path": {"linear_path": False}}.items():
        oil = {**ETT, "horizon": 24, "target": "OT"}
        found.append(
            Experiment(
                "series",
                "ETTh1.csv",
                f"OT 24: gsm-transformer{label}",
                "gsm-transformer",
                settings,
                oil,
            )
        )
        found += [
            Experiment(
                "series",
                data,
                f"all 96: hawkes-series{label}",
                "hawkes-series",
                settings,
                {**ETT, "horizon": 96},
            )
            for data in ("ETTh1.csv", "ETTh2.csv")[: 2 - bool(settings)]
        ]
    kernels = {"gsm": {}, "stationary": {"stationary": True}} | {
        name: {"time_encoding": name} for name in ("none", "sinusoidal", "mercer")
    }
    for data in ("SynD-A", "SynD-F", "SynD-AF", "PM2.5"):
        alone = {"linear_path": False, "learning_rate": 1e-2}
        found += [
            Experiment("nstka", data, label, "gsm-transformer", alone | x)
            for label, x in list(kernels.items())[: 5 if data in ("SynD-AF", "PM2.5") else 2]
        ]
    for data in ("pollution", "elevator", "fuel"):
        found += [
            Experiment("metp", data, label, "metp", {"use_covariates": label == "with"})
            for label in ("with", "without")
        ]
    return found
