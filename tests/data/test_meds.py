"""The Medical Event Data Standard."""

import numpy as np
import pandas as pd
import pytest

import python_models as jobs
from python_models.data.events.load import load_events
from python_models.data.options import ReadOptions
from tests.data.files import read

SPLITS = {"train": range(8), "tuning": range(8, 10), "held_out": range(10, 13)}
VISITS = 6  # of each subject, 100 days apart


def rows_of(subject):
    """The subject is 40 + `subject` years old at the first visit."""
    first = pd.Timestamp("2020-01-01 09:30") + pd.Timedelta(days=subject, seconds=subject**2)
    birth = first - pd.Timedelta(days=365.25 * (40 + subject))
    return [
        (subject, None, "SEX//F" if subject % 2 else "SEX//M", None),
        (subject, None, "HEIGHT//cm", 160.0 + subject),
        (subject, birth, "MEDS_BIRTH", None),
        *((subject, first + pd.Timedelta(days=100 * n), "VISIT", None) for n in range(VISITS)),
    ]


def shard(subjects, more=()):
    rows = [row for subject in subjects for row in rows_of(subject)]
    frame = pd.DataFrame([*rows, *more], columns=["subject_id", "time", "code", "numeric_value"])
    return frame.astype({"time": "datetime64[us]", "numeric_value": "float32"})


