"""One log in every format and layout of files."""

import gzip
import io
import json
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest

import python_models as jobs
from python_models import InputError
from python_models.data import export, limits
from tests.data.files import DAYS, EPOCHS, KINDS, LOG, TIMES, TRUTH, USERS, events, read, saved

RECORDS = json.loads(LOG.assign(time=EPOCHS).to_json(orient="records"))
ENTITY = '<!DOCTYPE x [<!ENTITY e "view">]>'


def xes(log=LOG, doctype=""):
    text = f'<?xml version="1.0"?>{doctype}\n<log xmlns="http://www.xes-standard.org/">\n'
    text += '<global scope="event"><string key="concept:name" value="none"/></global>'
    for user, rows in log.groupby("user"):
        text += "<trace>\n"
        for row in rows.itertuples():
            text += (
                f'<event><string key="concept:name" value="{row.type}">'
                '<string key="concept:name" value="an attribute of the attribute"/></string>'
                f'<date key="time:timestamp" value="{row.time.isoformat()}Z"/></event>\n'
            )
        text += f'<string key="concept:name" value="{user}"/></trace>'
    return text + "</log>"


def ods(log=LOG, doctype="", repeats=""):
    def cell(value):
        if isinstance(value, pd.Timestamp):
            typed = f'office:value-type="date" office:date-value="{value.isoformat()}"'
        elif isinstance(value, int):
            typed = f'office:value-type="float" office:value="{value}"'
        else:
            typed = 'office:value-type="string"'
        return f"<table:table-cell {typed}><text:p>{value}</text:p></table:table-cell>"

    rows = [list(log.columns), *log.astype(object).to_numpy().tolist()]
    body = "".join(
        f"<table:table-row{repeats}>{''.join(map(cell, x))}</table:table-row>" for x in rows
    )
    body += '<table:table-row table:number-rows-repeated="1048000"><table:table-cell '
    body += 'table:number-columns-repeated="1024"/></table:table-row>'
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr(
            "content.xml",
            f"{doctype}<office:document-content><office:body><office:spreadsheet>"
            f'<table:table table:name="log">{body}</table:table>'
            "</office:spreadsheet></office:body></office:document-content>",
        )
    return file.getvalue()


def arrow(new_writer, log=LOG):
    table = pa.Table.from_pandas(log)
    file = io.BytesIO()
    with new_writer(file, table.schema) as writer:
        writer.write_table(table, max_chunksize=25)
    return file.getvalue()


def nested(record):
    return {"at": {"time": record["time"]}, "user": {"id": record["user"]}, "tags": ["a"]} | {
        "event": {"type": record["type"], "items": [{"sku": 1}]}
    }


def by_user():
    inner = LOG.assign(time=EPOCHS).groupby("user")[["time", "type"]]
    return {int(user): json.loads(rows.to_json(orient="records")) for user, rows in inner}


FILES = {
    "xes": xes(),
    "xes.gz": gzip.compress(xes().encode(), mtime=0),
    "ods": ods(),
    "feather": arrow(pa.ipc.new_file),
    "arrow stream": arrow(pa.ipc.new_stream),
    "nested lines": "\n".join(json.dumps(nested(record)) for record in RECORDS),
    "nested parquet": pd.DataFrame(map(nested, RECORDS)).to_parquet(),
    "wrapped": json.dumps({"links": [{"next": 1}], "result": {"count": 60, "rows": RECORDS}}),
    "lists by id": json.dumps(by_user()),
    "lists in rows": json.dumps([{"user": k, "events": x} for k, x in by_user().items()]),
    **{x: LOG.to_json(orient=x, date_format="iso") for x in ("split", "index", "table", "columns")},
    "spaces": LOG.to_csv(index=False).replace(",", " "),
    "aligned": "# made by hand\n# " + LOG.to_string(index=False).replace("  ", " \t"),
    "two colons": LOG.to_csv(index=False).replace(",", "::"),
    "quoted lines": LOG.assign(note="dear all,\nwell, so, then, yes").to_csv(index=False),
}


@pytest.mark.parametrize("name", FILES)
def test_formats(name, tmp_path):
    assert events(read(saved(tmp_path, FILES[name], "log"))) == TRUTH


def test_frames_with_the_arrow_interface():
    import polars

    table = pa.Table.from_pandas(LOG)
    frame = polars.from_arrow(table).cast({"type": polars.Categorical})
    for source in (table, frame):
        assert events(read(source)) == TRUTH
    run = jobs.fit(table.to_reader(), epochs=1)
    assert run.predict()["user"].sort_values().tolist() == sorted(USERS)
    with pytest.raises(InputError, match="collect"):
        jobs.inspect(frame.lazy())


