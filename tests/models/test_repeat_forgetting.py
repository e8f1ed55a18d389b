"""Rates that drift, which the law of repeat buying follows by forgetting."""

import numpy as np
import pytest

import python_models as jobs
from python_models.data.events.load import load_events
from python_models.data.options import ReadOptions
from python_models.events.repeat_buying.fitting import (
    LEAST_REGULARITY,
    MOST_FORGETTING,
    NEVER_ENDS,
    RecencyFrequency,
    _maximise,
)
from python_models.events.repeat_buying.starting import piecewise_fit_around
from tests.models import logs

DAYS = 300


def fit(log, **settings):
    settings |= {"endings": False}
    return jobs.fit(
        log, model="repeat-buying", time_unit="days", calendar="off", drift="off", settings=settings
    )


def remembered(gaps, forgetting):
    """The count and the sum of the gaps, in which each weighs less than the next."""
    weights = (1 - forgetting) ** np.arange(len(gaps))[::-1]
    return weights.sum(), weights @ gaps


def drawn_days(sequences, r, alpha, forgetting, regularity=1.0, count=0.0, spent=0.0, events=400):
    """[sequences, events]: the law's own events after one at day 0."""
    rng = np.random.default_rng(0)
    gaps = []
    for _ in range(events):
        rates = rng.gamma(r + count, 1 / (alpha + spent), sequences)
        wait = rng.exponential(size=sequences) / rates
        gaps.append(wait ** (1 / regularity))
        count = (1 - forgetting) * count + 1
        spent = (1 - forgetting) * spent + wait
    return np.cumsum(gaps, 0).T


def drifting_buyers(sequences=200, forgetting=0.08, regularity=1.0):
    days = drawn_days(sequences, 2, 2 * 4**regularity, forgetting, regularity)
    return logs.table([np.append(0, row[row < DAYS]) for row in days])


@pytest.fixture(scope="module")
def drifting_run():
    return fit(drifting_buyers())


def days_that_speed_up():
    """An event every 8 days, and lately every 2. The last is at DAYS."""
    return DAYS - np.append(0, np.repeat([2.0, 8.0], [10, 30]).cumsum())[::-1]


@pytest.mark.parametrize("regularity", [1, 2])
def test_the_share_that_is_forgotten_is_found(regularity):
    law = fit(drifting_buyers(regularity=regularity)).model.estimates
    assert law["forgetting"] == pytest.approx(0.08, rel=0.2)
    assert law.get("regularity", 1) == pytest.approx(regularity, rel=0.03)


def test_steady_rates_are_not_forgotten():
    assert "forgetting" not in fit(drifting_buyers(forgetting=0)).model.estimates


def test_bursts_at_a_steady_rate_are_not_taken_for_drift():
    assert "forgetting" not in fit(logs.alarms()).model.estimates


def test_the_memory_is_never_of_a_gap_or_two():
    law = fit(drifting_buyers(forgetting=0.5)).model.estimates
    assert law["forgetting"] == pytest.approx(MOST_FORGETTING)


def test_regularity_that_drift_hides_is_found():
    log = drifting_buyers(400, forgetting=0.12, regularity=1.33)
    data = load_events(log, ReadOptions(time_unit="days"))
    customers = RecencyFrequency.of(data.sequences, data.statistics())
    steady = _maximise(customers, NEVER_ENDS.model_copy(update={"regularity": 1.5})).law
    assert steady.regularity < LEAST_REGULARITY
    assert fit(log).model.estimates["regularity"] == pytest.approx(1.33, rel=0.02)


def test_a_buyer_who_has_sped_up_is_expected_at_the_recent_rate(drifting_run):
    law = drifting_run.model.estimates
    days = days_that_speed_up()
    count, spent = remembered(np.diff(days), law["forgetting"])
    futures = drawn_days(4000, count=count, spent=spent, **law)
    table = drifting_run.expect(logs.table([days]), window="120d", samples=2048)
    assert table["expected"].item() == pytest.approx((futures < 120).sum(1).mean(), rel=0.03)


def test_gaps_that_are_out_of_sight_are_forgotten_too():
    run = fit(drifting_buyers(), context=16)
    law = run.model.estimates
    days = days_that_speed_up()
    count, spent = remembered(np.diff(days), law["forgetting"])
    quiet = (1 + 2 / (law["alpha"] + spent)) ** -(law["r"] + count)
    table = run.expect(logs.table([days]), window="2d", samples=1)
    assert table["chance"].item() == pytest.approx(1 - quiet, abs=0.003)


def test_a_start_is_judged_by_what_the_law_remembers():
    days = days_that_speed_up()
    data = load_events(logs.table([days] * 30), ReadOptions(time_unit="days"))
    statistics = data.statistics()
    law = NEVER_ENDS.model_copy(update={"forgetting": 0.1})
    start = piecewise_fit_around(law, data.sequences, statistics, knots=np.zeros(1))
    count, spent = remembered(np.diff(days[:-1]) / statistics.mean_gap, law.forgetting)
    before_the_last = start.gaps.repeats == len(days) - 2
    rates = np.exp(start.log_base[before_the_last])
    assert rates == pytest.approx(np.full(30, (law.r + count) / (law.alpha + spent)))


def test_the_default_model_follows_buyers_who_change_their_rate():
    """Each draws a new rate halfway. A rate from the whole past would lie midway between the two."""
    rng = np.random.default_rng(0)
    earlier, later = rng.choice([0.1, 0.5], (2, 100))
    days = [
        np.append(logs.poisson(rng, before, 0, DAYS / 2), logs.poisson(rng, after, DAYS / 2, DAYS))
        for before, after in zip(earlier, later, strict=True)
    ]
    run = logs.fit(logs.table(days), epochs=1, correction="off")
    table = run.expect(window="10d", samples=32).set_index("id")
    rates = table["expected"][[f"s{n}" for n in range(100)]] / 10
    assert rates[earlier < later].mean() == pytest.approx(0.5, rel=0.12)
