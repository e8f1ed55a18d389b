"""Where forecasts start, what they say of their chances, and the real logs."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import python_models as jobs
from tests.jobs.test_runs import FIXTURES
from tests.models import logs
from tests.models.logs import DAY, draw

DATED = FIXTURES / "format-1-dated"


@pytest.fixture(scope="module")
def steady(tmp_path_factory):
    """A run on dates only, and its log, which goes on to 10 April 2023."""
    rng = np.random.default_rng(0)
    log = logs.table([np.floor(logs.poisson(rng, 1, 0, 99)) for _ in range(24)])
    return jobs.fit(log, tmp_path_factory.mktemp("steady"), model="hawkes", epochs=8), log


@pytest.mark.parametrize(
    ("asked", "first", "last"),
    [
        ({"window": 3 * DAY}, "2023-04-11", "2023-04-13"),
        ({"until": "2023-04-13"}, "2023-04-11", "2023-04-12"),
        ({"window": 3 * DAY, "now": "2023-05-01"}, "2023-05-02", "2023-05-04"),
        ({"window": 3 * DAY, "end_time": "2023-05-01"}, "2023-05-02", "2023-05-04"),
    ],
)
def test_now_and_until_with_dates_only(asked, first, last, steady):
    drawn = draw(*steady, **asked)
    assert [drawn["time"].min(), drawn["time"].max()] == [pd.Timestamp(first), pd.Timestamp(last)]
    assert len(drawn) / 24 / 128 / drawn["time"].nunique() == pytest.approx(1, abs=0.15)


def test_own_starts_at_each_last_event(steady):
    run, log = steady
    log = log[(log["id"] != "s0") | (log["time"] < "2023-03-01")]
    own, common = (draw(run, log, events=1, now=now).query("id == 's0'") for now in ("own", None))
    assert own["time"].max() < pd.Timestamp("2023-04-01") < common["time"].min()


def test_a_stored_end_holds_until_the_data_outgrows_it(steady, tmp_path):
    _, log = steady
    early = log[log["time"] < "2023-03-01"]
    run = jobs.fit(early, tmp_path, model="hawkes", epochs=1, end_time="2023-03-03")
    assert draw(run, early, events=1).attrs["now"] == "2023-03-04 00:00:00"
    with pytest.warns(jobs.Notice, match="the data goes on after 2023-03-03"):
        assert draw(run, log, events=1).attrs["now"] == "2023-04-11 00:00:00"


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"events": 1, "now": "2023-04-09"}, "`now` 2023-04-09 is before the last event"),
        ({"events": 1, "now": "tomorrow"}, "`now`.*is not a date"),
        ({"until": "2023-04-11"}, "now is 2023-04-11"),
        ({"events": 1, "calendar": "on"}, "`calendar` was settled"),
    ],
)
def test_mistakes(asked, message, steady):
    with pytest.raises(jobs.InputError, match=message):
        draw(*steady, **asked)


def test_the_command_prints_the_expected_total(steady, cli, tmp_path):
    run, log = steady
    log.to_csv(tmp_path / "log.csv", index=False)
    words = "forecast", run.path, tmp_path / "log.csv", "--window", 10 * DAY, "--samples", 16
    result = cli(*words, "--out", tmp_path / "a.csv", "--json")
    assert result["expected_total"] == pytest.approx(240, rel=0.1)
    assert f"expected total: {result['expected_total']:.1f}" in cli(
        *words, "--out", tmp_path / "b.csv"
    )


@pytest.fixture(scope="module")
def cases_run():
    return logs.fit(logs.cases(), **logs.BRIEF)


@pytest.mark.parametrize("decoder", ["consensus", "mean"])
def test_a_step_is_that_of_the_futures_that_reach_it(decoder, cases_run):
    past = logs.table([[0.0], [0.0, 0.5]], [["open"], ["open", "work"]])
    asked = {"events": 3, "now": "2023-01-03", "samples": 512}
    forecast = draw(cases_run, past, raw=False, decoder=decoder, **asked).set_index(["id", "step"])
    futures = draw(cases_run, past, **asked).groupby(["id", "step"])
    shares = (futures.size() / 512).reindex(forecast.index, fill_value=0)
    assert forecast["chance"].tolist() == shares.tolist()
    assert forecast["chance"].round().tolist() == [1, 1, 0, 1, 0, 0]
    likely = forecast[forecast["chance"] > 0.5]
    assert likely["type"].tolist() == ["work", "close", "close"]
    assert likely["time"].between(likely["time_low"], likely["time_high"]).all()
    assert (forecast["time"].isna() == (forecast["chance"] == 0)).all()


@pytest.mark.parametrize("now", ["2023-04-12", pd.Timestamp("2023-04-12")])
def test_dates_saved_in_utc_are_days_of_their_zone(now, steady, tmp_path):
    zone = "America/New_York"
    log = steady[1].assign(time=steady[1]["time"].dt.tz_localize(zone).dt.tz_convert("UTC"))
    run = jobs.fit(log, tmp_path, model="hawkes", epochs=1, timezone=zone)
    drawn = draw(run, log, now=now, window=DAY, samples=4)
    assert set(drawn["time"]) == {pd.Timestamp("2023-04-13", tz=zone)}


def test_own_windows_are_whole_days_and_a_stray_time_keeps_the_tick(steady):
    run, log = steady
    log = log.copy()
    log.loc[5, "time"] += pd.Timedelta(hours=1)
    drawn = draw(run, log, now="own", window=DAY, samples=32)
    assert len(drawn) / 24 / 32 == pytest.approx(1, abs=0.15)
    after = drawn["time"] - drawn["id"].map(log.groupby("id")["time"].max())
    assert set(after) == {pd.Timedelta(days=1)}


def test_monthly_stamps_stand_for_their_month():
    log = logs.dates_only(days=363)[::4]
    log = log.assign(time=log["time"].dt.strftime("%Y-%m"))
    drawn = draw(logs.fit(log, "hawkes"), log, until="2024-04-01", samples=8)
    counts = drawn["time"].dt.strftime("%Y-%m-%d").value_counts().sort_index() / 8
    assert list(counts.index) == ["2024-01-01", "2024-02-01", "2024-03-01"]
    assert counts.tolist() == pytest.approx([155, 145, 155], rel=0.12)


@pytest.mark.parametrize(
    ("change", "asked", "note"),
    [
        (lambda log: log[log["time"] < "2023-03-01"], {}, "the run's ended at 2023-04-11"),
        (lambda log: log.assign(time=log["time"] + pd.Timedelta(hours=1)), {}, "these are finer"),
        (
            lambda log: log.assign(time=log["time"].mask(log.index == 7, "2042-01-01")),
            {},
            "row 8: 2042.*lies far",
        ),
        (lambda log: log, {"window": 30}, "in seconds, and is less than one day"),
        (lambda log: log, {"window": 45}, "For days, write it as 45d"),
    ],
)
def test_notes_on_new_data(change, asked, note, steady):
    run, log = steady
    with pytest.warns(jobs.Notice, match=note):
        draw(run, change(log), samples=2, **{"window": DAY} | asked)


def test_a_runs_zone_is_its_own(tmp_path):
    log = logs.office_hours("America/New_York")
    log.assign(time=log["time"].dt.tz_convert("UTC")).to_csv(tmp_path / "log.csv", index=False)
    choices = {"zone": {"timezone": "America/New_York"}, "utc": {}, "off": {"calendar": "off"}}
    runs = [
        jobs.fit(tmp_path / "log.csv", tmp_path / name, model="hawkes", epochs=1, **options)
        for name, options in choices.items()
    ]
    rows = jobs.compare([run.path for run in runs])["rows"][:3]
    alone = [jobs.evaluate(run)["log_likelihood"] for run in runs]
    assert [row["log_likelihood"]["mean"] for row in rows] == alone
    assert min(alone[:2]) > alone[2] + 1
    with pytest.raises(jobs.InputError, match="`timezone` was settled as UTC"):
        jobs.evaluate(runs[1], timezone="Asia/Tokyo")


def test_cdiff_says_that_it_ignores_silence(tmp_path):
    log = logs.stayers_and_leavers(60)
    with pytest.warns(jobs.Notice, match="cdiff ignores silence.*`model='hawkes-attention'`"):
        run = jobs.fit(log, tmp_path, model="cdiff", epochs=1)
    with pytest.warns(jobs.Notice, match="cdiff ignores silence"):
        assert draw(run, log, events=1, samples=4)["time"].min() >= log["time"].max()


def test_a_forecast_far_above_the_datas_rate_gets_a_note(steady):
    run, log = steady
    with pytest.warns(jobs.Notice, match="the data's own rate gives"):
        draw(run, log[::10], window=30 * DAY, samples=4)


def test_the_report_shows_the_week(tmp_path):
    log = logs.office_hours()
    for calendar, quiet in (("auto", (0, 2)), ("off", (10, 100))):
        run = jobs.fit(log, tmp_path / calendar, model="hawkes", epochs=2, calendar=calendar)
        [axis] = jobs.plots(run, data=log)["The week"].axes
        true, drawn = (patch.get_data().values.reshape(7, 24) for patch in axis.patches)
        assert true[:5, 9:17].sum() == pytest.approx(100)
        assert quiet[0] <= 100.001 - drawn[:5, 9:17].sum() < quiet[1]


@pytest.mark.parametrize(("name", "now"), [("no-flags", None), ("end-time", "2024-04-01 00:00:00")])
def test_a_format_1_run_keeps_its_rules_and_suggests_a_refit(name, now, tmp_path):
    with pytest.warns(jobs.Notice, match="format 1.*fit it again"):
        drawn = draw(DATED / name, DATED / "log.csv", events=1, samples=4)
    assert drawn.attrs["now"] == now
    assert (drawn["date"] > "2024-04-01").all() == (now is not None)
    # Resuming checks the data against the stored hash.
    folder = shutil.copytree(DATED / name, tmp_path / name)
    assert jobs.fit(DATED / "log.csv", folder, resume=True).manifest.format == 1
    assert json.loads((folder / "run.json").read_text())["format"] == 1


def test_cdnow(shared, tmp_path):
    log = pd.read_csv(shared / "data/logs/cdnow.csv")
    past, future = log[log["date"] <= "1997-09-30"], log[log["date"] > "1997-09-30"]
    table = jobs.fit(past, tmp_path, seed=1, epochs=6).expect(past, until="1998-07-01", samples=16)
    expected = table.set_index("customer")["expected"]
    true = future["customer"].value_counts().reindex(expected.index, fill_value=0)
    assert expected.sum() == pytest.approx(1882, rel=0.2)
    assert np.sqrt(((expected - true) ** 2).mean()) <= 1.65 and expected.corr(true) >= 0.6


def test_receipt(shared, tmp_path):
    path = shared / "data/logs/receipt.parquet"
    log, run = pd.read_parquet(path), jobs.fit(path, tmp_path, epochs=5)
    drawn = draw(run, path, window=90 * DAY, samples=128)
    hours, drawn_hours = (
        24 * x["time:timestamp"].dt.day_of_week + x["time:timestamp"].dt.hour for x in (log, drawn)
    )
    counts = np.bincount(hours, minlength=168)
    assert len(drawn) > 1200
    assert (counts < counts.mean() / 10)[drawn_hours].mean() < 0.02
    closed = log.loc[log["case:enddate"].notna(), "case:concept:name"].unique()
    going_on = drawn[drawn["case:concept:name"].isin(closed) & (drawn["step"] == 1)]
    assert len(going_on) / len(closed) / 128 < 0.02
