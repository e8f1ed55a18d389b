"""The field's own files, and the real ones."""

import hashlib
import http.server
import json
import os
import pickle
import threading

import numpy as np
import pandas as pd
import pytest
import torch

import python_models as jobs
from python_models.data.events.load import load_events
from python_models.data.options import ReadOptions
from python_models.data.series import tasks
from tests.helpers import run_python

TIMES, TYPES = [[0, 1.5, 4], [], [2.0]], [[0, 2, 0], [], [1]]
RECORDS = [
    {"dim_process": 3, "time_since_start": t, "type_event": k}
    for t, k in zip(TIMES, TYPES, strict=True)
]


def events(scalar=float):
    return [
        [
            {"time_since_start": scalar(t), "type_event": np.int64(k)}
            for t, k in zip(*x, strict=True)
        ]
        for x in zip(TIMES, TYPES, strict=True)
    ]


WRITERS = {
    "json": lambda path: path.write_text(json.dumps(RECORDS)),
    "lines": lambda path: path.write_text("\n".join(map(json.dumps, RECORDS))),
    "from one": lambda path: path.write_text(
        json.dumps([x | {"type_event": [k + 1 for k in x["type_event"]]} for x in RECORDS])
    ),
    "parquet": lambda path: pd.DataFrame(RECORDS).to_parquet(path),
    **{
        f"pickle {n}": lambda path, n=n: path.write_bytes(
            pickle.dumps({"dim_process": 3, "train": events(np.float32), "dev": []}, n)
        )
        for n in (2, 5)
    },
    **{
        f"arrays {n}": lambda path, n=n: path.write_bytes(
            pickle.dumps(
                [{k: np.array(x) for k, x in r.items() if k != "dim_process"} for r in RECORDS], n
            )
        )
        for n in (2, 5)
    },
    "torch": lambda path: torch.save(
        {
            "sequences": [
                {"arrival_times": np.array(t), "marks": torch.tensor(k)}
                for t, k in zip(TIMES, TYPES, strict=True)
            ],
            "t_max": 9,
        },
        path,
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_layouts(name, tmp_path):
    WRITERS[name](tmp_path / "data")
    whole = load_events(tmp_path / "data", ReadOptions()).sequences
    assert [x.tolist() for x in (whole.times, whole.types, whole.lengths)] == [
        [0, 1.5, 4, 2],
        [0, 2, 0, 1],
        [3, 0, 1],
    ]
    assert (whole.ends is not None) == (name == "torch")


def test_a_python_2_pickle(tmp_path):
    scalar = b"cnumpy.core.multiarray\nscalar\n(cnumpy\ndtype\n(S'f8'\nI0\nI1\ntR"
    scalar += b"(I3\nS'<'\nNNNI-1\nI-1\nI0\ntbS'\\x00\\x00\\x00\\x00\\x00\\x00\\xf8?'\ntR"
    (tmp_path / "old.pkl").write_bytes(b"(S'train'\n(((S'time_since_start'\n" + scalar + b"dlld.")
    assert load_events(tmp_path / "old.pkl", ReadOptions()).sequences.times.tolist() == [1.5]


@pytest.mark.parametrize(
    "save", [torch.save, lambda value, path: path.write_bytes(pickle.dumps(value))]
)
def test_a_pickle_runs_no_code(save, tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    save({"train": [Trap()]}, tmp_path / "trap.pkl")
    with pytest.raises(jobs.InputError, match="not a pickle of plain data"):
        jobs.inspect(tmp_path / "trap.pkl")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"time_since_start": [0, 2, 1]}, r"sequence 1, time_since_start\[2\]"),
        ({"time_since_start": [0, None, 1]}, r"time_since_start\[1\]: nan"),
        ({"time_since_start": [0, "x", 1]}, "not a list of plain values"),
        ({"type_event": [0, 1]}, "3 times, but 2"),
        ({"type_event": [0, 1, 7]}, "type 7 is outside"),
        ({"type_event": [0, None, 1]}, "a type is missing"),
        ({"seq_len": 4}, "seq_len"),
    ],
)
def test_bad_records(change, message, tmp_path):
    (tmp_path / "x.json").write_text(json.dumps([RECORDS[0] | change]))
    with pytest.raises(jobs.InputError, match=message):
        jobs.inspect(tmp_path / "x.json")


