"""A table that tells when it was watched, given without its keyword, gets a warning that names it."""

import re

import numpy as np
import pandas as pd
import pytest

import python_models as jobs
from python_models.data.events.holdout import WholeLog
from python_models.data.events.load import load_events
from python_models.data.options import ReadOptions
from tests.data.files import read, saved, with_one

PATIENTS = 40
DAY_0 = pd.Timestamp("2022-01-01")
_rng = np.random.default_rng(0)
ENDS = _rng.integers(200, 1000, PATIENTS)
_owners = np.repeat(range(PATIENTS), _rng.integers(1, 5, PATIENTS))
EVENTS = pd.DataFrame({"patient": _owners, "time": _rng.uniform(10, ENDS[_owners] - 5).round(2)})
EVENTS = EVENTS.sort_values(["patient", "time"], ignore_index=True)
_last_rows = pd.DataFrame({"patient": range(PATIENTS), "time": ENDS, "status": 0})
TRIAL = pd.concat([EVENTS.assign(status=1), _last_rows])
TRIAL = TRIAL.sort_values(["patient", "time"], ignore_index=True)
SUBJECTS = pd.DataFrame({"id": range(PATIENTS), "time": ENDS, "status": [1, 0, 1, 1] * 10})
DAILY = pd.DataFrame({"date": pd.date_range(DAY_0, periods=60), "cases": _rng.poisson(4, 60)})


def dates(days):
    return DAY_0 + pd.to_timedelta(np.asarray(days), "D")


def only_warning(warnings):
    """Beside those of a guess by values."""
    [warning] = [text for text in warnings if "by its values alone" not in text]
    return warning


def advice(frame, **options):
    """The keywords that a table's warning names."""
    warning = only_warning(read(frame, **options).notes.warnings)
    return dict(re.findall(r"`(\w+)='([^']*)'`", warning))


def as_advised(frame, **options):
    data = read(frame, **options | advice(frame, **options))
    assert data.notes.warnings == []
    return data


@pytest.mark.parametrize("values", [{0: 0, 1: 1}, {0: False, 1: True}, {0: "no", 1: "yes"}])
def test_a_status_that_ends_each_sequence(values):
    data = as_advised(TRIAL.assign(status=TRIAL.status.map(values)))
    assert data.sizes()["events"] == len(EVENTS)
    assert data.time_watched() == ENDS.sum()


def test_censored_is_the_inverse():
    frame = TRIAL.assign(censored=1 - TRIAL.status).drop(columns="status")
    warning = only_warning(read(frame).notes.warnings)
    assert re.search("'censored' seems to mark 40 .* inverse.*`event_column`", warning)


@pytest.mark.parametrize("id_column", ["id", "patient"])
def test_a_row_per_subject(id_column):
    data = as_advised(SUBJECTS.rename(columns={"id": id_column}))
    assert data.sizes() == {"sequences": PATIENTS, "events": 30, "types": 1}
    assert data.time_watched() == ENDS.sum()


def test_a_row_per_subject_needs_its_ids_too():
    by_record = SUBJECTS.rename(columns={"id": "record_id"})
    assert advice(by_record, event_column="status") == {"id_column": "record_id"}


