"""Logs in which it is stated when each sequence was watched, and whose truth is known."""

import itertools

import numpy as np
import pandas as pd

YEAR = 365.25


def poisson_times(rng, rate, start, end):
    return np.sort(rng.uniform(start, end, rng.poisson(rate * (end - start))))


def trial(patients=400, rates=(1.0,), seed=0):
    """Start-stop rows in days. Arm n has `rates[n]` events a year."""
    rng = np.random.default_rng(seed)
    rows = []
    for patient in range(patients):
        arm = patient % len(rates)
        end = rng.uniform(180, 1100)
        edges = [0.0, *poisson_times(rng, rates[arm] / YEAR, 0, end), end]
        for start, stop in itertools.pairwise(edges):
            rows.append((patient, f"arm {arm}", start, stop, int(stop < end)))
    return pd.DataFrame(rows, columns=["id", "arm", "start", "stop", "status"])


def shifted_visits(patients=300, seed=0):
    """Two visits a year for three years, which begin anywhere in a century."""
    rng = np.random.default_rng(seed)
    rows = []
    for patient in range(patients):
        first = pd.Timestamp("2100-01-01") + pd.Timedelta(days=int(rng.integers(36_500)))
        last = first + pd.Timedelta(days=1095)
        for days in poisson_times(rng, 2 / YEAR, 0, 1096):
            rows.append((patient, first + pd.Timedelta(days=int(days)), first, last))
    return pd.DataFrame(rows, columns=["patient", "date", "enrolled", "last_contact"])


def failures(mean_failures, machines, watched, seed=0):
    """`mean_failures` gives their number up to an age. Returns them, and the list of machines."""
    rng = np.random.default_rng(seed)
    ages = np.linspace(0, watched, 4001)
    means = mean_failures(ages)
    rows = [
        (f"m{machine}", age)
        for machine in range(machines)
        for age in np.interp(poisson_times(rng, 1, 0, means[-1]), means, ages)
    ]
    listed = {"machine": [f"m{n}" for n in range(machines)], "start": 0, "end": watched}
    return pd.DataFrame(rows, columns=["machine", "time"]), pd.DataFrame(listed)


def recording(stretches=60, rate=5.0, seed=0):
    """One neuron, recorded for 10 s in every 20. Returns its spikes, and the stretches."""
    rng = np.random.default_rng(seed)
    starts = 20.0 * np.arange(stretches)
    times = np.concatenate([poisson_times(rng, rate, start, start + 10) for start in starts])
    return pd.DataFrame({"time": times}), pd.DataFrame({"start": starts, "end": starts + 10})


def stimulus_trials(trials=15, seed=0):
    """Two neurons at 5 Hz for 13 s. From 6 to 7 s, the one named 'a' fires at 40 Hz."""
    rng = np.random.default_rng(seed)
    rows = [
        (number, neuron, time)
        for number in range(trials)
        for neuron, rate, start, end in (("a", 5, 0, 13), ("b", 5, 0, 13), ("a", 35, 6, 7))
        for time in poisson_times(rng, rate, start, end)
    ]
    return pd.DataFrame(rows, columns=["trial", "type", "time"])


def market(days=30, days_ahead=5, trades=200, seed=0):
    """Trades from 09:30 to 16:00 on weekdays. Returns them, and the sessions with some to come."""
    rng = np.random.default_rng(seed)
    opens = pd.bdate_range("2024-01-01", periods=days + days_ahead) + pd.Timedelta("9h30min")
    times = [
        start + pd.to_timedelta(poisson_times(rng, trades / 23_400, 0, 23_400).round(3), "s")
        for start in opens[:days]
    ]
    sessions = pd.DataFrame({"start": opens, "end": opens + pd.Timedelta("6h30min")})
    return pd.DataFrame({"time": np.concatenate(times)}), sessions
