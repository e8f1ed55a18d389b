"""Simulated logs whose truth is known, as the tables that users bring."""

import numpy as np
import pandas as pd

import python_models as jobs
from python_models.registry import DEFAULT_MODEL, model_class

START = pd.Timestamp("2023-01-02")  # a Monday
DAY = 86400.0


def fit(log, folder, model=DEFAULT_MODEL, **settings):
    """Smaller and shorter than by default."""
    small = {"d_model": 16} if "d_model" in model_class(model).Settings.model_fields else {}
    return jobs.fit(log, folder, model=model, settings={"epochs": 8} | small | settings)


def draw(run, log, raw=True, **asked):
    return jobs.forecast(run, log, raw=raw, **asked)


def table(days, types=None):
    """From each sequence's times, in days since START."""
    frame = pd.DataFrame(
        {
            "id": np.repeat([f"s{n}" for n in range(len(days))], [len(x) for x in days]),
            "time": START + pd.to_timedelta(np.concatenate(days), "D").round("s"),
        }
    )
    return frame if types is None else frame.assign(type=np.concatenate(types))


def poisson(rng, rate, start, end):
    return np.sort(rng.uniform(start, end, rng.poisson(rate * (end - start))))


def stayers_and_leavers(users=600):
    """Over a year. Even ids keep a rate of one in 10 days, and odd ids leave after one event."""
    rng = np.random.default_rng(0)
    firsts = rng.uniform(0, 200, users)
    later = [[] if n % 2 else poisson(rng, 0.1, first, 365) for n, first in enumerate(firsts)]
    return table([np.append(*parts) for parts in zip(firsts, later, strict=True)])


def short_and_long():
    """All at one event a day until day 40: 900 sequences begin on its eve, and 40 at the start."""
    rng = np.random.default_rng(0)
    firsts = np.append(rng.uniform(39.5, 40, 900), np.zeros(40))
    return table([np.append(first, poisson(rng, 1, first, 40)) for first in firsts])


def dates_only(days=150):
    """One sequence with 20 events a day."""
    return table([np.floor(poisson(np.random.default_rng(0), 20, 0, days))])


def office_hours(zone=None, users=30, days=70):
    """Two events a working day for each user, from 9 to 17 on weekdays, in `zone`."""
    rng = np.random.default_rng(0)
    frame = table([poisson(rng, 6, 0, days) for _ in range(users)])
    frame = frame[in_office_hours(frame["time"])]
    return frame.assign(time=frame["time"].dt.tz_localize(zone))


def in_office_hours(times):
    return (times.dt.day_of_week < 5) & times.dt.hour.between(9, 16)


def cases(count=400):
    """Each is opened, worked on and closed, with gaps of two days, unless day 120 comes first."""
    rng = np.random.default_rng(0)
    days = [
        rng.uniform(0, 120) + np.append(0, rng.exponential(2, 2)).cumsum() for _ in range(count)
    ]
    days = [x[x < 120] for x in days]
    return table(days, [["open", "work", "close"][: len(x)] for x in days])


def renewals(users=12, years=4, daily=1.0):
    """A renewal every 365 days, among more other events than a model's context holds."""
    rng = np.random.default_rng(0)
    days, types = [], []
    for _ in range(users):
        due = rng.uniform(0, 365) + 365 * np.arange(years)
        times = np.append(due, poisson(rng, daily, 0, 365 * years))
        days.append(np.sort(times))
        types.append(np.where(times.argsort() < years, "renewal", "visit"))
    return table(days, types)
