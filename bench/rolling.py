"""Rolling backtests of totals and of each sequence's count: python -m bench.rolling

It writes the table `rolling` of bench/results/totals.md. With any argument, it only prints.
"""

import argparse
import functools
import itertools
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from statistics import fmean
from typing import NamedTuple

import numpy as np
import pandas as pd

from bench import boosted_trees
from bench.data import DATA
from bench.pool import one_thread_each
from bench.record import record
from python_models.data.sequences import Sequences
from python_models.evaluation import rules
from python_models.evaluation.tables import markdown
from tppkernels import models

WINDOWS = 13
LEVEL = 0.8
SAMPLES = 128  # the default is up to eight times as many, and as slow
PAST_ERRORS = 26  # of the last window, whose quantiles give its interval
DAY = pd.Timedelta(days=1)
Rows = list[list[object]]


@dataclass(frozen=True)
class Log:
    file: str
    window_days: int
    time: str
    id: str | None = None
    type: str | None = None
    has_header: bool = True  # if not, `time` is the first of two columns
    last_day: str | None = None  # by default, that of the last event

    def events(self) -> pd.DataFrame:
        """With the columns id, time and type."""
        path = DATA / "logs" / self.file
        if path.suffix == ".parquet":
            table = pd.read_parquet(path)
        elif not self.has_header:
            table = pd.read_csv(path, sep=";", names=[self.time, "price"])
        else:
            table = pd.read_csv(path, sep=None, engine="python", keep_default_na=False, dtype=str)
        times = pd.to_datetime(table[self.time], format="ISO8601", utc=True).dt.tz_localize(None)
        ids = table[self.id] if self.id else "all"
        types = table[self.type] if self.type else "event"
        return pd.DataFrame({"id": ids, "time": times, "type": types}).sort_values(
            "time", kind="stable"
        )

    def cuts(self, events: pd.DataFrame, windows_earlier: int) -> pd.DatetimeIndex:
        """The edges of the windows, each at a midnight."""
        end = pd.Timestamp(self.last_day or events["time"].max()).normalize() + DAY
        window = self.window_days * DAY
        return pd.date_range(end=end - windows_earlier * window, periods=WINDOWS + 1, freq=window)


LOGS = [
    Log("journey.csv", 7, "date", "household"),
    Log("usgs-2013.csv", 7, "time", type="type"),
    Log("cdnow.csv", 14, "date", "customer"),
    Log("grocery.csv", 14, "date", "customer"),
    Log("billing.csv", 14, "time", "case", "activity"),
    Log("receipt.parquet", 14, "time:timestamp", "case:concept:name", "concept:name"),
    Log("sepsis.csv", 14, "timestamp", "case_id", "activity", last_day="2015-02-26"),
    Log("fuel-prices.csv", 14, "time", has_header=False),
    Log("san-jacinto.csv", 28, "time"),
]


class Interval(NamedTuple):
    low: float
    high: float

    def holds(self, truth: float) -> bool:
        return self.low <= truth <= self.high

    def score(self, truth: float) -> float:
        outside = max(self.low - truth, truth - self.high, 0)
        return self.high - self.low + 2 / (1 - LEVEL) * outside


class Window(NamedTuple):
    true_total: int  # new sequences included
    total: float
    interval: Interval
    last_window_interval: Interval
    old_total_holds: bool  # of the sequences that had begun, in the interval of `expect`
    errors: pd.DataFrame  # of each of those sequences, with a column for each forecaster


def _between(events: pd.DataFrame, start: pd.Timestamp, stop: pd.Timestamp) -> pd.DataFrame:
    return events[events["time"].between(start, stop, inclusive="left")]