def save(frame, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    frame.to_parquet(path)


@pytest.fixture
def root(tmp_path):
    for split, subjects in SPLITS.items():
        save(shard(subjects[:1]), tmp_path / "data" / split / "0.parquet")
        save(shard(subjects[1:]), tmp_path / "data" / split / "1.parquet")
    save(pd.DataFrame({"code": ["VISIT"]}), tmp_path / "metadata" / "codes.parquet")
    return tmp_path


def list_splits(root, splits):
    listing = pd.DataFrame(splits, columns=["subject_id", "split"])
    save(listing, root / "metadata" / "subject_splits.parquet")


def subjects_by_split(data):
    return {name: [int(data.ids[n]) for n in part.owners] for name, part in data.splits.items()}


def features_of(data, subject):
    """At the start of its sequence. A missing one is left out."""
    values = data.sequences.features[data.sequences.starts[data.ids.index(str(subject))]]
    return {
        feature.name: feature.levels[int(value)] if feature.levels else round(value, 3)
        for feature, value in zip(data.features, values, strict=True)
        if np.isfinite(value)
    }


@pytest.mark.parametrize("within", ["", "data"])
def test_a_folder(root, within):
    data = read(root / within)
    assert data.sizes() == {"sequences": 13, "events": 13 * VISITS, "types": 1}
    assert subjects_by_split(data) == {"train": [*range(8)], "valid": [8, 9], "test": [10, 11, 12]}
    assert features_of(data, 9) == {"HEIGHT//cm": 169, "SEX": "F", "age": 49}
    assert data.notes.warnings == []


def test_a_table_alone(tmp_path):
    shard(range(8)).to_csv(tmp_path / "export.csv", index=False)
    for source in (shard(range(8)), tmp_path / "export.csv"):
        data = read(source)
        assert data.sizes()["events"] == 8 * VISITS
        assert features_of(data, 2) == {"HEIGHT//cm": 162, "SEX": "M", "age": 42}


def test_the_listed_splits_go_before_the_folders(root):
    others = [(n, "train") for n in range(3, 13)]
    list_splits(root, [(0, "held_out"), (1, "tuning"), (2, "pilot"), (3, "pilot"), *others])
    data = read(root)
    assert subjects_by_split(data) == {"train": [*range(3, 13)], "valid": [1], "test": [0]}
    [warning] = data.notes.warnings
    assert "1 subjects are in none of train, tuning and held_out" in warning


def test_a_subject_in_two_splits_is_refused(root):
    list_splits(root, [(0, "train"), (1, "train"), (0, "held_out")])
    with pytest.raises(jobs.InputError, match=r"subject_splits.parquet, row 3, .* two splits"):
        read(root)


def test_each_subject_ends_at_its_own_last_event(root):
    assert read(root).time_watched() == 13 * 500 * 86400
    assert any("shifted for each subject" in note for note in read(root).notes.texts)
    assert read(root, end_time="log").end_time == "log"


def test_death_is_terminal():
    deaths = [(0, "2022-01-01", "MEDS_DEATH", None), (1, "2022-02-01", "MEDS_DEATH//home", None)]
    data = read(shard(range(8), deaths))
    assert data.type_names == ["MEDS_DEATH", "VISIT"]
    assert data.sequences.terminal == (0,)
    assert read(shard(range(8), deaths), terminal=[]).sequences.terminal == ()


def test_codes_without_values_and_rows_at_birth():
    more = [
        (0, None, "SMOKER", None),
        (0, None, "HISTORY//asthma", None),
        (0, None, "HISTORY//gout", None),
        (1, rows_of(1)[2][1], "Race/Asian", None),
    ]
    data = read(shard(range(4), more).query("code != 'HEIGHT//cm'"))
    flags = ["HISTORY//asthma", "HISTORY//gout", "SMOKER"]
    assert data.type_names == ["VISIT"]
    assert features_of(data, 0) == {**dict.fromkeys(flags, "present"), "SEX": "M", "age": 40}
    assert features_of(data, 1) == {
        **dict.fromkeys(flags, "absent"),
        "Race": "Asian",
        "SEX": "F",
        "age": 41,
    }


def test_features_may_be_chosen(root):
    assert features_of(read(root, features=["SEX"]), 9) == {"SEX": "F"}
    with pytest.raises(jobs.InputError, match="no column 'WEIGHT'"):
        read(root, features=["WEIGHT"])


def test_no_row_is_dropped_in_silence():
    more = [(0, None, "VISIT", None), (20, None, "SEX//F", None)]
    timeless, silent = read(shard(range(4), more)).notes.warnings
    assert "no time, and are left out. The first is the DataFrame, row 37" in timeless
    assert "1 subjects have no event" in silent


def test_observed_keeps_a_subject_without_events(tmp_path):
    watched = pd.DataFrame({"subject_id": [0, 1, 20], "start": "2020-01-01", "end": "2022-01-01"})
    watched.to_csv(tmp_path / "watched.csv", index=False)
    frame = shard(range(2), [(20, None, "SEX//F", None)])
    data = read(frame, observed=str(tmp_path / "watched.csv"))
    assert data.time_watched() == 3 * 731 * 86400
    assert features_of(data, 20) == {"SEX": "F"}


def test_a_run_reads_later_data_in_the_same_way(root, tmp_path_factory):
    run = jobs.fit(root, tmp_path_factory.mktemp("runs") / "run", model="hawkes")
    assert len(run.expect(window="100d")) == 13
    later = shard([30, 31], [(30, None, "SMOKER", None)]).query("code != 'HEIGHT//cm'")
    data = load_events(later, ReadOptions(), read(root).vocabulary())
    assert features_of(data, 31) == {"SEX": "F", "age": 71}
    visits_alone = later.query("code == 'VISIT'")
    assert run.expect(data=visits_alone, window="100d")["subject_id"].tolist() == [30, 31]


def test_a_run_that_read_a_plain_table_still_does():
    frame = shard(range(4)).dropna(subset="time")
    plain = read(frame, layout="table", type_column="code")
    assert load_events(frame, ReadOptions(), plain.vocabulary()).hash() == plain.hash()
    assert plain.type_names == ["MEDS_BIRTH", "VISIT"]


def test_the_shared_case(shared):
    summary = jobs.inspect(shared / "cases" / "meds")
    assert [part["sequences"] for part in summary["splits"].values()] == [16, 2, 2]
    assert summary["events"] == 149
    assert summary["warnings"] == []
