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


def _paper(data: str) -> dict[str, Any]:
    """The Hawkes Attention paper's sizes, with the head and the raw lags of its authors' code."""
    rnn, width, decay = {
        "taxi": (0, 8, 1e-3),
        "taobao": (64, 8, 1e-3),
        "stackoverflow": (256, 4, 1e-2),
    }[data]
    sizes = {"d_model": 64, "d_hidden": 128, "head_dim": 64, "d_rnn": rnn, "phi_width": width}
    training = {"weight_decay": decay, "learning_rate": 1e-3, "epochs": 10}
    return {
        **sizes,
        **training,
        "head": "linear",
        "gap_embedding": False,
        "log_lag": False,
    }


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
        "plain encoder": {"encoder": "plain"},
    }
    found += [Experiment("baselines", "taxi", label, settings=x) for label, x in variants.items()]
    for data in EVENTS:
        ablations = {
            "paper": {},
            "shared phi": {"shared_phi": True},
            "with positions": {"positional_encoding": True},
        }
        found += [
            Experiment("paper", data, label, settings=_paper(data) | x)
            for label, x in ablations.items()
        ]
        same = {
            k: x
            for k, x in _paper(data).items()
            if k in ("d_model", "d_hidden", "weight_decay", "learning_rate", "epochs")
        }
        found.append(Experiment("paper", data, "thp", "thp", same))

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
