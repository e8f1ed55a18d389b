"""Simulated logs whose truth is known, as the tables that users bring."""

from typing import NamedTuple

import numpy as np
import pandas as pd

import python_models as jobs
from python_models.registry import DEFAULT_MODEL, model_class

START = pd.Timestamp("2023-01-02")  # a Monday
DAY = 86400.0
SMALL = {"epochs": 8, "layers": 1, "d_model": 16, "d_hidden": 32, "d_rnn": 16, "components": 4}
BRIEF = {"least_steps": 8, "learning_rate": 0.02}  # half as many steps, each twice as long


def small(model=DEFAULT_MODEL, **settings):
    """Settings for a smaller network and a shorter training than by default."""
    known = model_class(model).Settings.model_fields
    return {name: value for name, value in SMALL.items() if name in known} | settings


def fit(log, model=DEFAULT_MODEL, **settings):
    return jobs.fit(log, model=model, settings=small(model, **settings))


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


class Plan(NamedTuple):
    rate: float  # a day
    price: float  # the mean


PLANS = {"basic": Plan(0.02, 10), "plus": Plan(0.06, 30), "team": Plan(0.15, 100)}
FREE, REFUNDED = 0.1, 0.05  # shares of the orders
KEPT = 1 - FREE - 2 * REFUNDED  # of the price, on average


def prices(rng, mean, count):
    """Log-normal, with some that are free and some refunds."""
    signs = rng.choice([0, -1, 1], count, p=[FREE, REFUNDED, 1 - FREE - REFUNDED])
    return signs * mean * rng.lognormal(-(0.6**2) / 2, 0.6, count)


def shop(customers=600, days=300, seed=0):
    """Customer n has the plan n % 3, which sets a steady rate and the prices. Nobody leaves."""
    rng = np.random.default_rng(seed)
    rows = []
    for number in range(customers):
        name, plan = list(PLANS.items())[number % 3]
        first = rng.uniform(0, 30)
        times = np.append(first, poisson(rng, plan.rate, first, days))
        for time, price in zip(times, prices(rng, plan.price, len(times)), strict=True):
            rows.append((number, time, name, price))
    log = pd.DataFrame(rows, columns=["customer", "time", "plan", "price"])
    return log.assign(time=START + pd.to_timedelta(log["time"], "D").dt.round("s"))


def repeat_buyers(count=3000, days=300, regularity=1.0, leaving=None, lifetime=None, seed=0):
    """Gamma rates and Weibull gaps. `leaving` is (a, b) of BG/NBD, `lifetime` (s, beta) of Pareto/NBD."""
    rng = np.random.default_rng(seed)
    sequences = []
    for _ in range(count):
        rate = rng.gamma(1.5, 1 / 1.5)
        gaps = 20 * (rng.exponential(size=200) / rate) ** (1 / regularity)
        if leaving:
            gaps = gaps[: rng.geometric(max(rng.beta(*leaving), 1e-9))]
        life = rng.exponential(lifetime[1] / rng.gamma(lifetime[0])) if lifetime else np.inf
        ages = np.append(0, gaps.cumsum())
        times = rng.uniform(0, days / 4) + ages[ages <= life]
        sequences.append(times[times < days])
    return table(sequences)


def subscriptions(count=300, days=365):
    """Renewals every 30 days, to the hour or so, at a list price. Some are refunded or cancelled."""
    rng = np.random.default_rng(1)
    rows = []
    for customer in range(count):
        price = rng.choice([9.99, 49.0])
        day = rng.uniform(0, 330)
        rows.append((customer, day, "signup", 0.0))
        while (day := day + rng.normal(30, 0.3)) < days:
            if rng.random() < 0.07:
                rows.append((customer, day, "cancel", 0.0))
                break
            rows.append((customer, day, "renew", price))
            if rng.random() < 0.08:
                rows.append((customer, day + rng.uniform(1, 3), "refund", -price))
    log = pd.DataFrame(rows, columns=["customer", "time", "type", "price"]).query("time < @days")
    return log.assign(time=START + pd.to_timedelta(log["time"], "D").dt.round("s"))


def alarms(machines=100, days=90, seed=0):
    """Each machine has its own steady rate. Overheating trips it about ten minutes later."""
    rng = np.random.default_rng(seed)
    times, types = [], []
    for _ in range(machines):
        own = poisson(rng, rng.gamma(3, 0.1), 0, days)
        is_hot = rng.random(len(own)) < 0.3
        trips = own[is_hot] + rng.uniform(8, 12, is_hot.sum()) / 1440
        times.append(np.append(own, trips))
        types.append(np.append(np.where(is_hot, "heat", "warning"), ["trip"] * len(trips)))
    return table(times, types)
