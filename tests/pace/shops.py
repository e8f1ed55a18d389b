"""Shops whose pace is known. Times are in days since `START`."""

import numpy as np
import pandas as pd

import python_models as jobs
from tests.models.logs import START

FINEST = 4  # steps of a day, in which the pace is constant


def date(days):
    return START + pd.to_timedelta(days, "D")


def days_of(times):
    return (times - START) / pd.Timedelta(days=1)


def steady(days):
    return np.ones_like(days)


def shop(pace=steady, customers=300, days=360, rate=0.05, new_a_day=0.0, seed=0):
    """Customers with Gamma rates, who never leave. `pace(days)` gives [steps] or [customers, steps].

    The first ones are there from the start, and the others begin with an order when they arrive.
    """
    rng = np.random.default_rng(seed)
    arrivals = np.sort(rng.uniform(0, days, rng.poisson(new_a_day * days)))
    firsts = np.append(rng.uniform(0, 1, customers), arrivals)
    rates = rng.gamma(3, rate / 3, len(firsts))
    steps = np.arange(days * FINEST) / FINEST
    counts = rng.poisson(rates[:, None] * pace(steps) / FINEST)
    ids, step = np.repeat(counts.nonzero(), counts[counts > 0], 1)
    times = steps[step] + rng.random(len(ids)) / FINEST
    has_begun = times > firsts[ids]
    ids = np.append(np.arange(len(firsts)), ids[has_begun])
    times = np.append(firsts, times[has_begun])
    log = pd.DataFrame({"customer": ids, "time": date(times).round("s")})
    return log.sort_values("time", ignore_index=True)


def before(log, day):
    return log[log["time"] < date(day)]


def count_between(log, first, stop):
    return len(before(log, stop)) - len(before(log, first))


def fit(log, day, model="repeat-buying", **options):
    """On the log until that day."""
    return jobs.fit(before(log, day), model=model, end_time=date(day), final=True, **options)


def holds(totals, truth):
    return totals["total_low"] <= truth <= totals["total_high"]