def _last_window_interval(past: pd.DataFrame, cut: pd.Timestamp, window: pd.Timedelta) -> Interval:
    windows = min((cut - past["time"].min()) // window, PAST_ERRORS + 1)
    totals = [len(_between(past, cut - (n + 1) * window, cut - n * window)) for n in range(windows)]
    errors = np.quantile(-np.diff(totals), [(1 - LEVEL) / 2, (1 + LEVEL) / 2])
    return Interval(*(totals[0] + errors).clip(min=0))


def _rivals(past: pd.DataFrame, cut: pd.Timestamp, window_days: int) -> pd.DataFrame:
    in_days = past.assign(time=(past["time"] - cut) / DAY)
    by_id = in_days.groupby("id")["time"]
    times = [of_id.to_numpy() for _, of_id in by_id]
    spans = Sequences.from_lists(
        times, [np.zeros(len(x)) for x in times], ends=np.zeros(len(times))
    )
    pareto_nbd = rules.pareto_nbd(rules.Past.of(spans, with_amounts=False), LEVEL)
    last_window = (in_days["time"] >= -window_days).groupby(in_days["id"]).sum()
    return pd.DataFrame(
        {
            "LightGBM": boosted_trees.expected_counts(in_days, 0, window_days),
            "Pareto/NBD": pd.Series(
                pareto_nbd(np.full(len(times), window_days)).expected, last_window.index
            ),
            "last window": last_window,
        }
    )


def _as_read(past: pd.DataFrame, cut: pd.Timestamp) -> dict[str, object]:
    """With dates only, a bare date in `end_time` would mean that day's end."""
    has_dates_only = (past["time"] == past["time"].dt.normalize()).all()
    end = str((cut - DAY).date()) if has_dates_only else str(cut)
    return {"id_column": "id", "type_column": "type", "end_time": end}


def rolled(log: Log, windows_earlier: int) -> Iterator[Window]:
    """Fits once, and then gives the run the log so far for each window."""
    events = log.events()
    cuts = log.cuts(events, windows_earlier)
    first_past = events[events["time"] < cuts[0]]
    run = models.fit(first_past, final=True, **_as_read(first_past, cuts[0]))
    for cut, stop in itertools.pairwise(cuts):
        past = events[events["time"] < cut]
        hidden = _between(events, cut, stop)
        asked = {"until": str(stop), "level": LEVEL, "samples": SAMPLES, **_as_read(past, cut)}
        totals = run.totals(past, **asked).attrs
        rows = run.expect(past, **asked)
        counts = _rivals(past, cut, log.window_days).assign(ours=rows.set_index("id")["expected"])
        true = hidden["id"].value_counts().reindex(counts.index, fill_value=0)
        yield Window(
            true_total=len(hidden),
            total=totals["expected"],
            interval=Interval(totals["low"], totals["high"]),
            last_window_interval=_last_window_interval(past, cut, stop - cut),
            old_total_holds=rows.attrs["total_low"] <= true.sum() <= rows.attrs["total_high"],
            errors=counts.sub(true, axis=0),
        )


def scores(windows: list[Window]) -> dict[str, float]:
    mean_total = fmean(x.true_total for x in windows)
    rmse = np.sqrt(np.square(pd.concat([x.errors for x in windows])).mean())

    return {
        "total over truth": fmean(x.total for x in windows) / mean_total,
        "coverage": fmean(x.interval.holds(x.true_total) for x in windows),
        "coverage of expect": fmean(x.old_total_holds for x in windows),
        "last window's coverage": fmean(
            x.last_window_interval.holds(x.true_total) for x in windows
        ),
        "interval score": fmean(x.interval.score(x.true_total) for x in windows) / mean_total,
        "last window's score": fmean(x.last_window_interval.score(x.true_total) for x in windows)
        / mean_total,
        "RMSE": rmse["ours"],
        **{f"RMSE over {name}": rmse["ours"] / rmse[name] for name in rmse.index.drop("ours")},
    }


def _scores_of(log: Log, windows_earlier: int) -> dict[str, float]:
    of_log = scores(list(rolled(log, windows_earlier)))
    print(log.file, of_log, file=sys.stderr, flush=True)
    return of_log


def table(logs: list[Log], windows_earlier: int) -> Rows:
    scores_of = functools.partial(_scores_of, windows_earlier=windows_earlier)
    with one_thread_each() as pool:
        slowest_first = logs[::-1]
        frame = pd.DataFrame(
            pool.map(scores_of, slowest_first), [log.file for log in slowest_first]
        )[::-1]
    is_ratio = frame.columns.str.contains(" over ")
    overall = frame.mean().where(~is_ratio, np.exp(np.log(frame).mean()))
    frame.loc["all"] = overall.drop("RMSE")
    cells = frame.map(lambda value: f"{value:.3f}", na_action="ignore").fillna("-")
    return [["log", *frame.columns], *cells.reset_index().to_numpy().tolist()]


def main() -> None:
    by_file = {log.file: log for log in LOGS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--logs", nargs="+", choices=by_file, default=list(by_file))
    parser.add_argument(
        "--earlier", type=int, default=0, help="so many windows earlier, to choose a method on"
    )
    asked = parser.parse_args()
    rows = table([by_file[file] for file in asked.logs], asked.earlier)
    if sys.argv[1:]:
        print(markdown(rows))
    else:
        record("totals", "rolling", rows, packages=["lightgbm"])


if __name__ == "__main__":
    main()