def with_stray_quotes(first, second):
    lines = LOG.assign(query="hat").to_csv(index=False).splitlines()
    lines[3] = lines[3].replace("hat", first)
    lines[9] = lines[9].replace("hat", second)
    return "\n".join(lines)


@pytest.mark.parametrize("second", ['"red', '27"', "hat"])
def test_a_stray_quote_swallows_no_rows(second, tmp_path):
    path = saved(tmp_path, with_stray_quotes('"big', second))
    with pytest.raises(InputError, match=r"row 4: .*`quotes='none'`"):
        read(path)
    assert events(read(path, quotes="none")) == TRUTH


def xlsx_with_entity():
    plain, file = io.BytesIO(), io.BytesIO()
    LOG.to_excel(plain, index=False)
    with zipfile.ZipFile(plain) as source, zipfile.ZipFile(file, "w") as archive:
        for name in source.namelist():
            text = source.read(name).decode()
            if ">view<" in text:
                text = ENTITY + text.partition("?>")[2 * ("?>" in text)].replace(">view<", ">&e;<")
            archive.writestr(name, text)
    return file.getvalue()


def deep(levels):
    return '{"time": 1, "a": ' + '{"a": ' * levels + "1" + "}" * (levels + 1)


REFUSED = {
    "entity in xes": (xes(LOG.replace("view", "&e;"), ENTITY), "entity 'e'"),
    "entity in ods": (ods(LOG.replace("view", "&e;"), ENTITY), "entity 'e'"),
    "entity in xlsx": (xlsx_with_entity(), "not a readable xlsx"),
    "endless ods": (ods(repeats=' table:number-rows-repeated="99999999"'), "past the limit"),
    "deep xes": ("<log>" + "<list>" * 99, "levels of nesting"),
    "deep json": (f"{deep(99)}\n{deep(99)}", "levels of nesting"),
    "cut xes": (xes()[:999], "not valid XML.*line"),
    "other xml": ("<?xml version='1.0'?><html/>", "no XES log"),
    "xes without a time": (xes().replace("time:timestamp", "x", 1), "row 4.*is empty"),
    "cut feather": (FILES["feather"][:-9], "not a readable Feather"),
    "falling line": ("1 2 3 4 5 6 7 8 9\n1 2\n1 2 3 9 5 6 7", "row 3, column 5"),
    "word in a line": (
        "1 2 3 4 5 6 7 8 9 10 11 12 13\n1 2 3 4 5 6 x\n1 2 3 4 5 6 7 8",
        "row 2, column 7: 'x'",
    ),
}


@pytest.mark.parametrize("name", REFUSED)
def test_refusals(name, tmp_path):
    content, message = REFUSED[name]
    with pytest.raises(InputError, match=message):
        read(saved(tmp_path, content, "log"))


