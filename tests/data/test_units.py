"""A units table: a row for each neuron, with its spikes and the intervals of its recording."""

import numpy as np
import pandas as pd
import pytest

import python_models as jobs
from python_models.data.events.load import load_events
from python_models.data.options import ReadOptions
from tests.data.files import read

SAVERS = {
    "units.parquet": lambda frame, path: frame.to_parquet(path),
    "columns.json": lambda frame, path: frame.to_json(path),
    "index.json": lambda frame, path: frame.to_json(path, orient="index"),
    "split.json": lambda frame, path: frame.to_json(path, orient="split"),
    "table.json": lambda frame, path: frame.to_json(path, orient="table"),
    "records.json": lambda frame, path: frame.reset_index().to_json(path, orient="records"),
    "lines.jsonl": lambda frame, path: frame.reset_index().to_json(
        path, orient="records", lines=True
    ),
}


def small(**changed):
    """Three units, which were recorded for 20, 10 and 5 s."""
    columns = {
        "spike_times": [[1.0, 2.0, 25.0], [], [4.5, 3.0]],
        "obs_intervals": [[[0.0, 10.0], [20.0, 30.0]], [[0.0, 10.0]], [[1.0, 6.0]]],
        "depth": [100.0, 200.0, 300.0],
    }
    return pd.DataFrame(columns | changed, pd.Index([7, 3, 12], name="id"))


def spikes(data):
    whole = data.sequences
    spans = zip(data.ids, whole.starts + 1, whole.stops, strict=True)
    return {unit: whole.times[start:stop].tolist() for unit, start, stop in spans}


def check_small(data):
    assert spikes(data) == {"7": [1, 2, 25], "3": [], "12": [3, 4.5]}
    assert data.time_watched() == 35
    assert data.notes.warnings == []


@pytest.mark.parametrize("index_name", ["id", None])
def test_a_dataframe_with_arrays(index_name):
    frame = small(waveform_mean=[np.zeros((4, 2))] * 3).rename_axis(index_name)
    frame["obs_intervals"] = frame["obs_intervals"].map(np.array)
    check_small(read(frame))


@pytest.mark.parametrize("name", SAVERS)
def test_files(name, tmp_path):
    SAVERS[name](small(), tmp_path / name)
    check_small(read(tmp_path / name))


def test_features_are_known_from_the_start():
    whole = read(small(), features=["depth"]).sequences
    assert whole.features[whole.starts, 0].tolist() == [100, 200, 300]


def test_without_intervals_all_units_share_the_recording():
    frame = small().drop(columns="obs_intervals")
    assert read(frame).time_watched() == 3 * (25 - 1)
    assert read(frame, start_time="0", end_time="30").time_watched() == 3 * 30


def test_a_unit_that_was_never_recorded():
    assert read(small(obs_intervals=[[[0, 30]], [], [1, 6]])).time_watched() == 35


@pytest.mark.parametrize(
    ("column", "cell", "problem"),
    [
        ("spike_times", [3.0, np.nan], "nan is no time"),
        ("spike_times", ["soon"], "must hold times"),
        ("spike_times", [[3.0, 4.0]], "no further lists"),
        ("spike_times", 3.0, "is no list"),
        ("spike_times", [3.0, 7.0], "after its sequence's end"),
        ("obs_intervals", [[1, 2, 6]], "pairs"),
        ("obs_intervals", [[1, 2], [6]], "pairs"),
        ("obs_intervals", [], "has spikes"),
        ("obs_intervals", [[6, 1]], "backwards"),
        ("obs_intervals", [[1, 4], [3, 6]], "overlaps"),
        ("id", 7, "an earlier unit"),
    ],
)
def test_a_bad_cell_is_named(column, cell, problem, tmp_path):
    frame = small().reset_index()
    frame[column] = [*frame[column][:2], cell]
    frame.to_json(tmp_path / "units.json", orient="records")
    with pytest.raises(jobs.InputError, match=f"units.json, row 3, column '{column}'.*{problem}"):
        read(tmp_path / "units.json")


def test_a_run_that_took_the_spikes_as_plain_sequences_still_does():
    plain = read(small().rename(columns={"spike_times": "times"}).iloc[:1]).vocabulary()
    data = load_events(small().iloc[:1], ReadOptions(time_column="spike_times"), plain)
    assert not data.sequences.opens


def test_gaps_in_the_recording_are_no_bursts():
    rng = np.random.default_rng(0)
    recorded = np.array([[start, start + 10.0] for start in range(0, 100, 20)])
    trains = [np.sort(rng.uniform(0, 100, rng.poisson(500))) for _ in range(12)]
    trains = [train[train % 20 < 10] for train in trains]
    frame = pd.DataFrame({"spike_times": trains, "obs_intervals": [recorded] * 12})
    fitted = jobs.fit(frame, model="hawkes").parameters()
    assert fitted.base.item() == pytest.approx(5, rel=0.05)
    assert fitted.branching_ratio < 0.05
