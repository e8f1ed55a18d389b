"""What a log says of time: its end, its ticks, its ties and its calendar."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import python_models as jobs
from python_models.clock import weekly
from python_models.clock.calendar import Calendar
from python_models.clock.zones import WallClock
from python_models.data import batching
from python_models.data.events.gap_table import GapTable
from python_models.data.events.load import load_events
from python_models.data.options import ReadOptions
from tests.models import logs

DATES = pd.DataFrame({"id": list("aab"), "time": ["2024-03-01", "2024-03-09", "2024-03-04"]})
CLOCKED = DATES.assign(time=DATES["time"] + " 10:30")
NUMBERS = DATES.assign(time=[1.5, 9, 4])


def read(frame, **options):
    return load_events(frame, ReadOptions(**options))


def seconds(text, zone="UTC"):
    return pd.Timestamp(text, tz=zone).timestamp()


@pytest.mark.parametrize(
    ("frame", "flag", "rule", "until"),
    [
        (DATES, None, "log", "2024-03-10 00:00:00"),
        (CLOCKED, None, "log", "2024-03-09 10:30:00"),
        (DATES.assign(time=[1.7e9, 1.7e9 + 60, 1.7e9]), None, "log", "2023-11-14 22:14:20"),
        (DATES, "2024-03-20", "2024-03-20", "2024-03-21 00:00:00"),
        (DATES, "2024-03-20 06:00", "2024-03-20 06:00", "2024-03-20 06:00:00"),
        (CLOCKED, "2024-03-20", "2024-03-20", "2024-03-20 00:00:00"),
        (DATES, "own", "own", None),
        (NUMBERS, None, "own", None),
        (NUMBERS, "log", "log", "9"),
    ],
)
def test_the_end_of_observation(frame, flag, rule, until):
    found = jobs.inspect(frame, end_time=flag)
    assert (found["end_time"], found["observed_until"]) == (rule, until)


def test_each_split_file_ends_with_its_own_last_event(tmp_path):
    CLOCKED.to_csv(tmp_path / "train.csv", index=False)
    later = CLOCKED.assign(time=CLOCKED["time"].str.replace("-03-", "-07-"))
    for name in ("valid", "test"):
        later.to_csv(tmp_path / f"{name}.csv", index=False)
    splits = read(tmp_path).splits
    assert set(splits["train"].ends) == {seconds("2024-03-09 10:30")}
    assert set(splits["test"].ends) == {seconds("2024-07-09 10:30")}


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (DATES, {"end_time": "2024-03-08"}, "`end_time` 2024-03-08 is before the last event"),
        (DATES, {"end_time": "soon"}, "`end_time`.*'soon' is not a date"),
        (CLOCKED, {"timezone": "Mars/Olympus"}, "`timezone='Mars/Olympus'`: unknown time zone"),
        (CLOCKED, {"timezone": "../../etc"}, "unknown time zone"),
        (NUMBERS, {"calendar": "on"}, "`calendar='on'` needs dates"),
        (NUMBERS, {"timezone": "UTC"}, "`timezone` needs dates"),
    ],
)
def test_refusals(frame, options, message):
    with pytest.raises(jobs.InputError, match=message):
        jobs.inspect(frame, **options)


def test_numeric_times_get_a_note_where_silence_seems_to_matter():
    log = logs.stayers_and_leavers(60)
    numeric = log.assign(time=(log["time"] - logs.START).dt.total_seconds())
    assert "`end_time='log'`" in str(read(numeric).notes.texts)
    assert "`end_time`" not in str(read(jobs.simulate(sequences=60)).notes.texts)


@pytest.mark.parametrize("coarse", [False, True])
def test_a_split_in_time_scores_every_moment_once(coarse):
    log = logs.stayers_and_leavers(30)
    log = log.assign(time=log["time"].dt.floor("D")) if coarse else log
    data = read(log, split_by="time").on_model_clock()
    train, valid, test = data.splits.values()
    assert len(set(train.ends)) == 1 and (valid.begins == train.ends).all()
    assert train.times[train.scored()].max() <= train.ends[0] <= valid.times[valid.scored()].min()
    parts = [GapTable.of(part.windows(8)) for part in (train, valid, test)]
    whole = GapTable.of(data.sequences)
    assert sum(part.came.sum() for part in parts) == whole.came.sum()
    watched = sum((part.lengths - part.waited).sum() for part in parts)
    assert watched == pytest.approx(whole.lengths.sum())


@pytest.mark.parametrize(
    ("times", "size"),
    [
        (["2024-01-01 10:00", "2024-01-01 10:00", "2024-01-01 10:15", "2024-01-02 11:45"], 900),
        (["2024-01-01 10:00", "2024-01-01 10:15", "2024-01-02 11:45"], None),
        (["2024-01-01", "2024-01-08", "2024-01-15"], 86400),
        (["2024-03-30T00:00+01:00", "2024-04-02T00:00+02:00"], 86400),
        ([3, 3, 5, 11], 2),
        ([0.1, 0.1, 0.4, 0.6], pytest.approx(0.1)),
        ([1, 1, 2**0.5, 3**0.5], None),
    ],
)
def test_ticks(times, size):
    assert jobs.inspect(pd.DataFrame({"time": times}))["tick"] == size


def test_events_are_spread_evenly_in_their_order_whatever_else_the_file_holds():
    log = logs.dates_only(30)
    data = read(log)
    times = data.on_model_clock().sequences.times
    shares = (times - data.sequences.times) / 86400
    assert (np.diff(times) > 0).all() and shares.min() > 0 and shares.max() < 1
    assert np.histogram(shares, 4)[0] / len(shares) == pytest.approx([0.25] * 4, abs=0.05)
    beside = read(pd.concat([log.assign(id="a"), log])).on_model_clock().sequences
    assert (beside.times[len(log) :] == times).all() and (beside.times[: len(log)] != times).all()


def test_tied_events_follow_the_rows_only_if_those_are_in_time_order():
    rng = np.random.default_rng(0)
    log = pd.DataFrame({"time": np.arange(3000) // 10, "type": rng.integers(5, size=3000)})
    for rows in (log, log[::-1]):
        assert (read(rows).sequences.types == log["type"]).all()
    one, other = (read(log.sample(frac=1, random_state=seed)) for seed in (0, 1))
    assert one.hash() == other.hash() and "random order" in str(one.notes.texts)
    places = one.sequences.types.reshape(-1, 10)
    assert places.mean(0) == pytest.approx([2] * 10, abs=0.3)
    assert (np.diff(read(log, ties="type").sequences.types.reshape(-1, 10)) >= 0).all()


def test_the_calendar_maps_back_exactly_across_summer_time():
    pace = np.where(np.arange(168) % 24 == 9, 23.77, 0.01)
    calendar = Calendar(pace=pace.tolist(), wall=WallClock(zone="America/New_York"))
    times = np.arange(seconds("2024-03-01"), seconds("2024-11-10"), 600.0)
    model_times = calendar.to_model(times)
    assert calendar.to_real(model_times) == pytest.approx(times, abs=1e-3, rel=0)
    hours = pd.to_datetime(times, unit="s", utc=True).tz_convert("America/New_York").hour
    expected = np.where(hours == 9, 23.77, 0.01)
    assert np.diff(model_times) / 600 == pytest.approx(expected[:-1], rel=1e-5)
    assert np.exp(calendar.log_pace(times)) == pytest.approx(expected)


@pytest.mark.parametrize("saved", ["named", "offsets", "utc", "epoch", "naive"])
def test_the_calendar_is_in_local_time(saved):
    log = logs.office_hours("Europe/Berlin", users=24, days=140)
    times = {
        "named": log["time"],
        "offsets": log["time"].astype("str"),
        "utc": log["time"].dt.tz_convert("UTC"),
        "epoch": log["time"].dt.as_unit("s").astype("int64"),
        "naive": log["time"].dt.tz_localize(None),
    }[saved]
    zone = "Europe/Berlin" if saved in ("utc", "epoch") else None
    calendar = weekly.choose(read(log.assign(time=times), timezone=zone), "auto")
    pace = np.reshape(calendar.pace, (7, 24))
    assert pace.mean() == pytest.approx(1)
    assert pace[:5, 9:17].sum() / pace.sum() > 0.99


def test_auto_needs_two_weeks_and_a_gain():
    rng = np.random.default_rng(0)
    steady = logs.table([logs.poisson(rng, 2, 0, 70) for _ in range(30)])
    short = logs.office_hours(days=12)
    assert [jobs.inspect(log)["calendar"] for log in (steady, short)] == [False, False]
    assert jobs.inspect(short, calendar="on")["calendar"]
    assert not jobs.inspect(logs.office_hours(), calendar="off")["calendar"]


@pytest.mark.parametrize("seed", range(3))
def test_bursts_do_not_hide_the_calendar(seed, shared):
    assert jobs.inspect(shared / "data/logs/receipt.parquet", split_seed=seed)["calendar"]


def test_dates_alone_get_days_of_the_week():
    log = logs.office_hours()
    calendar = weekly.choose(read(log.assign(time=log["time"].dt.floor("D"))), "auto")
    assert calendar.pace == pytest.approx([1.4] * 5 + [0] * 2, abs=0.15)


@given(st.lists(st.integers(1, 256), min_size=1, max_size=200), st.integers(1, 64))
def test_steps_and_passes_hold_each_row_once(lengths, size):
    lengths = np.array(lengths)
    steps = batching.of_mixed_lengths(lengths, size, np.random.default_rng(0))
    rows = [step[part] for step in steps for part in batching.passes(lengths[step])]
    assert sorted(np.concatenate(rows)) == list(range(len(lengths)))
    assert np.ptp([lengths[step].sum() for step in steps]) <= lengths.max()
