"""Columns, rows and files that resemble a part of the log, and must not be taken for it."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import python_models as jobs
from python_models import InputError
from tests.data.files import (
    CLOCKS,
    COUNT,
    DAYS,
    EPOCHS,
    KINDS,
    LOG,
    PRICES,
    TIMES,
    TRUTH,
    USERS,
    events,
    read,
    saved,
)

MIDNIGHTS = TIMES.dt.normalize()
BY_DAY = sorted(zip(USERS.astype("str"), MIDNIGHTS.astype("int64"), KINDS, strict=True))
HALVES = TIMES.dt.strftime("%p")
STEPS = np.arange(COUNT)


def table(folder, **columns):
    return saved(folder, pd.DataFrame({"user": USERS, "event": KINDS, **columns}))


def warnings_of(path):
    return str(jobs.inspect(path)["warnings"])


@pytest.mark.parametrize(
    "columns",
    [
        {"date_taken": DAYS, "time_taken": CLOCKS},
        {"timestamp": TIMES, "seen_at": TIMES + pd.to_timedelta(STEPS % 50, "s")},
        {"date": DAYS, "time": CLOCKS, "role": "PM"},
        {"date": DAYS, "time": TIMES.dt.strftime("%I:%M %p"), "shift": HALVES},
        {"timestamp": TIMES.dt.strftime("%Y-%m-%d %I:%M"), "meridiem": HALVES},
        {"date": DAYS, "time": TIMES.dt.strftime("%I:%M"), "AM/PM": HALVES.str[0]},
        {"time": TIMES, "type": "track"},
        {"birth_date": TIMES},
    ],
    ids="-".join,
)
def test_the_whole_time_is_read(columns, tmp_path):
    assert events(read(table(tmp_path, **columns))) == TRUTH


@pytest.mark.parametrize(
    "columns",
    [
        {"email_sent_at": MIDNIGHTS + pd.to_timedelta(100_000 + STEPS, "s")},
        {"delivered_at": TIMES},
        {"cruise_time": 100 + STEPS},
        {"hold_time": [f"{n % 9}:{n:02}" for n in STEPS]},
    ],
    ids="-".join,
)
def test_a_day_gets_no_other_events_clock(columns, tmp_path):
    assert events(read(table(tmp_path, date=DAYS, **columns))) == BY_DAY


def test_sensors_are_no_earthquake_catalogue(tmp_path):
    sensors = dict.fromkeys(["lat", "lon", "mag_x", "depth"], PRICES)
    log = LOG.rename(columns={"user": "device_id"}).assign(**sensors)
    assert events(read(saved(tmp_path, log))) == TRUTH


SWAPPED = TIMES.dt.strftime("%d/%m/%Y").where(TIMES.dt.day > 12, TIMES.dt.strftime("%Y-%d-%m"))


@pytest.mark.parametrize(
    ("columns", "warning"),
    [
        ({"time": TIMES, "TimeZone": "PST"}, "time,TimeZone"),
        ({"time": TIMES, "case": 7}, "looks like ids"),
        ({"time": TIMES, "user": 0, "peer": "10.0.0." + USERS.astype("str")}, "looks like ids"),
        ({"time": SWAPPED}, "swapped their day and month"),
        ({"time": 25569 + EPOCHS / 86400}, "spreadsheet dates"),
        ({"born": TIMES}, "date of birth"),
    ],
)
def test_doubts_are_warnings(columns, warning, tmp_path):
    assert warning in warnings_of(table(tmp_path, **columns))


def rows_of(pattern):
    return "".join(f"{x.time:{pattern}} {x.type} u{x.user}\n" for x in LOG.itertuples())


@pytest.mark.parametrize("pattern", ["%b %e %H:%M:%S", "%Y-%m-%d %H:%M:%S,000"])
def test_a_programs_log_keeps_its_stamps_whole(pattern, tmp_path):
    march = TIMES.dt.month == 3  # a date without a year cannot be the 29th of February
    lines = np.array(rows_of(pattern).splitlines(keepends=True))[march]
    data = read(saved(tmp_path, "".join(lines)), id_column="none")
    assert np.diff(data.sequences.times).tolist() == np.diff(EPOCHS[march]).tolist()


def test_headers_of_r_and_of_web_servers(tmp_path):
    rows = [f"{x.user} {x.time:%Y-%m-%dT%H:%M} {x.type}\n" for x in LOG.itertuples()]
    numbered = "".join(f'"{n}" {row}' for n, row in enumerate(rows, 1))
    assert events(read(saved(tmp_path, f'"user" "time" "type"\n{numbered}'))) == TRUTH
    commented = "#Version: 1.0\n#Fields: user time type\n" + "".join(rows)
    assert read(saved(tmp_path, commented)).columns["id"] == "user"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (LOG.to_csv(index=False) * 2, "row 62.*repeats the header"),
        ("u1,n/a,view\n" + LOG.assign(user="u1").to_csv(index=False, header=False), "row 1,"),
        (LOG.assign(time=EPOCHS * np.where(STEPS < 30, 1, 1000)), "row 32, column 'time'"),
    ],
    ids=["header twice", "bad first row", "seconds, then milliseconds"],
)
def test_refusals(content, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read(saved(tmp_path, content))


@pytest.mark.parametrize("names", [("a.csv", "license_events.csv"), ("ev.log", "ev.log.1")])
def test_every_file_of_a_folder_is_read(names, tmp_path):
    saved(tmp_path, LOG[:30], names[0])
    saved(tmp_path, LOG[30:].astype({"user": float}), names[1])
    assert events(read(tmp_path)) == TRUTH


def test_partitions_that_all_files_share_are_columns(tmp_path):
    for day, rows in LOG.assign(time=CLOCKS).groupby(MIDNIGHTS):
        saved(tmp_path, rows, f"{day:year=%Y/month=%m/day=%d}/rows.csv")
    assert events(read(tmp_path)) == TRUTH


def test_what_is_left_out_is_a_warning(tmp_path):
    for name in ("bus", "train"):
        saved(tmp_path, LOG, f"trips/{name}.csv")
        saved(tmp_path, LOG.assign(time=CLOCKS), f"days/{len(name)}.csv")
    assert "bus.csv" in warnings_of(tmp_path / "trips")
    assert "read as one day" in warnings_of(tmp_path / "days")
    with pd.ExcelWriter(tmp_path / "log.xlsx") as book:
        LOG[:40].to_excel(book, sheet_name="February", index=False)
        LOG[40:].to_excel(book, sheet_name="March", index=False)
    assert "March" in warnings_of(tmp_path / "log.xlsx")


def test_lists_of_text_as_polars_holds_them():
    frame = pa.table(
        {
            "user": [1, 2],
            "time": [[0.5, 2.0], [1.0]],
            "type": pa.array([["a", "b"], ["b"]], pa.large_list(pa.string_view())),
        }
    )
    assert [event[1:] for event in events(read(frame))] == [(0.5, "a"), (2.0, "b"), (1.0, "b")]


def test_months_as_a_spreadsheet_shows_them(tmp_path):
    months = pd.date_range("1998-01-01", periods=COUNT, freq="MS", unit="s")
    data = read(saved(tmp_path, pd.DataFrame({"month": months.strftime("%b-%y")})))
    assert data.sequences.times.tolist() == months.astype("int64").tolist()


def test_a_factor_is_no_actor(tmp_path):
    log = pd.DataFrame({"time": TIMES, "event": KINDS, "visitorid": USERS, "factor_id": STEPS % 2})
    assert events(read(saved(tmp_path, log))) == TRUTH