@pytest.mark.parametrize("id_column", ["id", "patient"])
def test_a_row_per_subject_with_entry_and_exit(id_column):
    frame = SUBJECTS.rename(columns={"id": id_column, "time": "exit"}).assign(entry=ENDS // 4)
    assert as_advised(frame, time_column="exit").time_watched() == (ENDS - ENDS // 4).sum()


def test_start_and_stop_beside_a_status_of_another_name():
    starts = TRIAL.groupby("patient").time.shift(fill_value=0)
    frame = TRIAL.assign(start=starts).rename(columns={"time": "stop", "status": "infection"})
    assert advice(frame, time_column="stop", type_column="none") == {
        "start_time": "start",
        "time_column": "stop",
    }


@pytest.mark.parametrize("name", ["end", "follow_up", "censor_time"])
def test_a_column_of_ends(name):
    frame = EVENTS.assign(**{name: ENDS[EVENTS.patient]})
    assert advice(frame) == {"end_time": name}


def test_columns_of_dates():
    frame = EVENTS.assign(time=dates(EVENTS.time), LastContactDate=dates(ENDS[EVENTS.patient]))
    assert advice(frame) == {"end_time": "LastContactDate"}
    frame = frame.assign(enrolled=DAY_0)
    assert advice(frame, end_time="LastContactDate") == {"start_time": "enrolled"}


@pytest.mark.parametrize(
    "frame",
    [
        DAILY,
        DAILY[DAILY.cases > 3],
        DAILY.rename(columns={"cases": "patients_seen"}),
        DAILY.assign(date=pd.date_range(DAY_0, periods=60, freq="MS")),
        pd.concat([DAILY.assign(type="flu"), DAILY.assign(type="cold")]),
    ],
)
def test_counts(frame):
    column = frame.columns[1]
    assert advice(frame) == {"count_column": column}
    assert read(frame, count_column=column).sizes()["events"] == frame[column].sum()


def test_one_odd_cell_does_not_hide_counts():
    frame = DAILY.assign(cases=with_one(DAILY.cases, "n/a"))
    assert advice(frame) == {"count_column": "cases"}


@pytest.mark.parametrize("delimiter", ["\t", ";"])
def test_small_counts_are_no_hours(delimiter, tmp_path):
    path = saved(tmp_path, DAILY.to_csv(index=False, sep=delimiter))
    assert advice(path) == {"count_column": "cases"}


def shifted(years):
    """Three years of visits for each patient, who start anywhere within `years`."""
    rng = np.random.default_rng(1)
    owners = np.repeat(range(100), 6)
    days = rng.uniform(0, 365 * years, 100)[owners] + rng.uniform(0, 3 * 365, len(owners))
    return pd.DataFrame({"patient": owners, "time": dates(days)})


def warnings_of_shifts(data):
    return [warning for warning in data.notes.warnings if "shifted" in warning]


def test_shifted_dates():
    [warning] = warnings_of_shifts(read(shifted(100)))
    assert "`end_time`" in warning
    assert warnings_of_shifts(read(shifted(10))) == []
    assert warnings_of_shifts(read(shifted(100), end_time="log")) == []


def test_a_backtest_warns_of_shifted_dates():
    assert len(warnings_of_shifts(WholeLog.read(shifted(100), ReadOptions()).data)) == 1


def warnings_of_columns(data):
    names_a_column = r"`(event_column|count_column|start_time|end_time)='(?!log')"
    return [warning for warning in data.notes.warnings if re.search(names_a_column, warning)]


CLEAN = {
    "a status of each event": EVENTS.assign(status=np.arange(len(EVENTS)) % 2),
    "a switch": pd.DataFrame({"time": np.sort(ENDS), "status": [0, 1] * 20}),
    "an end that is the last event": EVENTS.assign(
        end=EVENTS.groupby("patient").time.transform("max")
    ),
    "an end before the events": EVENTS.assign(end=EVENTS.patient / 10),
    "another thing's end": EVENTS.assign(end_price=1000.5 + EVENTS.patient),
    "the end of each event": EVENTS.assign(start=EVENTS.time, end=EVENTS.time + 0.5),
    "a count at any time": EVENTS.assign(count=1 + np.arange(len(EVENTS)) % 3),
    "types at regular steps": DAILY.rename(columns={"cases": "type"}),
}


@pytest.mark.parametrize("name", CLEAN)
def test_an_ordinary_log_gets_none(name):
    assert warnings_of_columns(read(CLEAN[name])) == []


def test_the_warning_replaces_the_advice_to_watch_until_the_end():
    frame = EVENTS.assign(end=ENDS[EVENTS.patient])
    assert "end_time='log'" in " ".join(read(EVENTS).notes.texts)
    assert "end_time='log'" not in " ".join(read(frame, time_column="time").notes.texts)


def test_a_run_does_not_warn_again():
    known = read(TRIAL).vocabulary()
    assert warnings_of_columns(load_events(TRIAL, ReadOptions(), known)) == []


def test_the_shared_files(shared):
    warning = only_warning(jobs.inspect(shared / "cases" / "daily-counts.csv")["warnings"])
    assert "1,790 events, pass `count_column='cases'`" in warning
    assert jobs.inspect(shared / "data" / "logs" / "cgd.csv")["warnings"] == []
