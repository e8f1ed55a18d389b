"""Writes bench/results/observation.md: python -m bench.observation [TABLE ...]

The table `effects` needs `pip install lifelines`.
"""

import functools
import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from bench.data import DATA
from bench.record import record
from tppkernels import models

LOGS = DATA / "logs"
DAY = pd.Timedelta(days=1)
Rows = list[list[Any]]

# Set before any was run.
TERMINAL = ["BILLED", "DELETE"]
CUTS = ("2013-07-02", "2013-10-02", "2014-01-02")
BILLING_DAYS = 360


@functools.cache
def _billing() -> pd.DataFrame:
    """Each case up to its first terminal event."""
    log = pd.read_csv(LOGS / "billing.csv", parse_dates=["time"]).sort_values("time", kind="stable")
    is_terminal = log["activity"].isin(TERMINAL)
    return log[is_terminal.groupby(log["case"]).cumsum() == is_terminal]


def _closings(log: pd.DataFrame) -> pd.DataFrame:
    return log[log["activity"].isin(TERMINAL)].set_index("case")


def _before(cut: str) -> pd.DataFrame:
    return _billing()[_billing()["time"] < cut]


@functools.cache
def _fitted(cut: str) -> models.Run:
    return models.fit(_before(cut), terminal=TERMINAL, end_time=cut, time_unit="days")


def _same_last_type(past: pd.DataFrame) -> pd.Series:
    """For each case: the median days from an event of its last type to the end of a closed case."""
    days = (past["case"].map(_closings(past)["time"]) - past["time"]) / DAY
    medians = days.groupby(past["activity"]).median()
    return past.groupby("case")["activity"].last().map(medians).fillna(days.median())


def _errors_at(cut: str) -> list[Any]:
    past = _before(cut)
    log = _billing()
    horizon = (log["time"].max() - pd.Timestamp(cut)) / DAY
    table = _fitted(cut).remaining().set_index("case")
    true = (_closings(log)["time"].reindex(table.index) - pd.Timestamp(cut)) / DAY
    silences = (pd.Timestamp(cut) - past.groupby("case")["time"].max()) / DAY
    rule = _same_last_type(past)

    def capped(days: pd.Series) -> pd.Series:
        return days.reindex(table.index).fillna(np.inf).clip(0, horizon)

    forecasts = (table["median"], rule, rule - silences)
    errors = [(capped(days) - capped(true)).abs().mean() for days in forecasts]
    return [cut, len(table), int(true.isna().sum()), round(horizon), *errors]


def remaining() -> Rows:
    header = ["cut", "open cases", "never seen to close", "horizon, days", "remaining"]
    return [[*header, "(same_last_type)", "(the same, less the silence)"], *map(_errors_at, CUTS)]


def billed() -> Rows:
    cut = CUTS[0]
    run = _fitted(cut)
    open_cases = run.remaining(samples=1)["case"]
    closings = _closings(_billing()).reindex(open_cases)
    in_time = closings[closings["time"] <= pd.Timestamp(cut) + BILLING_DAYS * DAY]
    expected = run.expect(window=BILLING_DAYS, by="type").groupby("activity")["expected"].sum()
    rows: Rows = [["outcome", "open cases", "true", "forecast", "forecast / true"]]
    for name in TERMINAL:
        true = int((in_time["activity"] == name).sum())
        rows.append([name, len(open_cases), true, expected[name], expected[name] / true])
    return rows


def effects() -> Rows:
    from lifelines import CoxPHFitter

    trial = pd.read_csv(LOGS / "cgd.csv")
    rows: Rows = [["features", "of", "ratio", "low", "high", "lifelines", "its low", "its high"]]
    rows[0].append("log ratios apart, in its standard errors")
    for features in (["treat"], ["treat", "inherit", "age", "steroids"]):
        ours = models.fit(trial, features=features, epochs=1).effects()
        ours = ours[ours["low"] < ours["high"]]  # without the values that others are set against
        columns = {
            x.feature: trial[x.feature] if pd.isna(x.value) else trial[x.feature] == x.value
            for x in ours.itertuples()
        }
        theirs = CoxPHFitter().fit(
            trial[["id", "tstart", "tstop", "status"]].assign(**columns),
            duration_col="tstop",
            event_col="status",
            entry_col="tstart",
            cluster_col="id",
        )
        for x in ours.itertuples():
            their = theirs.summary.loc[x.feature]
            name = x.feature if pd.isna(x.value) else f"{x.feature} = {x.value}"
            ratios = their[["exp(coef)", "exp(coef) lower 95%", "exp(coef) upper 95%"]]
            apart = abs(np.log(x.ratio) - their["coef"]) / their["se(coef)"]
            rows.append([len(features), name, x.ratio, x.low, x.high, *ratios, apart])
    return rows


class Table(NamedTuple):
    name: str
    measure: Callable[[], Rows]
    packages: tuple[str, ...] = ()  # of its rivals


TABLES = [
    Table("remaining", remaining),
    Table("billed", billed),
    Table("effects", effects, packages=("lifelines",)),
]

if __name__ == "__main__":
    warnings.simplefilter("ignore", models.Notice)
    torch.set_num_threads(1)  # so that no figure depends on the core count
    by_name = {table.name: table for table in TABLES}
    for table in [by_name[name] for name in sys.argv[1:]] or TABLES:
        record("observation", table.name, table.measure(), table.packages)
