"""Writes the table `single` of bench/results/totals.md: python -m bench.totals

Each row is one forecast of a real log, by the default model, beside what happened.
"""

import warnings
from collections.abc import Iterator

import pandas as pd
import torch

from bench.data import DATA
from bench.record import record
from tppkernels import models

LOGS = DATA / "logs"
RIDGECREST = pd.Timestamp("2019-07-06 03:19:53")
HOUR = 3600


def _truth_and_forecast(times: pd.Series, cut: object, stop: object) -> list[object]:
    """For one sequence whose rate fades."""
    run = models.fit(times[times < cut].to_frame("time"), end_time=cut, final=True)
    totals = run.totals(until=stop).attrs
    interval = f"{totals['median']:,} ({totals['low']:,} to {totals['high']:,})"
    return [int(times.between(cut, stop).sum()), interval]


def _grocery_error() -> float:
    """The sum of absolute errors over the sum of true counts."""
    log = pd.read_csv(LOGS / "grocery.csv", parse_dates=["date"])
    is_past = log["date"].dt.year == 2006
    run = models.fit(log[is_past], final=True)
    expected = run.expect(window="365d", samples=256).set_index("customer")["expected"]
    true = log[~is_past]["customer"].value_counts().reindex(expected.index, fill_value=0)
    return float((expected - true).abs().sum() / true.sum())


def _journey() -> Iterator[list[object]]:
    """The log has one year, so the Christmas Day that is forecast is the next one."""
    campaigns = LOGS / "journey-campaigns.csv"
    run = models.fit(LOGS / "journey.csv", holidays="US", covariates=campaigns, final=True)
    days = run.totals(until="2018-12-27", every="day", samples=16).set_index("start")["expected"]
    visits = f"{days['2018-12-25']:.1f}; {days['2018-12-18']:.1f}"
    yield ["journey.csv: visits on Christmas Day 2018; a week before", "0 in 2017", visits]
    [campaign] = run.effects().query("feature != 'holiday'").itertuples()
    yield [
        "journey.csv: the ratio of a campaign",
        None,
        f"{campaign.ratio:.2f} ({campaign.low:.2f} to {campaign.high:.2f})",
    ]


def single_forecasts() -> Iterator[list[object]]:
    yield ["forecast", "truth", "ours"]
    quakes = pd.to_datetime(pd.read_csv(LOGS / "ridgecrest.csv")["time_string"], format="ISO8601")
    cut, stop = (RIDGECREST + pd.Timedelta(days=days) for days in (2, 5))
    yield ["ridgecrest.csv: days 2 to 5", *_truth_and_forecast(quakes, cut, stop)]
    retweets = pd.read_csv(LOGS / "retweets.csv")["relative_time_second"]
    yield ["retweets.csv: hours 12 to 15", *_truth_and_forecast(retweets, 12 * HOUR, 15 * HOUR)]
    yield ["grocery.csv: the error of 2007, from 2006", None, _grocery_error()]
    yield from _journey()


if __name__ == "__main__":
    warnings.simplefilter("ignore", models.Notice)
    torch.set_num_threads(1)  # so that no figure depends on the core count
    record("totals", "single", list(single_forecasts()))
