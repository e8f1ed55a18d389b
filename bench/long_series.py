"""Table 9 of the Hawkes Attention paper: python -m bench.long_series [SERIES...].

It goes on where it stopped. The protocol is iTransformer's: all columns from a lookback of 96,
standardised by the training rows, and scored on every window of the test rows. The tables are
written to bench/results/long_series.md unless only some series are named.
"""

import sys
from typing import NamedTuple

from bench.accuracy import complete, result
from bench.experiments import Experiment
from bench.record import record
from python_models.evaluation.tables import markdown

MODEL = "hawkes-series"
LOOKBACK = 96
HORIZONS = (96, 192, 336, 720)


class Series(NamedTuple):
    name: str
    data: str
    split: str  # rows: 12, 4 and 4 months of ETT, and 70%, 10% and 20% of the others


SERIES = (
    Series("ETTh1", "ETTh1.csv", "8640,2880,2880"),
    Series("ETTh2", "ETTh2.csv", "8640,2880,2880"),
    Series("ETTm1", "ETTm1.zip", "34560,11520,11520"),
    Series("ETTm2", "ETTm2.zip", "34560,11520,11520"),
    Series("Exchange", "exchange_rate.txt.gz", "5311,760,1517"),
    Series("Weather", "weather-as-published", "36887,5270,10539"),
    Series("Weather-cleaned", "weather.zip", "36887,5270,10539"),  # -9999 is read as missing
)


class Published(NamedTuple):
    """The paper's model, three of its eleven baselines, and the best of the eleven."""

    paper: float | None = None  # this and the next four are MSE
    itransformer: float | None = None
    rlinear: float | None = None
    patchtst: float | None = None
    best: float | None = None
    paper_mae: float | None = None
    best_mae: float | None = None


PUBLISHED = {
    "ETTh1": {
        96: Published(0.410, 0.386, 0.386, 0.414, 0.376, 0.414, 0.395),
        192: Published(0.478, 0.441, 0.437, 0.460, 0.420, 0.453, 0.424),
        336: Published(0.496, 0.487, 0.479, 0.501, 0.459, 0.463, 0.446),
        720: Published(0.504, 0.503, 0.481, 0.500, 0.481, 0.488, 0.470),
    },
    "ETTh2": {
        96: Published(0.326, 0.297, 0.288, 0.302, 0.288, 0.371, 0.338),
        192: Published(0.421, 0.380, 0.374, 0.388, 0.374, 0.421, 0.390),
        336: Published(0.450, 0.428, 0.415, 0.426, 0.415, 0.452, 0.426),
        720: Published(0.455, 0.427, 0.420, 0.431, 0.420, 0.467, 0.440),
    },
    "ETTm1": {
        96: Published(0.343, 0.334, 0.335, 0.329, 0.329, 0.377, 0.367),
        192: Published(0.400, 0.377, 0.391, 0.367, 0.367, 0.407, 0.380),
        336: Published(0.408, 0.426, 0.424, 0.399, 0.399, 0.411, 0.410),
        720: Published(0.500, 0.491, 0.487, 0.454, 0.454, 0.460, 0.439),
    },
    "ETTm2": {
        96: Published(0.185, 0.180, 0.182, 0.175, 0.175, 0.270, 0.259),
        # The table has 0.209 for FEDformer, where other papers have 0.269.
        192: Published(0.274, 0.250, 0.246, 0.241, 0.241, 0.335, 0.302),
        336: Published(0.321, 0.311, 0.307, 0.305, 0.305, 0.361, 0.342),
        720: Published(0.440, 0.412, 0.407, 0.402, 0.402, 0.424, 0.398),
    },
    "Exchange": {
        96: Published(0.100, 0.086, 0.093, 0.088, 0.086, 0.227, 0.205),
        192: Published(0.193, 0.177, 0.184, 0.176, 0.176, 0.320, 0.299),
        336: Published(0.373, 0.341, 0.351, 0.301, 0.301, 0.445, 0.397),
        720: Published(0.911, 0.847, 0.886, 0.901, 0.839, 0.725, 0.691),
    },
    "Weather": {
        96: Published(0.168, 0.174, 0.192, 0.177, 0.158, 0.223, 0.214),
        192: Published(0.218, 0.221, 0.240, 0.225, 0.206, 0.264, 0.254),
        336: Published(0.289, 0.278, 0.292, 0.278, 0.272, 0.307, 0.296),
        720: Published(0.355, 0.358, 0.364, 0.354, 0.345, 0.353, 0.347),
    },
}
OURS = [MODEL, "ridge", "last value"]
MSE_HEADER = ["series", "horizon", *OURS, "paper", "iTransformer", "RLinear", "PatchTST", "best"]
MAE_HEADER = ["series", "horizon", *OURS, "paper", "best"]


def experiment(series: Series, horizon: int) -> Experiment:
    read = {"lookback": LOOKBACK, "horizon": horizon, "split": series.split}
    return Experiment("long-series", series.data, f"horizon {horizon}", MODEL, read=read)


def measured(series: Series, horizon: int, metric: str) -> list[float]:
    """The scores of `OURS`. The model is fitted unless they are stored."""
    scores = result(experiment(series, horizon))["scores"][""]
    trivial = scores["baselines"]
    return [scores[metric], trivial["ridge"][metric], trivial["last_value"][metric]]


def _row(series: Series, horizon: int, figures: list[float | None]) -> list[str]:
    name = series.name if horizon == HORIZONS[0] else ""
    return [name, str(horizon), *("-" if x is None else f"{x:.3f}" for x in figures)]


def main() -> None:
    known = [series.name for series in SERIES]
    wanted = sys.argv[1:] or known
    if unknown := [name for name in wanted if name not in known]:
        sys.exit(f"unknown series {unknown[0]!r}. Known: {', '.join(known)}.")
    chosen = [series for series in SERIES if series.name in wanted]
    complete([experiment(series, horizon) for series in chosen for horizon in HORIZONS])
    mse_rows = [MSE_HEADER]
    mae_rows = [MAE_HEADER]
    for series in chosen:
        for horizon in HORIZONS:
            theirs = PUBLISHED.get(series.name, {}).get(horizon, Published())
            baselines = [theirs.itransformer, theirs.rlinear, theirs.patchtst, theirs.best]
            mse = measured(series, horizon, "mse")
            mae = measured(series, horizon, "mae")
            mse_rows.append(_row(series, horizon, [*mse, theirs.paper, *baselines]))
            mae_rows.append(_row(series, horizon, [*mae, theirs.paper_mae, theirs.best_mae]))
    for name, rows in {"mse": mse_rows, "mae": mae_rows}.items():
        if len(chosen) == len(SERIES):
            record("long_series", name, rows)
        else:
            print(f"\n## {name}\n\n{markdown(rows)}")


if __name__ == "__main__":
    main()
