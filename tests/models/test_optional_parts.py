"""Edges and calendars are kept where the data has them, and are not made up from noise."""

import numpy as np
import pandas as pd
import pytest

import python_models as jobs
from python_models.clock import weekly
from python_models.data.edges import find_edges
from python_models.data.events.load import load_events
from python_models.data.options import ReadOptions
from python_models.registry import DEFAULT_MODEL
from tests.models import logs


def calendar_of(log):
    return weekly.choose(load_events(log, ReadOptions()), "auto")


def test_the_best_of_many_places_is_no_edge_in_a_small_sample():
    samples = np.sort(np.random.default_rng(0).exponential(size=(40, 500)))
    with_edges = sum(bool(find_edges(gaps, np.zeros(1), grain=1e-6)) for gaps in samples)
    assert with_edges <= 1  # one in 80 may pass by chance


def test_a_steady_log_gets_no_calendar():
    rng = np.random.default_rng(0)
    steady = [logs.table([logs.poisson(rng, 1, 0, 42) for _ in range(20)]) for _ in range(20)]
    assert [calendar_of(log).flat for log in steady] == [True] * 20


def test_bursts_that_begin_in_office_hours_get_a_calendar():
    """Within a burst, events come seconds apart at any hour, and say nothing of the week."""
    rng = np.random.default_rng(0)
    days = []
    for _ in range(60):
        starts = logs.poisson(rng, 0.6, 0, 56)
        starts = starts[(starts % 7 < 5) & (starts % 1 > 9 / 24) & (starts % 1 < 17 / 24)]
        bursts = [x + rng.exponential(20 / logs.DAY, rng.geometric(0.03)).cumsum() for x in starts]
        days.append(np.sort(np.concatenate([[], *bursts])))
    calendar = calendar_of(logs.table(days))
    assert not calendar.flat
    pace = np.reshape(calendar.pace, (7, 24))
    assert pace[:5, 9:18].sum() / pace.sum() == pytest.approx(1, abs=0.03)


def market(opens=9.5, closes=16.0):
    """Six weeks of one market, with 200 trades on each weekday."""
    rng = np.random.default_rng(0)
    rate = 200 * 24 / (closes - opens)
    weekdays = [day for day in range(42) if day % 7 < 5]
    days = [logs.poisson(rng, rate, day + opens / 24, day + closes / 24) for day in weekdays]
    return logs.table([np.concatenate(days)])


@pytest.mark.parametrize(("opens", "slots_a_day"), [(9, 24), (9.5, 48), (9.25, 96)])
def test_slots_are_as_fine_as_the_opening_time_needs(opens, slots_a_day):
    pace = np.reshape(calendar_of(market(opens)).pace, (7, -1))
    assert pace.shape == (7, slots_a_day)
    hours = np.arange(slots_a_day) * 24 / slots_a_day
    assert pace[:5, (hours >= opens) & (hours < 16)].sum() / pace.sum() > 0.995


@pytest.mark.parametrize(
    ("model", "window", "trades"), [(DEFAULT_MODEL, "3d", 200), ("hawkes", "7d", 1000)]
)
def test_a_market_is_forecast_to_trade_only_while_it_is_open(model, window, trades):
    log = market()
    run = logs.fit(log, model, epochs=2)
    times = pd.DatetimeIndex(jobs.forecast(run, log, window=window, samples=4, raw=True)["time"])
    hours = times.hour + times.minute / 60
    is_open = (times.day_of_week < 5) & (hours >= 9.5) & (hours < 16)
    assert len(times) / 4 == pytest.approx(trades, rel=0.15)
    assert is_open.mean() > 0.99


def test_a_peak_within_each_hour_leaves_the_slots_hourly():
    log = market(opens=9)
    hours = log["time"].dt.floor("h")
    on_the_hour = log.assign(time=hours + (log["time"] - hours) / 4)
    assert len(calendar_of(pd.concat([log, on_the_hour]).sort_values("time")).pace) == 168


def test_three_weeks_show_that_a_shop_is_shut_on_sundays():
    rng = np.random.default_rng(0)
    visits = [np.floor(logs.poisson(rng, 1, 0, 22)) for _ in range(100)]
    calendar = calendar_of(logs.table([days[days % 7 < 6] for days in visits]))
    assert calendar.pace == pytest.approx([7 / 6] * 6 + [0], abs=0.2)


@pytest.mark.parametrize("days", [28, 200])
def test_bursts_at_any_hour_get_no_calendar(days):
    rng = np.random.default_rng(0)

    def aftershocks():
        starts = logs.poisson(rng, 2, 0, days)
        sizes = np.minimum(1 + 4 * rng.pareto(1.3, len(starts)), 1000).astype(int)
        times = np.repeat(starts, sizes) + 0.1 * rng.pareto(1, sizes.sum())
        return logs.table([np.sort(times[times < days])])

    assert [calendar_of(aftershocks()).flat for _ in range(15)] == [True] * 15