@pytest.mark.parametrize("name", ["xes", "ods", "feather", "nested lines", "lists in rows"])
def test_limits_hold(name, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_EVENTS", 50)
    with pytest.raises(InputError, match="past the limit of 50"):
        read(saved(tmp_path, FILES[name], "log"))


@pytest.mark.parametrize(
    "text", ["# trials\n0.5 1.25 4 6\n\n0.1\t2\n", "0.5,1.25,4,6\n0.1,2,,\n", "0,5;1,25;4;6\n0,1;2"]
)
def test_a_line_for_each_sequence(text, tmp_path):
    whole = read(saved(tmp_path, text)).sequences
    assert (whole.times.tolist(), whole.lengths.tolist()) == ([0.5, 1.25, 4, 6, 0.1, 2], [4, 2])


def test_short_even_lines_need_the_flag(tmp_path):
    path = saved(tmp_path, "0.1 0.5 0.9\n0.2 0.3 1.5\n")
    with pytest.raises(InputError, match="`layout='lines'`"):
        read(path)
    assert read(path, layout="lines").sequences.lengths.tolist() == [3, 3]


def test_a_file_of_times_beside_one_of_types(tmp_path):
    times = saved(tmp_path, "1 2 3\n5 6\n", "spike_times.txt")
    saved(tmp_path, "b a b\na c\n", "spike_types.txt")
    truth = [("0", 1, "b"), ("0", 2, "a"), ("0", 3, "b"), ("1", 5, "a"), ("1", 6, "c")]
    assert events(read(tmp_path)) == events(read(times)) == truth
    saved(tmp_path, "b a b\na\n", "spike_types.txt")
    with pytest.raises(InputError, match=r"row 2: 2 times, but row 2 of .* has 1 types"):
        read(tmp_path)


def test_zmap(tmp_path):
    dates = pd.to_datetime(["2011-03-11 05:46:24.12", "2011-12-31 23:59:58.50"])
    text = "142.4  38.3 2011.19  3 11 9.1 29.0  5 46 24.12\n141.0  37.0 2012.00 12 31 4.0 NaN 23 59 58.5\n"
    data = read(saved(tmp_path, text), amount="magnitude")
    assert data.span() == list(map(str, dates))
    assert data.sequences.amounts().tolist() == [9.1, 4]


def test_daily_files_are_one_log(tmp_path):
    for day, rows in LOG.groupby(DAYS):
        saved(tmp_path, rows, f"logs/{day[:7]}/{day}.csv")
    saved(tmp_path, "", "logs/2024-02/2024-02-01.csv")
    saved(tmp_path, "About these files", "logs/README.txt")
    pattern = str(tmp_path / "logs/*/*.csv")
    assert events(read(tmp_path / "logs")) == events(read(pattern)) == TRUTH
    run = jobs.fit(pattern, tmp_path / "run", epochs=1)
    assert len(jobs.predict(tmp_path / "run")) == len(LOG)
    with pytest.raises(InputError, match="would be read as part of"):
        run.predict(out=tmp_path / "logs/2024-02/odd.csv")
    saved(tmp_path, LOG.head(2), "logs/2024-03/again.csv")
    assert "2 rows are in several files" in str(read(pattern).notes.warnings)
    saved(tmp_path, LOG.head(2).assign(time=[TIMES[0], "soon"]), "logs/2024-03/again.csv")
    with pytest.raises(InputError, match=r"again\.csv, row 3, column 'time'"):
        read(pattern)
    saved(tmp_path, LOG.rename(columns={"type": "kind"}), "logs/2024-03/again.csv")
    with pytest.raises(InputError, match=r"has the columns \['kind'\]"):
        read(pattern)


def test_a_file_for_each_sequence(tmp_path):
    for user, rows in LOG.groupby("user"):
        saved(tmp_path, rows.drop(columns="user"), f"{user}.csv")
    with pytest.raises(InputError, match="`id_column='file'`"):
        read(tmp_path)
    assert events(read(tmp_path, id_column="file")) == TRUTH


def test_sparks_parts_and_partitions(tmp_path):
    is_test = USERS > 5
    for (split, kind), rows in LOG.groupby([np.where(is_test, "test", "train"), KINDS]):
        folder = f"{split}.parquet/type={kind}"
        saved(tmp_path, rows[["user", "time"]].to_parquet(), f"{folder}/part-0.snappy.parquet")
        saved(tmp_path, "", f"{split}.parquet/_SUCCESS")
        saved(tmp_path, "junk", f"{folder}/.part-0.snappy.parquet.crc")
    data = read(tmp_path)
    assert events(data) == TRUTH
    assert data.splits["test"].lengths.sum() == is_test.sum()


def test_errors_in_a_sheet_are_empty_cells(tmp_path):
    book = openpyxl.Workbook()
    for row in (["user", "time", "x"], ["a", 1, 2], ["#N/A", 2, "#DIV/0!"], ["a", 3, 4]):
        book.active.append(row)
    book.save(tmp_path / "log.xlsx")
    with pytest.raises(InputError, match="row 3, column 'user': '' is empty"):
        read(tmp_path / "log.xlsx")
    assert jobs.inspect(tmp_path / "log.xlsx", target="x")["missing"] == 1


@pytest.mark.parametrize("suffix", export.SUFFIXES)
def test_exported_names_are_read_back(suffix, tmp_path):
    names = ["@home", "'@home", "=1+1", "-x", "'tis", "#N/A"]
    export.write(pd.DataFrame({"@time": range(6), "type": names}), tmp_path / f"log{suffix}")
    data = read(tmp_path / f"log{suffix}")
    assert [kind for _, _, kind in events(data)] == names
    assert data.columns["time"] == "@time"


def test_a_short_row_of_json_is_refused(tmp_path):
    path = tmp_path / "log.json"
    path.write_text('{"columns": ["user", "time", "type"], "data": [[1, 0.5, "a"], [1, 2]]}')
    with pytest.raises(jobs.InputError, match="row 2: has 2 cells"):
        jobs.inspect(path)


def test_a_typed_date_past_any_calendar_is_refused():
    times = np.array([1_700_000_000, 1_700_000_900, 10**14, 1_700_001_800], "datetime64[s]")
    with pytest.raises(jobs.InputError, match=r"row 3, column 'time'.* is not a date"):
        jobs.inspect(pd.DataFrame({"time": times}))
