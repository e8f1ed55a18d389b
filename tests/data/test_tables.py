"""A log as people save it reads like the clean one, or is refused by row and column."""

import bz2
import gzip
import lzma
import re
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from python_models import InputError
from python_models.data import limits
from python_models.data.events.load import load_events
from python_models.data.options import ReadOptions
from python_models.data.sequences import Sequences
from python_models.data.tables.table import Table
from python_models.notes import Notes

DATES = pd.to_datetime(
    [
        "2020-03-04 10:00",
        "2020-03-14 22:30",
        "2020-03-14 22:30",
        "2020-04-01 00:00",
        "2020-04-02 01:15",
    ]
)
LOG = pd.DataFrame(
    {
        "case": ["NA", "NA", "NA", "b", "b"],
        "time": DATES,
        "type": ["café", "tea", "café", "tea", "tea"],
    }
)
CSV = LOG.to_csv(index=False)


def read(tmp_path, content, name="log.csv", **options):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return load_events(tmp_path / name, ReadOptions(**options))


def spelt(pattern):
    return LOG.assign(time=DATES.strftime(pattern)).to_csv(index=False)


def assert_clean(data):
    assert (data.ids, data.type_names) == (["b", "NA"], ["café", "tea"])
    assert data.sequences.times.tolist() == [
        1585699200,
        1585790100,
        1583316000,
        1584225000,
        1584225000,
    ]
    assert data.sequences.types.tolist() == [1, 1, 0, 1, 0]


