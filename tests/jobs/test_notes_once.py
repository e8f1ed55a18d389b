"""A run tells its routine notes once. Warnings come whenever there is cause."""

import warnings
from collections import Counter

import numpy as np
import pandas as pd
import pytest

import python_models as jobs
from python_models.cli.main import _show_warning
from python_models.jobs.reader import Reader
from python_models.training.run import read_manifest

DAYS = np.repeat(np.arange(100), 6)
LOG = pd.DataFrame(
    {
        "customer": np.random.default_rng(0).integers(0, 40, len(DAYS)),
        "date": pd.Timestamp("2023-03-01") + pd.to_timedelta(DAYS, "D"),
    }
)
NEWER = pd.concat([LOG, LOG[-60:].assign(date=LOG.date[-60:] + pd.Timedelta("10D"))])


def told(job, *arguments, **keywords):
    """The class and the text of each note."""
    with warnings.catch_warnings(record=True, action="always", category=jobs.Notice) as caught:
        job(*arguments, **keywords)
    return [(note.category, str(note.message)) for note in caught]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs") / "run"
    jobs.fit(LOG, folder, model="hawkes")
    return jobs.load_run(folder)


def test_a_fit_on_a_clean_log_tells_only_routine_notes():
    notes = told(jobs.fit, LOG, model="hawkes")
    assert (jobs.Notice, "type column: none (`type_column`)") in notes
    assert {category for category, _ in notes} == {jobs.Notice}


@pytest.mark.parametrize("data", [LOG, NEWER], ids=["same", "newer"])
def test_questions_do_not_repeat_them(run, data):
    assert told(run.expect, data, window="7d") == []
    assert told(run.forecast, data, events=1, samples=2) == []
    assert told(run.predict, data) == []


def test_evaluate_does_not_repeat_them(run):
    assert told(run.evaluate, LOG, metrics=["log_likelihood"]) == []


def test_dirt_in_new_data_is_still_told(run):
    stray = pd.DataFrame({"customer": [1], "date": pd.Timestamp("2024-06-08")})
    with pytest.warns(jobs.DataWarning, match="row 601: 2024-06-08 lies far beyond"):
        run.predict(pd.concat([LOG, stray]))


@pytest.mark.parametrize(("old", "new"), [("date", "timestamp"), ("customer", "user")])
def test_a_column_that_stands_in_for_the_runs_is_a_warning(run, old, new):
    [(category, text)] = told(run.predict, LOG.rename(columns={old: new}))
    assert category is jobs.DataWarning
    assert text.startswith(f"the column {new!r} is taken for the run's")


def test_folds_tell_each_note_once():
    notes = Counter(told(jobs.backtest, LOG, model="hawkes", window="7d", folds=3, samples=4))
    assert set(notes.values()) == {1}


def test_seeds_tell_each_note_once(tmp_path):
    of_two = told(jobs.fit_seeds, LOG, tmp_path, [0, 1], model="hawkes")
    assert of_two == told(jobs.fit, LOG, model="hawkes")


@pytest.mark.parametrize("period", [{"window": "180d"}, {"until": "2023-12-06"}])
def test_a_forecast_far_beyond_the_log_warns(run, period):
    [(category, text)] = told(run.expect, LOG, samples=4, **period)
    assert category is jobs.DataWarning
    assert "reaches 180 days ahead, far beyond the log's own span of 100 days" in text


def test_a_short_history_is_no_cause_if_the_run_saw_a_long_log(run):
    assert told(run.expect, LOG[-60:], window="100d", samples=4) == []


@pytest.mark.parametrize(
    ("category", "label"), [(jobs.Notice, "note"), (jobs.DataWarning, "warning")]
)
def test_the_command_line_tells_them_apart(category, label, capsys):
    _show_warning("see `end_time`", category)
    assert capsys.readouterr().err == f"{label}: see --end-time\n"


def test_a_run_of_format_2_keeps_its_delimiter(tmp_path):
    """It took a bar within the cells for the delimiter, and so the header for a title."""
    log = tmp_path / "log.csv"
    log.write_text("a,b\n" + "".join(f"{n % 3},x|{n}\n" for n in range(60)))
    jobs.fit(log, tmp_path / "run", model="hawkes", delimiter="|", id_column="none")
    manifest = read_manifest(tmp_path / "run")
    old = manifest.model_copy(update={"format": 2}).with_data(options={"id_column": "none"})
    assert Reader.to_resume(old, {}).read(log).hash() == manifest.data.hash
    of_today = old.model_copy(update={"format": 3})
    with pytest.raises(jobs.InputError, match=r"It has \['a', 'b'\]"):
        Reader.to_resume(of_today, {}).read(log)
