"""`tppkernels.models`, and runs as objects."""

import ast
import datetime
import re
import runpy
import subprocess
import sys
import uuid
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer

import python_models as jobs
from python_models.cli.main import app
from python_models.cli.messages import FLAGS
from python_models.data import export
from python_models.data.events.dataset import EventData
from python_models.data.source_dtypes import times_like
from python_models.forecasting import blocks
from tests.helpers import run_ranks
from tests.models import logs
from tppkernels import models

QUICK = {"model": "hawkes", "epochs": 1}


@pytest.fixture(scope="module")
def cases():
    return logs.cases(60)


@pytest.fixture(scope="module")
def fitted(cases):
    return models.fit(cases, **QUICK)


def test_models_loads_on_first_use():
    code = """
import inspect, sys
from tppkernels import models
inspect.getmodule(sys._getframe())
assert "pandas" not in sys.modules
assert models.fit is sys.modules["python_models"].fit
"""
    subprocess.run([sys.executable, "-c", code], check=True)
    assert dir(models) == sorted(jobs.__all__) and not hasattr(models, "fitt")


def test_a_run_needs_no_folder_and_keeps_its_data(cases, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = cases.copy()
    run = models.fit(frame, model="iftpp", settings=logs.small("iftpp", epochs=1))
    assert not list(tmp_path.iterdir())
    before = run.expect(window="5d", samples=8)
    frame.loc[:, "type"] = "changed later"
    assert run.expect(window="5d", samples=8).equals(before)
    assert run.evaluate(sampling={"point": "median"})["rmse"] != run.evaluate()["rmse"]
    assert "iftpp on a DataFrame" in run.report("page.html").read_text()
    with pytest.raises(models.InputError, match=r"no folder.*`out`"):
        run.report()
    assert all(x in repr(run) for x in ("iftpp", "60 sequences", "id='id'", "validation loss"))

    again = models.load_run(run.save("saved"))
    assert again.expect(cases, window="5d", samples=8).equals(before)
    assert again.evaluate(cases) == run.evaluate()
    with pytest.raises(models.InputError, match="Pass it again, as `data`"):
        again.predict()
    with pytest.raises(models.InputError, match="already holds a run"):
        run.save("saved")
    assert again.save("saved", overwrite=True).name == "saved"


IDS = {
    "int32": lambda n: n.astype("int32"),
    "large": lambda n: n.astype("uint64") + 2**63,
    "nullable": lambda n: n.astype("Int64"),
    "float": lambda n: n.astype("float64"),
    "category": lambda n: n.astype("category"),
    "digits": lambda n: n.astype("str"),
    "padded": lambda n: " 00" + n.astype("str"),
    "uuid": lambda n: n.map(lambda x: uuid.UUID(int=x)),
}
TIMES = {
    "ns": lambda t: t.dt.as_unit("ns"),
    "s": lambda t: t.dt.as_unit("s"),
    "zone": lambda t: t.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo").dt.as_unit("s"),
    "arrow": lambda t: t.astype("timestamp[us][pyarrow]"),
    "date": lambda t: t.dt.date,
    "epoch": lambda t: t.dt.as_unit("ms").astype("int64"),
    "packed": lambda t: t.dt.strftime("%Y%m%d").astype("int64"),
    "elapsed": lambda t: t - logs.START,
}


@pytest.mark.parametrize(("ids", "times"), list(zip(IDS, TIMES, strict=True)))
def test_answers_have_the_users_dtypes(ids, times, cases, tmp_path):
    numbers = cases["id"].str[1:].astype(int)
    kinds = cases["type"].astype("category") if ids == "category" else cases["type"].str.len()
    log = pd.DataFrame(
        {"user": IDS[ids](numbers), "time": TIMES[times](cases["time"]), "type": kinds}
    )
    run = models.fit(log, settings={"endings": False, "decay": 1e-8}, **QUICK)  # none falls silent
    expected = run.expect(window=5 * logs.DAY, samples=8, out=tmp_path / "out.parquet")
    drawn = run.forecast(events=2, samples=8)
    for table, time in ((expected, "next_time"), (drawn, "time"), (run.predict(), "time")):
        assert (table["user"].dtype, table[time].dtype) == (log["user"].dtype, log["time"].dtype)
        assert set(table["user"]) == set(log["user"])
        assert type(table[time].iloc[0]) is type(log["time"].iloc[0])
    assert drawn["type"].dtype == log["type"].dtype
    assert (drawn["time"] >= drawn["user"].map(log.groupby("user")["time"].max()).tolist()).all()
    assert len(pd.read_parquet(tmp_path / "out.parquet")) == 60


@pytest.mark.parametrize("dtype", ["datetime64[ns]", "timestamp[ns][pyarrow]"])
def test_a_date_past_the_range_of_nanoseconds_keeps_a_coarser_unit(dtype):
    far = pd.Series(["2400-01-01"], dtype="datetime64[ms]")
    assert times_like(far, pd.Series([logs.START], dtype=dtype)).equals(far)


def test_the_function_forecast_keeps_its_text_ids(cases, tmp_path):
    cases.assign(id=cases["id"].str[1:]).to_csv(tmp_path / "log.csv", index=False)
    run = models.fit(tmp_path / "log.csv", **QUICK)
    assert run.forecast(events=1, samples=2)["id"].tolist() == list(range(60))
    assert jobs.forecast(run, events=1, samples=2)["id"].tolist() == list(map(str, range(60)))


def test_errors_name_keywords_in_python_and_flags_in_a_shell(cli, log, run):
    with pytest.raises(models.InputError, match=r"no column 'x' \(`time_column`\)") as error:
        models.fit(log, time_column="x")
    assert "--" not in str(error.value)
    assert "no column 'x' (--time-column)" in cli("inspect", log, "--time-column", "x", fails=True)
    assert "either --window or --until, as in --window 30d" in cli("expect", run, fails=True)
    assert "--window 3m is not a duration" in cli("expect", run, "--window", "3m", fails=True)


def test_every_keyword_in_a_message_is_a_flag():
    commands = typer.main.get_command(app).commands.values()
    flags = {name for command in commands for x in command.params for name in x.opts}
    assert {re.search(r"--[\w-]+", shown)[0] for shown in FLAGS.values()} <= flags
    trees = [ast.parse(x.read_text()) for x in Path(jobs.__file__).parent.rglob("*.py")]
    raises = [ast.unparse(x) for tree in trees for x in ast.walk(tree) if isinstance(x, ast.Raise)]
    raised = "".join(x for x in raises if x.startswith("raise InputError("))
    assert "`overwrite=True`" in raised
    assert set(re.findall(r"`(\w+)[`=]", raised)) <= set(FLAGS)


@pytest.mark.parametrize(
    "window",
    [
        "2d",
        "48 hours",
        "2880min",
        2 * logs.DAY,
        "172800",
        datetime.timedelta(days=2),
        np.timedelta64(2, "D"),
    ],
)
def test_durations(window, fitted, cases):
    until = cases["time"].max() + pd.Timedelta(days=2)
    asked = (
        fitted.expect(samples=4, **x)["expected"] for x in ({"window": window}, {"until": until})
    )
    assert np.allclose(*asked)


def test_months_are_the_calendars(fitted):
    asked = {"now": "2024-01-31 12:00", "samples": 4}
    month = fitted.expect(window="1mo", **asked)
    assert month.equals(fitted.expect(until="2024-02-29 12:00", **asked))


@pytest.mark.parametrize(
    "window", ["", "soon", "-3d", 0, np.nan, np.inf, True, "1.5mo", "1e9y", [3]]
)
def test_bad_durations(window, fitted):
    with pytest.raises(models.InputError, match="`window="):
        fitted.expect(window=window)


def test_a_bare_number_on_dates_gets_a_note_and_a_unit_on_numbers_an_error(fitted):
    with pytest.warns(models.Notice, match="`window=30` is in seconds.*30d"):
        fitted.expect(window=30, samples=1)
    with pytest.raises(models.InputError, match="plain numbers"):
        models.fit(jobs.simulate(sequences=30, events=5), **QUICK).expect(window="30d")


JOBS = {
    "forecast": {"window": "9d", "samples": 4},
    "expect": {"window": "9d", "samples": 4},
    "predict": {},
}


@pytest.mark.parametrize("suffix", export.SUFFIXES)
@pytest.mark.parametrize("job", JOBS)
def test_rows_are_written_as_they_come(job, suffix, fitted, tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_EVENTS", 20)
    add, parts = export.TableWriter.add, []
    monkeypatch.setattr(export.TableWriter, "add", lambda *x: parts.append(add(*x)))
    whole = getattr(fitted, job)(**JOBS[job])
    path = tmp_path / f"out{suffix}"
    returned = getattr(fitted, job)(out=path, keep=False, **JOBS[job])
    assert returned.empty and returned.attrs == whole.attrs and len(parts) > 5
    written = {
        ".csv": pd.read_csv,
        ".tsv": pd.read_table,
        ".xlsx": pd.read_excel,
        ".parquet": pd.read_parquet,
        ".jsonl": lambda path: pd.read_json(path, lines=True),
    }[suffix](path)
    assert written["id"].tolist() == whole["id"].tolist() != []
    assert np.allclose(written["chance"], whole["chance"], equal_nan=True)


def test_a_failure_midway_keeps_the_old_file(fitted, tmp_path, monkeypatch):
    path = tmp_path / "out.parquet"
    path.write_text("old")
    monkeypatch.setattr(blocks, "BLOCK_EVENTS", 20)
    monkeypatch.setattr("python_models.progress.Meter.advance_to", lambda _, done: 1 / (done < 30))
    with pytest.raises(ZeroDivisionError):
        fitted.predict(out=path, overwrite=True)
    assert [x.read_text() for x in tmp_path.iterdir()] == ["old"]


def test_the_commands_show_progress_rows_and_totals(cli, run, log, capsys, tmp_path):
    asked = "--window", "2h", "--samples", 8
    result = cli("expect", run, log, *asked, "--by", "type", "--json")
    assert result["rows"] == len(result["table"]) == 120
    assert result["expected_total"] == pytest.approx(sum(x["expected"] for x in result["table"]))
    shown = cli("expect", run, *asked, "--by", "type")
    assert f"expected total: {result['expected_total']:,.1f} events" in shown
    assert "100 more rows" in shown and "\x1b" not in shown
    assert (
        cli("predict", run, "--out", tmp_path / "p.csv")
        == f"wrote 600 rows to {tmp_path / 'p.csv'}\n"
    )
    jobs.predict(run, progress=True)
    assert "predict: 40 of 40 sequences" in capsys.readouterr().err


def test_two_processes_share_the_sequences(fitted, cases, tmp_path, monkeypatch):
    fitted.save(tmp_path / "run")
    cases.to_csv(tmp_path / "log.csv", index=False)
    script = tmp_path / "ask.py"
    script.write_text(f"""
import sys, python_models as jobs
from python_models.data.events.dataset import EventData
from python_models.forecasting import blocks
blocks.BLOCK_EVENTS = 25
block, firsts = EventData.block, []
EventData.block = lambda data, first, stop: firsts.append(first) or block(data, first, stop)
run = jobs.load_run("{tmp_path}/run")
for job, asked in {JOBS}.items():
    table = getattr(run, job)("{tmp_path}/log.csv", out=f"{{sys.argv[1]}}-{{job}}.csv", **asked)
    assert len(table) == table.attrs["rows"]
with open(f"{{sys.argv[1]}}-blocks", "a") as file:
    file.write(f"{{len(firsts)}} ")
""")
    run_ranks(2, script, tmp_path / "two")
    # The script replaces these two, so they must be put back after the test.
    monkeypatch.setattr(blocks, "BLOCK_EVENTS", blocks.BLOCK_EVENTS)
    monkeypatch.setattr(EventData, "block", EventData.block)
    monkeypatch.setattr(sys, "argv", [str(script), str(tmp_path / "one")])
    runpy.run_path(str(script))
    for job in JOBS:
        assert (tmp_path / f"one-{job}.csv").read_text() == (
            tmp_path / f"two-{job}.csv"
        ).read_text()
    [alone], shares = (
        list(map(int, (tmp_path / f"{x}-blocks").read_text().split())) for x in ("one", "two")
    )
    assert sum(shares) == alone and min(shares) > alone / 3


def test_predict_names_a_type_that_the_run_lacks(fitted, cases):
    new = pd.concat([cases, cases.tail(1).assign(type="reopen")], ignore_index=True)
    [event] = fitted.predict(new).query("type == 'reopen'").itertuples()
    assert (event.row, event.type_chance) == (len(cases), 0)


def test_a_tilde_is_the_home_folder(fitted, cases, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    fitted.save("~/run")
    models.expect("~/run", cases, window="1d", samples=1, out="~/rows.csv")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["rows.csv", "run"]


def test_the_data_is_not_replaced_by_an_answer(fitted, cases, tmp_path):
    cases.to_csv(tmp_path / "log.csv", index=False)
    with pytest.raises(models.InputError, match="is the data itself"):
        fitted.predict(tmp_path / "log.csv", out=tmp_path / "log.csv", overwrite=True)


def test_a_note_points_at_the_callers_line(fitted):
    with pytest.warns(models.Notice, match="after the log's end") as notes:
        fitted.expect(window="1d", now="2030-01-01", samples=1)
    assert {note.filename for note in notes} == {__file__}


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"windw": "3d"}, "unknown option 'windw'. Did you mean 'window'"),
        ({"until": "30d"}, "is a duration"),
        ({"window": 1e-9}, "too short"),
        ({"window": "1d", "keep": -1}, "`keep` must be"),
    ],
)
def test_slips_in_a_question(asked, message, fitted):
    with pytest.raises(models.InputError, match=message):
        fitted.expect(**asked)
