"""Stamps that are finer than float64 seconds since 1970 keep their gaps."""

import numpy as np
import pandas as pd
import pytest

import python_models as jobs
from python_models.data import export
from python_models.data.durations import read_duration
from python_models.data.events.load import load_events
from python_models.data.events.vocabulary import Vocabulary
from python_models.data.options import ReadOptions
from tests.data.files import read, saved

ZONE = "America/New_York"


def orders(start="2023-11-14 22:13", count=150, mean_gap=1e9):
    """Each order is answered after 100 ns."""
    placed = np.random.default_rng(0).exponential(mean_gap, count).cumsum().astype(np.int64)
    nanoseconds = np.stack([placed, placed + 100], 1).ravel()
    times = pd.Timestamp(start) + pd.to_timedelta(nanoseconds, "ns")
    return pd.DataFrame({"time": times, "type": ["order", "reply"] * count})


def as_parquet(log, folder):
    log.to_parquet(folder / "log.parquet")
    return folder / "log.parquet"


def with_epochs(log):
    return log.assign(time=log["time"].astype("int64"))


def with_decimal_seconds(log):
    digits = with_epochs(log)["time"].astype("str")
    return log.assign(time=digits.str[:-9] + "." + digits.str[-9:])


def with_date_and_clock(log):
    text = log["time"].astype("str")
    return pd.DataFrame({"date": text.str[:10], "time": text.str[11:], "type": log["type"]})


def in_zone(log):
    return log.assign(time=log["time"].dt.tz_localize(ZONE))


SOURCES = {
    "frame": lambda log, folder: log,
    "zoned frame": lambda log, folder: in_zone(log),
    "arrow frame": lambda log, folder: log.convert_dtypes(dtype_backend="pyarrow"),
    "parquet": as_parquet,
    "text": lambda log, folder: saved(folder, log),
    "text with offsets": lambda log, folder: saved(folder, in_zone(log)),
    "date and clock": lambda log, folder: saved(folder, with_date_and_clock(log)),
    "integers": lambda log, folder: with_epochs(log),
    "integers as text": lambda log, folder: saved(folder, with_epochs(log)),
    "decimal seconds": lambda log, folder: saved(folder, with_decimal_seconds(log)),
}


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize(("unit", "seconds"), [("seconds", 1), ("days", 86400)])
def test_gaps_are_exact(source, unit, seconds, tmp_path):
    log = orders()
    data = read(SOURCES[source](log, tmp_path), time_unit=unit)
    gaps = np.round(data.sequences.gaps() * seconds * 1e9)
    assert gaps.tolist() == np.diff(log["time"].astype("int64")).tolist()
    assert data.span()[0].startswith(str(log["time"][0]))
    assert data.notes.warnings == []


@pytest.mark.parametrize("source", ["zoned frame", "text", "integers", "integers as text"])
def test_a_stored_run_answers_to_the_nanosecond(source, tmp_path):
    jobs.fit(SOURCES[source](orders(), tmp_path), tmp_path / "run", model="hawkes")
    (tmp_path / "later").mkdir()
    log = orders("2023-12-20")[:-1]  # which ends with an order
    later = SOURCES[source](log, tmp_path / "later")
    stamps = (in_zone(log) if source == "zoned frame" else log)["time"].astype("int64")

    predicted = jobs.predict(tmp_path / "run", later)
    assert predicted["time"].astype("int64").tolist() == stamps.tolist()
    assert predicted["gap"][1::2].to_numpy() == pytest.approx(1e-7, rel=0.01)
    drawn = jobs.forecast(tmp_path / "run", later, events=1, samples=32, raw=True)
    delays = drawn["time"].astype("int64") - stamps.iloc[-1]
    assert delays.min() >= 0
    assert delays.median() < 1000


def test_an_end_of_observation_is_read_to_the_nanosecond():
    log = orders()
    end = log["time"].max() + pd.Timedelta(7, "ns")
    assert jobs.inspect(log, end_time=str(end))["observed_until"] == str(end)


def test_columns_of_starts_and_ends_count_from_the_same_origin():
    log = orders()
    log = log.assign(began=log["time"].min() - pd.Timedelta(5, "ns"), ended=log["time"].max())
    found = jobs.inspect(log, time_column="time", start_time="began", end_time="ended")
    watched = (log["ended"][0] - log["began"][0]).value
    assert found["time_watched"] * 1e9 == pytest.approx(watched, abs=0.5, rel=0)


def test_the_files_of_all_splits_share_one_origin(tmp_path):
    saved(tmp_path, orders()[::2], "train.csv")  # which alone needs none
    saved(tmp_path, orders("2023-12-01"), "valid.csv")
    saved(tmp_path, orders("2023-12-20"), "test.csv")
    data = read(tmp_path)
    assert [text[:10] for text in data.span()] == ["2023-11-14", "2023-12-20"]
    assert data.splits["valid"].gaps()[::2] == pytest.approx(1e-7, rel=0.01)


def test_summer_time_and_months_stay_in_place():
    log = in_zone(orders("2024-02-29 12:00"))
    data = read(log)
    last = data.sequences.times[-1:]
    later = read_duration("1mo", data.time_style).moved(last, 1, None, data.wall)
    assert later - last == pytest.approx(29 * 86400 - 3600, abs=1e-3, rel=0)


@pytest.mark.parametrize("suffix", ["csv", "jsonl", "xlsx"])
def test_files_are_written_to_the_nanosecond(suffix, tmp_path):
    log = orders(count=5)
    export.write(log, tmp_path / f"out.{suffix}")
    assert read(tmp_path / f"out.{suffix}").hash() == read(log).hash()


def test_a_span_that_is_too_long_gets_a_warning():
    decades = orders("1990-01-01", mean_gap=5e15)
    assert "shortest gaps" in read(decades).notes.warnings[0]


def test_a_run_without_an_origin_reads_microseconds_as_it_did():
    log = orders()
    stored = read(log).vocabulary().model_dump(exclude={"time_origin"})
    data = load_events(log, ReadOptions(), Vocabulary(**stored))
    assert data.sequences.times.tolist() == (log["time"].astype("int64") // 1000 / 1e6).tolist()
    assert "fit afresh" in data.notes.warnings[0]


def test_stamps_that_lie_far_apart_need_no_origin():
    assert read(orders()[::2]).time_style.origin == 0
