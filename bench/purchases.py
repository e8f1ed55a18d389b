"""Each customer's purchases after a cut, forecast beside simple rules: python -m bench.purchases"""

import statistics
import sys
import tempfile
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import python_models as jobs
from bench.data import DATA
from python_models.evaluation.tables import markdown
from python_models.events.parts.repeats import Summary, fit_bg_nbd

DAY = pd.Timedelta(days=1)
SEEDS = (0, 1, 2)
SAMPLES = 128
MODELS: dict[str, dict[str, Any]] = {
    "hawkes-attention": {},
    "hawkes-attention, starting_law=off": {"settings": {"starting_law": "off"}},
    "hawkes": {"model": "hawkes"},
    "kairos": {"model": "kairos"},
}


class Backtest(NamedTuple):
    """A log of `customer` and `date`, known up to `cut` and hidden from then to `end`."""

    log: pd.DataFrame
    cut: pd.Timestamp
    end: pd.Timestamp

    @property
    def past(self) -> pd.DataFrame:
        return self.log[self.log["date"] <= self.cut]

    def counts(self, events: pd.DataFrame) -> pd.Series:
        customers = np.sort(self.past["customer"].unique())
        return events["customer"].astype(int).value_counts().reindex(customers, fill_value=0)

    def scores(self, expected: pd.Series) -> list[float]:
        """The total, and the RMSE and correlation of each customer's count."""
        true = self.counts(self.log[self.log["date"].between(self.cut + DAY, self.end)])
        error = float(np.sqrt(((expected - true) ** 2).mean()))
        return [float(expected.sum()), error, float(expected.corr(true))]

    def forecast(self, seed: int, **options: Any) -> pd.Series:
        with tempfile.TemporaryDirectory() as folder:
            run = jobs.fit(self.past, folder, seed=seed, **options)
        drawn = jobs.forecast(run, self.past, until=self.end + DAY, raw=True, samples=SAMPLES)
        return self.counts(drawn) / SAMPLES

    def simple_rules(self) -> dict[str, pd.Series]:
        dates = self.past.groupby("customer")["date"]
        x = dates.size() - 1
        last = (dates.max() - dates.min()) / DAY
        watched = (self.cut - dates.min()) / DAY
        ahead = (self.end - self.cut) / DAY
        law = fit_bg_nbd(Summary(x.to_numpy(), last.to_numpy(), watched.to_numpy()))
        r, alpha, a, b = law.r, law.alpha, law.a, law.b
        share = ahead / (alpha + watched + ahead)
        unspent = (1 - share) ** (r + x) * special.hyp2f1(r + x, b + x, a + b + x - 1, share)
        gone = (x > 0) * a / (b + x - 1) * ((alpha + watched) / (alpha + last)) ** (r + x)
        return {
            "(BG/NBD)": (a + b + x - 1) / (a - 1) * (1 - unspent) / (1 + gone),
            "(own rate)": x * ahead / watched.clip(lower=1),
        }


def main() -> None:
    warnings.simplefilter("ignore", jobs.Notice)
    log = pd.read_csv(DATA / "logs/cdnow.csv", parse_dates=["date"])
    test = Backtest(log, pd.Timestamp("1997-09-30"), pd.Timestamp("1998-06-30"))
    rows: list[list[Any]] = [["model", "total", "rmse", "correlation", "rmse by seed"]]
    for name, options in MODELS.items():
        runs = [test.scores(test.forecast(seed, **options)) for seed in SEEDS]
        means = [statistics.fmean(column) for column in zip(*runs, strict=True)]
        print(name, runs, file=sys.stderr)
        rows.append([name, *means, [run[1] for run in runs]])
    rows += [[name, *test.scores(rule), None] for name, rule in test.simple_rules().items()]
    print(markdown(rows))


if __name__ == "__main__":
    main()
