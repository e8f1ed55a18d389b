"""Edges and calendars are kept where the data has them, and are not made up from noise."""

import numpy as np
import pytest

from python_models.clock import weekly
from python_models.data.edges import find_edges
from python_models.data.events.load import load_events
from python_models.data.options import ReadOptions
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
