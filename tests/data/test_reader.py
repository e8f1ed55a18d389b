"""A job reads data through one `Reader`."""

import numpy as np
import pandas as pd
import pytest

import python_models as jobs
from python_models.jobs import keywords
from python_models.jobs.reader import Reader, RunReader

# Twenty sequences, with events at 0.5, 1.5, ... 9.5, written with a decimal comma.
TIMES = [f"{n},5" for n in range(10)]
LOG = pd.DataFrame({"id": np.repeat(range(20), 10), "time": TIMES * 20})
FEW = LOG[LOG["id"] < 3]


@pytest.fixture(scope="module")
def run():
    return jobs.fit(LOG, model="hawkes", decimal=",", split=[12, 4, 4], split_by="sequence")


@pytest.mark.parametrize("job", [jobs.expect, jobs.forecast])
def test_a_question_parses_its_options_once(job, run, monkeypatch):
    parsed = []
    read_options = keywords.read_options
    monkeypatch.setattr(keywords, "read_options", lambda x: parsed.append(x) or read_options(x))
    job(run, LOG, now=10, until=12, samples=2, ties="file")
    assert len(parsed) == 1


def test_overrides_go_before_the_runs_options_and_leave_the_others(run):
    options = RunReader.of(run, {"split_by": "time", "decimal": None}).reader.options
    assert options.given() == {"split": [12, 4, 4], "split_by": "time", "decimal": ","}


def test_a_time_in_a_keyword_does_not_take_the_files_decimal_mark(run):
    reader = RunReader.of(run)
    assert reader.time(reader.read(), 12.125, "until") == 12.125


def test_histories_need_not_be_enough_for_the_runs_split(run):
    reader = RunReader.of(run)
    assert reader.histories(FEW).ids == ["0", "1", "2"]
    with pytest.raises(jobs.InputError, match="`split` needs"):
        reader.read(FEW)


def test_conventions_are_stored_under_their_released_key(run):
    assert run.manifest.data.vocabulary["habits"]["time_columns"] == ["time"]


def test_a_split_in_counts_is_not_passed_on_to_more_data():
    parent = jobs.fit(jobs.simulate(sequences=20, events=8), model="hawkes", split=(10, 5, 5))
    more = jobs.simulate(sequences=60, events=8)
    usual = Reader.for_new_run(type(parent.model), {}).read(more).splits
    found = Reader.to_continue(parent, {}).read(more).splits
    assert [len(part) for part in found.values()] == [len(part) for part in usual.values()]