SAVED = {
    **{
        code: CSV.encode(code)
        for code in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    **{f"sep {ord(sep)}": LOG.to_csv(index=False, sep=sep) for sep in ";\t|"},
    "gzip": gzip.compress(CSV.encode()),
    "bz2": bz2.compress(CSV.encode()),
    "xz": lzma.compress(CSV.encode()),
    "crlf": CSV.replace("\n", "\r\n"),
    "cr": CSV.replace("\n", "\r"),
    "title": "Export of 5 May, all cases\n\n" + CSV,
    "padded title": "Export,,\n,,\n" + CSV,
    "sep line": "sep=;\n" + LOG.to_csv(index=False, sep=";"),
    "no header": LOG.to_csv(index=False, header=False),
    "index": LOG.to_csv(),
    "blank rows": CSV.replace("\nb", "\n\n,,\nb"),
    "spaces": CSV.replace(",", " , "),
    "capitals": CSV.replace("case,time,type", "CASE,Time ,Type"),
    "other names": CSV.replace("case,time,type", "Vorgang,Zeit,Art"),
    "decomposed accent": CSV.replace("café", "cafe\u0301", 1),
    "json lines, cr": LOG.to_json(orient="records", lines=True, date_format="iso").replace(
        "\n", "\r"
    ),
    "reversed": LOG[::-1].to_csv(index=False),
    "day first": spelt("%d/%m/%Y %H:%M"),
    "month first": spelt("%m/%d/%Y %I:%M %p"),
    "dots": spelt("%d.%m.%y %H:%M:%S"),
    "month names": spelt("%b %d, %Y %H:%M"),
    "compact": spelt("%Y%m%d%H%M%S"),
    "two columns": LOG.assign(date=DATES.date, time=DATES.time).to_csv(index=False),
    "offsets": LOG.assign(time=DATES.tz_localize("UTC").tz_convert("Europe/Berlin")).to_csv(
        index=False
    ),
    **{
        f"epoch {u}": LOG.assign(time=DATES.as_unit(u).astype("int64")).to_csv(index=False)
        for u in ("s", "ms", "ns")
    },
    "json lines": LOG.to_json(orient="records", lines=True, date_format="iso"),
    "parquet": LOG.to_parquet(),
}


@pytest.mark.parametrize("name", SAVED)
def test_saved_variants(name, tmp_path):
    assert_clean(read(tmp_path, SAVED[name]))


@pytest.mark.parametrize(
    ("content", "shown"),
    [
        ("time,type\n1,a\n2,café\n".encode("cp1252"), "café"),
        ("time,type\n1,a\n2,Привет\n".encode("cp1251"), "Ïðèâåò"),
    ],
)
def test_a_reading_as_cp1252_warns_and_shows_its_text(content, shown, tmp_path):
    [warning] = [text for text in read(tmp_path, content).notes.warnings if "`encoding`" in text]
    assert re.search(f"row 3 .*{shown}", warning)


@pytest.mark.parametrize("last", [b"caf\xc3", b"caf\xe9\n"], ids=["cut short", "from another file"])
def test_damaged_utf8_is_refused_at_its_row(last, tmp_path):
    rows = "".join(f"{n},café\n" for n in range(200))
    with pytest.raises(InputError, match="row 202: not UTF-8"):
        read(tmp_path, f"time,type\n{rows}200,".encode() + last)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_control_characters_do_not_change_the_encoding(encoding, tmp_path):
    content = "time,type,line\n1,café,\x1b[1mup\n2,café,\x1b[0m\n".encode(encoding)
    assert read(tmp_path, content, type_column="type", id_column="none").type_names == ["café"]


def test_a_named_encoding_needs_no_warning(tmp_path):
    data = read(tmp_path, "time,type\n1,café\n2,café\n".encode("cp1252"), encoding="cp1252")
    assert data.type_names == ["café"]
    assert "encoding" not in str(data.notes.texts)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_the_encoding_is_told_by_the_whole_file(encoding, tmp_path):
    rows = "".join(f"{time},tea\n" for time in range(30_000))
    content = f"time,type\n{rows}30000,café\n".encode(encoding)
    assert read(tmp_path, content).type_names == ["café", "tea"]


@pytest.mark.parametrize(
    ("header", "name"), [("BMI", "é"), ("x", "<meta charset=latin1>é"), ("x", "a\x01\x02\x03b")]
)
def test_utf8_that_looks_like_another_kind_of_file(header, name, tmp_path):
    content = f"{header},time,type\n7,1,{name}\n7,2,{name}\n"
    assert read(tmp_path, content, type_column="type").type_names == [name]


def test_a_workbook_keeps_dates_before_1900(tmp_path):
    times = pd.to_datetime(["1850-01-05 03:00", "1899-12-01 04:30", "1906-04-18 05:12"])
    pd.DataFrame({"time": times}).to_excel(tmp_path / "log.xlsx", index=False)
    found = load_events(tmp_path / "log.xlsx", ReadOptions()).sequences.times
    assert found.tolist() == times.as_unit("s").astype("int64").tolist()


def test_sheets_archives_and_frames(tmp_path):
    LOG.to_excel(tmp_path / "log.xlsx", index=False, startrow=2, startcol=1)
    with zipfile.ZipFile(tmp_path / "log.zip", "w") as archive:
        archive.writestr("log/log.txt", CSV)
    for source in (tmp_path / "log.xlsx", tmp_path / "log.zip", LOG, LOG.set_index("time")):
        assert_clean(load_events(source, ReadOptions()))


@pytest.mark.parametrize(
    ("content", "options", "times"),
    [
        ("time;type\n0,5;1\n1.200,25;2\n", {}, [0.5, 1200.25]),
        ('time,type\n"1,200.5",1\n3,2\n', {}, [3, 1200.5]),
        ("time;type\n1,250;1\n2,500;2\n", {"decimal": ","}, [1.25, 2.5]),
        ("time\n0,5\n1,75\n2\n", {}, [0.5, 1.75, 2]),
        ("time,type\n(1.5),a\n2.5-,b\n3,a\n", {}, [-2.5, -1.5, 3]),
        ("0.5\n1e1\n", {}, [0.5, 10]),
        ("time\n01/02/1970\n", {"date_order": "mdy", "time_unit": "days"}, [1]),
        ("time\n1700000000\n1700000001\n", {}, [1.7e9, 1.7e9 + 1]),
    ],
)
def test_numbers(content, options, times, tmp_path):
    assert read(tmp_path, content, **options).sequences.times.tolist() == times


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("time\n03/04/2020\n05/04/2020\n", "row 2, column 'time'.*`date_order`"),
        ("time;type\n1,250;a\n2,500;b\n", "row 2, column 'time'.*`decimal`"),
        ("time,type\n1,a\n\nsoon,b\n2,a\n", "row 4, column 'time': 'soon'"),
        ("time,type\n1,a\n,b\n2,a\n", "row 3, column 'time'"),
        ("time,type\n1,a\ninf,b\n2,a\n", "row 3, column 'time'"),
        ("time,type\n1,a\n2,\n", "row 3, column 'type': '' is empty"),
        ("time,type\n1,a\n2,b,c\n3,a\n", "row 3: 3 cells"),
        ('time,type\n1,"a\n2,b\n3,a\n', "quote"),
        ("time\n2020-01-01 10:00Z\n2020-01-01 11:00\n2020-01-02 10:00Z\n", "row 3.*UTC offset"),
        ("time\n2020-01-01\n2020-02-30\n", "row 3.*not a date"),
        ("start,end\n2020-01-01,2020-01-02\n", "`time_column`"),
        ("time,type\n1,購入、表示\n".encode("shift_jis"), "not text in cp1252.*`encoding`"),
        ('{"time": 1}\n{"time": \n', "row 2"),
        ("", "empty"),
        ("id,time\n1,2\n1,3\nTotal,5\n", "row 4.*totals"),
        ("time,type\n", "no rows"),
        (gzip.compress(CSV.encode(), mtime=0)[:30], "cannot be read"),
        (b"PAR1 and no more", "Parquet"),
    ],
)
def test_refusals(content, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_names_that_look_alike_are_told(tmp_path):
    assert "'pay.' and 'Pay' look alike" in str(
        read(tmp_path, "time,type\n1,Pay\n2,pay.\n").notes.texts
    )


def test_limits(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_TYPES", 1)
    with pytest.raises(InputError, match="2 types in 'type' is past the limit of 1"):
        read(tmp_path, CSV)
    monkeypatch.setattr(limits, "MAX_BYTES", 1000)
    with pytest.raises(InputError, match="unpacked"):
        read(tmp_path, gzip.compress(CSV.encode() * 99))


def test_missing_measurements_are_told(tmp_path):
    (tmp_path / "x.csv").write_text("a;b\n1.5;NA\n18. Jan;-9999\n2;4\n3;5\n")
    table = Table.read(tmp_path / "x.csv", ReadOptions())
    with Notes.collected() as found:
        missing = [np.isnan(table.measurements(name)).tolist() for name in "ab"]
    assert missing == [[0, 1, 0, 0], [1, 1, 0, 0]]
    assert "'18. Jan' in row 3" in found.texts[0]
    assert "-9999" in found.texts[1]


@given(
    st.lists(st.integers(0, 60), min_size=1, max_size=25),
    st.integers(4, 20),
    st.sampled_from(["time", "sequence"]),
)
def test_splits_and_windows_score_each_event_once(lengths, context, how):
    from python_models.data import splits

    whole = Sequences.from_lengths(np.arange(sum(lengths)), np.zeros(sum(lengths)), lengths)
    parts = [
        part.windows(context)
        for part in splits.complete({"": whole}, ReadOptions(split_by=how), []).values()
    ]
    assert sorted(np.concatenate([part.scored() for part in parts])) == whole.scored().tolist()
    assert all(
        (part.lengths <= context).all() and (part.firsts > part.starts).all() for part in parts
    )
