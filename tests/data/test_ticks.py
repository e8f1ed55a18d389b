"""A tick may be any regular step."""

import numpy as np
import pandas as pd
import pytest

import python_models as jobs
from python_models.clock.ticks import MEAN_MONTH, Tick
from tests.data.files import read

DAY = 86400


def counted(step, periods=40, rate=5, start="2024-01-04", zone=None):
    """One sequence with a Poisson number of events in each period, stamped with its start."""
    starts = pd.date_range(start, periods=periods, freq=step, tz=zone)
    counts = np.random.default_rng(0).poisson(rate, periods)
    return pd.DataFrame({"time": starts.repeat(counts)})


@pytest.mark.parametrize(
    ("step", "size", "name"),
    [
        ("D", DAY, "day"),
        ("W-MON", 7 * DAY, "week"),
        ("14D", 14 * DAY, "tick of 14 days"),
        ("MS", MEAN_MONTH, "month"),
        ("QS", 3 * MEAN_MONTH, "quarter"),
        ("QS-FEB", 3 * MEAN_MONTH, "quarter"),
        ("YS-APR", 12 * MEAN_MONTH, "year"),
        ("5min", 300, "tick of 300 seconds"),
    ],
)
@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_the_log_ends_with_its_last_step(step, size, name, zone):
    log = counted(step, zone=zone)
    found = jobs.inspect(log)
    assert found["tick"] == pytest.approx(size)
    assert f"within their {name}" in str(found["guesses"])
    _, end = pd.date_range(log["time"].max(), periods=2, freq=step)
    assert pd.Timestamp(found["observed_until"]) == end


@pytest.mark.parametrize("days", [[0, 700], [0, 35, 70, 140], [0, 2, 6, 8, 14, 20, 22]])
def test_a_few_dates_share_a_step_by_chance(days):
    log = pd.DataFrame({"time": pd.Timestamp("2024-01-04") + pd.to_timedelta(days, "D")})
    assert jobs.inspect(log)["tick"] == DAY


@pytest.mark.parametrize(
    ("step", "rate", "size"),
    [("5min", 0.3, 300), ("5min", 0.01, None), ("5min", 20, None), ("min", 0.3, None)],
)
def test_bars_without_ties_are_ticks_unless_they_are_rare_or_a_schedule(step, rate, size):
    assert jobs.inspect(counted(step, 20_000, rate).drop_duplicates())["tick"] == size


@pytest.mark.parametrize(
    ("end_time", "until"),
    [
        ("2024-10-08", "2024-10-14"),  # within the last week that has events
        ("2024-10-14", "2024-10-21"),
        ("2024-10-16", "2024-10-17"),
        ("2024-10-20", "2024-10-21"),
    ],
)
def test_a_bare_date_ends_with_its_day_unless_it_names_a_week(end_time, until):
    found = jobs.inspect(counted("W-MON"), end_time=end_time)
    assert found["observed_until"] == f"{until} 00:00:00"


@pytest.mark.parametrize(("step", "window"), [("W-MON", "4w"), ("QS", "1y")])
def test_forecasts_keep_the_step_and_the_rate(step, window):
    log = counted(step, periods=100)
    run = jobs.fit(log, model="hawkes", calendar="on")
    drawn = jobs.forecast(run, log, window=window, samples=64, raw=True)["time"]
    assert set(drawn) == set(pd.date_range(log["time"].max(), periods=5, freq=step)[1:])
    assert len(drawn) / 64 == pytest.approx(4 * 5, rel=0.15)
    assert run.manifest.data.calendar.flat


def test_daily_dates_keep_their_own_tick_in_a_weekly_run():
    run = jobs.fit(counted("W-MON"), model="hawkes")
    daily = counted("D", start="2025-01-01")
    drawn = jobs.forecast(run, daily, window="3d", samples=16, raw=True)["time"]
    assert set(drawn) == set(pd.date_range("2025-02-10", periods=3))


def test_a_month_that_is_stored_with_the_size_of_a_day_reads_as_before():
    stored = Tick(size=DAY, dates_only=True, monthly=True)
    times = read(counted("MS", start="2024-02-01")).sequences.times[:1]
    assert stored.number(times) == [54 * 12 + 1]
    assert stored.end_of_dates(times + 9 * DAY) == times + 29 * DAY


def test_a_backtest_hides_whole_weeks():
    log = pd.concat([counted("W-MON", rate=2).assign(id=name) for name in "abcdefghij"])
    hidden = (log["time"] >= "2024-09-09").sum()  # 30 days reach into the fifth week from the end
    found = jobs.backtest(log, model="hawkes", window="30d")
    assert found["folds"][0]["now"] == "2024-09-09 00:00:00"
    assert found["true_total"] == hidden
