"""Totals, kept rows and notes, where every event has one price and comes at a rate of 1."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import python_models as jobs
from python_models.forecasting import blocks, forecaster
from tests.models import logs

PRICE = 5.0


def orders():
    """20 sequences, each with 25 random gaps that add up to 25."""
    rng = np.random.default_rng(0)
    times = np.pad(np.sort(rng.uniform(0, 25, (20, 24))), [(0, 0), (1, 1)], constant_values=(0, 25))
    log = pd.DataFrame({"id": np.repeat(range(20), 26), "time": times.ravel()})
    return log.assign(type=rng.choice(["a", "b"], len(log)))


@pytest.fixture(scope="module")
def steady():
    return jobs.fit(orders().assign(price=PRICE), model="repeat-buying", amount="price")


@pytest.fixture
def in_blocks(monkeypatch):
    """Of five sequences each."""
    monkeypatch.setattr(blocks, "BLOCK_EVENTS", 5 * 26)


def test_the_amount_follows_a_count_in_closed_form(steady):
    table = steady.expect(window=4, samples=1)
    assert table["amount"].tolist() == pytest.approx([4 * PRICE] * 20, rel=0.02)


@pytest.mark.parametrize("by", [None, "type"])
def test_a_sequence_is_active_once_whatever_its_types(by, steady, in_blocks):
    totals = steady.expect(window=2, by=by, samples=64).attrs
    assert totals["expected_active"] == pytest.approx(20 * -np.expm1(-2), rel=0.01)


@pytest.mark.parametrize("level", [0.5, 0.95])
def test_the_total_amount_has_the_interval_of_the_count_at_its_price(level, steady, in_blocks):
    totals = steady.expect(window=2, level=level, samples=1024).attrs
    counts = np.array([totals["total_low"], totals["total_high"]])
    assert counts == pytest.approx(stats.poisson(40).interval(level), abs=1.5)
    assert [totals["amount_total_low"], totals["amount_total_high"]] == pytest.approx(
        PRICE * counts, rel=1e-3
    )


def test_a_forecasts_totals_are_of_all_blocks(steady, in_blocks):
    totals = steady.forecast(events=3, samples=4).attrs
    assert totals["expected_total"] == 60
    assert totals["amount_total"] == pytest.approx(60 * PRICE, rel=1e-3)


def test_the_first_rows_are_kept_across_blocks(steady, in_blocks):
    table = steady.expect(window=1, samples=1, keep=7)
    assert table["id"].tolist() == list(range(7))
    assert table.attrs["rows"] == 20


def test_a_note_counts_the_futures_of_all_blocks(steady, in_blocks):
    with pytest.warns(jobs.Notice, match="^80 futures were cut off"):
        steady.expect(window=100, samples=4, max_events=2)


def test_the_most_events_of_a_future_follow_the_historys_rate(steady, monkeypatch):
    monkeypatch.setattr(forecaster, "FEWEST_EVENTS", 10)
    table = steady.expect(window=40, samples=64)
    assert table["high"].mean() == pytest.approx(stats.poisson(40).ppf(0.9), abs=1.5)


def test_where_ticks_are_crowded_expect_counts_what_forecast_draws():
    """Each has an event on nine days of ten. A closed form knows no limit of one a day."""
    rng = np.random.default_rng(0)
    log = logs.table([np.flatnonzero(rng.random(60) < 0.9) for _ in range(20)])
    run = jobs.fit(log, model="hawkes", calendar="off")
    drawn = run.forecast(window="3d", raw=True, samples=256)
    total = run.expect(window="3d", samples=256).attrs["expected_total"]
    assert total == pytest.approx(len(drawn) / 256, rel=0.03)


def test_a_direct_fit_reports_its_loss_for_each_event():
    """In mean gaps, a steady rate has a loss of 1 for each event."""
    rng = np.random.default_rng(0)
    log = logs.table([logs.poisson(rng, 1, 0, 100) for _ in range(60)])
    run = jobs.fit(log, model="repeat-buying")
    assert run.summary()["valid_loss"] == pytest.approx(1, abs=0.1)


def test_a_log_without_silence_gets_no_note_that_silence_is_ignored():
    settings = logs.small("cdiff", epochs=1, least_steps=1, sampling_steps=2, length=4)
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        jobs.fit(orders(), model="cdiff", end_time="own", settings=settings)
    assert [str(x.message) for x in told if "silence" in str(x.message)] == []
