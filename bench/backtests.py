"""Writes bench/results/backtests.md: python -m bench.backtests [shop] [choices]"""

import statistics
import sys
import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch

from bench.data import DATA
from bench.pool import one_thread_each
from bench.record import record
from tppkernels import models

LOGS = DATA / "logs"
SEEDS = (0, 1, 2)
Rows = list[list[Any]]

SHOP_MODELS: dict[str, dict[str, Any]] = {
    "hawkes-attention": {"amount": "amount"},
    "with starting_law=off": {
        "amount": "amount",
        "settings": {"starting_law": "off"},
        "samples": 256,
    },
    "repeat-buying": {"model": "repeat-buying", "amount": "amount"},
    "hawkes": {"model": "hawkes", "samples": 256},
}
TRAINING_END = pd.Timestamp("1997-10-01")
INNER_WINDOWS = (61, 91, 138)  # in days


def _means(results: list[Mapping[str, Any]], keys: list[str]) -> list[float | None]:
    columns = ([result[key] for result in results] for key in keys)
    return [None if None in column else statistics.fmean(column) for column in columns]


def _shop_backtest(name: str, seed: int) -> Mapping[str, Any]:
    return models.backtest(LOGS / "cdnow.csv", window="273d", seed=seed, **SHOP_MODELS[name])


def shop() -> Rows:
    keys = ["total", "count_rmse", "count_correlation", "brier", "amount_total", "amount_rmse"]
    rows: Rows = [["model", *keys, "count_rmse by seed"]]
    first: Mapping[str, Any] = {}  # which has amounts
    with one_thread_each() as pool:
        by_model = {name: pool.map(partial(_shop_backtest, name), SEEDS) for name in SHOP_MODELS}
        for name, of_seeds in by_model.items():
            results = list(of_seeds)
            first = first or results[0]
            rows.append([name, *_means(results, keys), [x["count_rmse"] for x in results]])
            print(rows[-1], file=sys.stderr)
    rules = first["baselines"]
    rows += [[f"({name})", *_means([x], keys), None] for name, x in rules.items()]
    return rows


def _inner_errors(log: pd.DataFrame, days: int) -> dict[str, float]:
    cut = TRAINING_END - pd.Timedelta(days=days)
    past = log[log["date"] < cut]
    true = log[log["date"] >= cut]["customer"].value_counts()

    def errors(run: models.Run) -> pd.Series:
        expected = run.expect(until=TRAINING_END).set_index("customer")["expected"]
        return expected - true.reindex(expected.index, fill_value=0)

    def rmse(error: pd.Series) -> float:
        return float(np.sqrt(np.square(error).mean()))

    whole, halved = [], []
    for seed in SEEDS:
        run = models.fit(past, seed=seed, settings={"correction": "on"}, split=[0.85, 0.15, 0])
        whole.append(errors(run))
        run.model.scale_correction(0.5)
        halved.append(errors(run))
    run.model.scale_correction(0)
    cheapest = models.backtest(log, window=f"{days}d", model="hawkes", epochs=1, samples=1)
    return {
        "the starting law alone": rmse(errors(run)),
        "with half the correction": statistics.fmean(map(rmse, halved)),
        "with all of it": statistics.fmean(map(rmse, whole)),
        "with all of it, three seeds averaged": rmse(sum(whole) / len(SEEDS)),
        "(bg_nbd)": cheapest["baselines"]["bg_nbd"]["count_rmse"],
    }


def choices() -> Rows:
    """Backtests inside CDNOW's training period."""
    log = pd.read_csv(LOGS / "cdnow.csv", parse_dates=["date"])
    columns = [_inner_errors(log[log["date"] < TRAINING_END], days) for days in INNER_WINDOWS]
    rows = [[name, *(column[name] for column in columns)] for name in columns[0]]
    return [["count_rmse", *(f"{days}d" for days in INNER_WINDOWS)], *rows]


if __name__ == "__main__":
    warnings.simplefilter("ignore", models.Notice)
    torch.set_num_threads(1)  # so that no figure depends on the core count
    tables = {"shop": shop, "choices": choices}
    for name in sys.argv[1:] or tables:
        record("backtests", name, tables[name]())
