"""A fixed wait keeps its length in real time, whatever the pace."""

import numpy as np
import pandas as pd
import pytest

import python_models as jobs
from python_models.jobs import training
from tests.models import logs
from tests.pace import shops
from tests.pace.shops import before, date

DEADLINE = 60  # days


def invoices(count=900, days=200, deadline=DEADLINE, delay=0.5):
    """A third are paid, at a pace that doubles every 50 days. Any other is chased at the deadline."""
    rng = np.random.default_rng(0)
    sent = rng.integers(0, days * 64, count) / 64
    paid = 50 * np.log2(2 ** (sent / 50) + rng.exponential(0.5, count))
    is_paid = (rng.random(count) < 1 / 3) & (paid < sent + deadline)
    chased = sent + deadline + rng.uniform(0, delay, count)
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
    names = [*data.type_names, "opening"]
    return [
        (names[x["after"]], names[x["type"]], x["start"] * days, x["stop"] * days)
        for x in statistics["windows"]
        if x["after"] is not None
    ]


def test_a_deadline_is_found_though_few_cases_have_reached_it():
    [(after, kind, start, stop)] = timeouts_of(invoices(), DEADLINE + 12, drift="on")
    assert (after, kind) == ("sent", "chased")
    assert DEADLINE - 1 < start < DEADLINE + 0.05
    assert DEADLINE + 0.45 < stop < DEADLINE + 2


def test_a_deadline_is_found_in_dates_alone():
    log = invoices(deadline=7, delay=0)
    timeouts = timeouts_of(log.assign(time=log["time"].dt.normalize()), 150, drift="on")
    assert {(after, kind) for after, kind, _, _ in timeouts} == {("sent", "chased")}
    assert min(start for _, _, start, _ in timeouts) == pytest.approx(6.2, abs=0.4)
    assert max(stop for _, _, _, stop in timeouts) > 7.8


def test_a_deadline_may_count_from_a_known_start():
    log = invoices(days=80)
    starts = log[log["type"] == "sent"].rename(columns={"time": "start"})[["id", "start"]]
    read = {"observed": starts, "terminal": ["paid", "chased"], "drift": "on", "id_column": "id"}
    [(after, kind, start, _)] = timeouts_of(log[log["type"] != "sent"], 150, **read)
    assert (after, kind) == ("opening", "chased")
    assert start == pytest.approx(DEADLINE, abs=0.1)


@pytest.fixture(scope="module", params=[0.5, 0], ids=["within hours", "to the second"])
def saved(request, tmp_path_factory):
    log = invoices(delay=request.param)
    settings = logs.small(epochs=6, **logs.BRIEF)
    run = shops.fit(log, 150, "hawkes-attention", drift="on", settings=settings)
    return log, jobs.load_run(run.save(tmp_path_factory.mktemp("timeouts") / "run"))


def test_the_cases_that_are_due_are_the_ones_expected(saved):
    log, run = saved
    table = run.expect(before(log, 150), window="10d", by="type", samples=32)
    expected = table[table["type"] == "chased"].set_index("id")["expected"]
    chased = log[(log["type"] == "chased") & log["time"].between(date(150), date(160))]
    is_due = expected.index.isin(chased["id"])
    assert expected[is_due].mean() > 0.9
    assert expected[~is_due].sum() < 0.1 * len(chased)


def test_a_deadline_is_foreseen_without_an_end_of_observation():
    settings = logs.small(epochs=3, **logs.BRIEF)
    run = jobs.fit(invoices(), end_time="own", calendar="on", settings=settings)
    sent = invoices().query("type == 'sent'").head(1)
    table = run.expect(sent, window="61d", by="type", samples=256).set_index("type")
    assert table.loc["chased", "chance"] == pytest.approx(2 / 3, abs=0.12)


def test_a_level_that_comes_after_the_fit_does_not_move_a_deadline():
    """From day 120 on, replies come a third as often."""
    rng = np.random.default_rng(0)
    rows = []
    for ticket, day in enumerate(rng.uniform(0, 200, 600)):
        rows.append((ticket, day, "open"))
        while (gap := rng.exponential(6 if day < 120 else 18)) < 14:
            day += gap
            rows.append((ticket, day, "reply"))
        rows.append((ticket, day + 14, "close"))
    log = pd.DataFrame(rows, columns=["id", "time", "type"])
    log["time"] = date(log["time"]).dt.round("s")
    settings = logs.small(epochs=4, **logs.BRIEF)
    run = shops.fit(log, 120, "hawkes-attention", terminal=["close"], settings=settings)
    assert run.manifest.data.pace.is_steady
    table = run.expect(before(log, 180), window="7d", by="type", end_time=date(180), samples=32)
    closes = log[(log["type"] == "close") & log["time"].between(date(180), date(187))]
    expected = table.loc[table["type"] == "close", "expected"].sum()
    assert expected == pytest.approx(len(closes), rel=0.15)


def test_a_later_level_does_not_move_a_predicted_deadline(saved):
    """Under half are paid first, so the median wait is the deadline."""
    log, run = saved
    rows = run.predict(before(log, 150))
    early = rows[(rows["type"] == "chased") & (rows["time"] < date(100))]
    assert early["median_gap"].median() / logs.DAY == pytest.approx(DEADLINE, abs=0.6)


def test_stamps_in_whole_minutes_make_no_timeouts():
    rng = np.random.default_rng(0)
    minutes = (1 + rng.geometric(0.05, (300, 20))).cumsum(1) + rng.integers(0, 70_000, (300, 1))
    log = pd.DataFrame({"id": np.repeat(range(300), 20), "time": date(minutes.ravel() / 1440)})
    assert not timeouts_of(log.assign(time=log["time"].dt.round("s")), 60, calendar="on")


def test_one_batch_is_no_timeout():
    """Forty cases begin within an hour, and are all closed within another."""
    times = np.repeat([10.0, 30.0], 40) + np.random.default_rng(0).uniform(0, 1 / 24, 80)
    types = np.repeat(["sent", "paid"], 40)
    batch = pd.DataFrame({"id": np.tile(range(-40, 0), 2), "time": date(times), "type": types})
    assert not timeouts_of(pd.concat([invoices(), batch]), DEADLINE, drift="on")


def test_a_nightly_job_is_left_to_the_calendar():
    """Its gaps are whole days, but only because nothing happens at other hours."""
    rng = np.random.default_rng(0)
    job, day = (rng.random((60, 100)) < 0.3).nonzero()
    log = pd.DataFrame({"id": job, "time": date(day + rng.uniform(2, 3, len(day)) / 24)})
    assert not timeouts_of(log, 100, calendar="on")
