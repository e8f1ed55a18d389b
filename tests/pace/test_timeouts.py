"""A fixed wait keeps its length in real time, whatever the pace."""

import numpy as np
import pandas as pd
import pytest

from python_models.jobs import training
from tests.models import logs
from tests.pace import shops
from tests.pace.shops import before, date

DEADLINE = 60  # days


def invoices(count=900, days=200):
    """Half are paid, at a pace that doubles every 50 days. Any other is chased at the deadline."""
    rng = np.random.default_rng(0)
    sent = rng.uniform(0, days, count)
    paid = 50 * np.log2(2 ** (sent / 50) + rng.exponential(0.5, count))
    is_paid = (rng.random(count) < 0.5) & (paid < sent + DEADLINE)
    chased = sent + DEADLINE + rng.uniform(0, 0.5, count)
    return pd.DataFrame(
        {
            "id": np.tile(range(count), 2),
            "time": date(np.append(sent, np.where(is_paid, paid, chased))).round("s"),
            "type": np.append(["sent"] * count, np.where(is_paid, "paid", "chased")),
        }
    )


def timeouts_of(log, day, **read):
    """Each with its two types, and its start and stop in days."""
    recipe = training.Recipe.of(None, 0, {"starting_law": "off"}, {"end_time": date(day), **read})
    log = before(log, day)
    data = recipe.reader.read(log)
    statistics = training.plan(recipe, log, data).manifest.statistics
    days = statistics["mean_gap"] / logs.DAY
    names = data.type_names
    return [
        (names[x["after"]], names[x["type"]], x["start"] * days, x["stop"] * days)
        for x in statistics["windows"]
    ]


def test_a_deadline_is_found_though_few_cases_have_reached_it():
    [(after, kind, start, stop)] = timeouts_of(invoices(), DEADLINE + 12, drift="on")
    assert (after, kind) == ("sent", "chased")
    assert DEADLINE - 1 < start < DEADLINE + 0.05
    assert DEADLINE + 0.45 < stop < DEADLINE + 1.5


def test_the_cases_that_are_due_are_the_ones_expected():
    log = invoices()
    settings = logs.small(epochs=6, **logs.BRIEF)
    run = shops.fit(log, 150, "hawkes-attention", drift="on", settings=settings)
    table = run.expect(window="10d", by="type", samples=32)
    expected = table[table["type"] == "chased"].set_index("id")["expected"]
    chased = log[(log["type"] == "chased") & log["time"].between(date(150), date(160))]
    is_due = expected.index.isin(chased["id"])
    assert expected[is_due].mean() > 0.8
    assert expected[~is_due].sum() < 0.2 * len(chased)


def test_one_batch_is_no_timeout():
    """Forty cases begin within an hour, and are all closed within another."""
    times = np.repeat([10.0, 30.0], 40) + np.random.default_rng(0).uniform(0, 1 / 24, 80)
    types = np.repeat(["sent", "paid"], 40)
    batch = pd.DataFrame({"id": np.tile(range(-40, 0), 2), "time": date(times), "type": types})
    assert not timeouts_of(pd.concat([invoices(), batch]), DEADLINE, drift="on")


@pytest.mark.parametrize("read", [{"calendar": "on"}, {"calendar": "off", "drift": "off"}])
def test_a_nightly_job_is_left_to_the_calendar_or_to_edges(read):
    """Its gaps are whole days, but only because nothing happens at other hours."""
    rng = np.random.default_rng(0)
    job, day = (rng.random((60, 100)) < 0.3).nonzero()
    log = pd.DataFrame({"id": job, "time": date(day + rng.uniform(2, 3, len(day)) / 24)})
    assert not timeouts_of(log, 100, **read)