CONVERTED = "refs%2Fconvert%2Fparquet"


class Hub(http.server.BaseHTTPRequestHandler):
    """Stands in for the hub, with one data set of two files, and one file in another revision."""

    def do_GET(self):
        content, names = json.dumps(RECORDS).encode(), ["train.json", "test.json"]
        commit = "a" * 40
        if CONVERTED in self.path or "b" * 40 in self.path:
            names, commit = ["default/train/0000.json"], "b" * 40
        if "/tree/" in self.path:
            content = json.dumps(
                [{"type": "file", "path": x, "size": len(content), "oid": "1" * 40} for x in names]
            ).encode()
        elif "/api/" in self.path:
            content = json.dumps(
                {"id": "own/log", "sha": commit, "siblings": [{"rfilename": x} for x in names]}
            ).encode()
        self.send_response(200 if "own/log" in self.path else 404)
        for header in {
            "Content-Length": len(content),
            "X-Repo-Commit": commit,
            "ETag": hashlib.sha1(self.path.encode()).hexdigest(),
        }.items():
            self.send_header(*map(str, header))
        self.end_headers()
        self.wfile.write(content * (self.command == "GET"))

    do_HEAD = do_GET


def test_the_hub_on_a_local_stand_in(tmp_path):
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Hub) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        env = {
            k: x
            for k, x in os.environ.items()
            if not k.startswith("HF_") and "proxy" not in k.lower()
        }
        env |= {
            "HF_ENDPOINT": f"http://127.0.0.1:{server.server_port}",
            "HF_HOME": str(tmp_path),
            "HF_HUB_DISABLE_TELEMETRY": "1",
        }
        code = """
import python_models as jobs, pytest
for end in ('', '/test.json', '@refs/convert/parquet', '@refs/convert/parquet/default/train'):
    print(jobs.inspect('hf://datasets/own/log' + end)['events'])
with pytest.raises(jobs.InputError, match='cannot be downloaded'):
    jobs.inspect('hf://datasets/own/other')
"""
        assert run_python(code, env=env).stdout.split() == ["8", "4", "4", "4"]
        server.shutdown()


@pytest.mark.parametrize(
    ("name", "counts"),
    [
        ("events/taxi", {"sequences": 2000, "types": 10}),
        ("events/taobao", {"sequences": 2000, "types": 17}),
        ("events/stackoverflow", {"sequences": 2203, "types": 22}),
        ("events/amazon-partial", {"sequences": 2773, "types": 16}),
        ("events/retweet-partial", {"sequences": 4000, "types": 3}),
        ("events/taobao-pickle", {"sequences": 2000, "types": 17}),
        ("events/yelp-airport.pkl", {"sequences": 319, "types": 1}),
        ("logs/sepsis.csv", {"events": 15214, "sequences": 1050, "types": 16, "ties": 4447}),
        ("logs/receipt.parquet", {"events": 8577, "sequences": 1434, "types": 27}),
        ("logs/usgs-2013.csv", {"events": 1981, "sequences": 1, "types": 5}),
        ("logs/san-jacinto.csv", {"events": 21291, "sequences": 1, "types": 1}),
        ("logs/fuel-prices.csv", {"events": 9984, "sequences": 1, "types": 1}),
        ("series/ETTh2.csv", {"rows": 17420, "missing": 0}),
        ("series/ETTm1.zip", {"rows": 69680, "missing": 0}),
        ("series/weather.zip", {"rows": 52696, "missing": 81}),
        ("series/exchange_rate.txt.gz", {"rows": 7588, "missing": 0}),
        ("series/beijing-pm25.csv", {"rows": 43824, "missing": 2067}),
        ("series/elevator.csv", {"rows": 112001}),
    ],
)
def test_real_files(name, counts, shared):
    found = jobs.inspect(
        shared / "data" / name, model="hawkes-series" if "rows" in counts else None
    )
    assert {key: found[key] for key in counts} == counts


def test_the_pm25_task(shared):
    frame = tasks.pm25(shared / "data/series/beijing-pm25.csv").dropna(subset="level")
    assert set(frame["time"].dt.hour) == {8} and frame["level"].nunique() == 6
    assert frame.loc[frame["level"] == "level 1", "pm2.5"].max() == 12
