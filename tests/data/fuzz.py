"""Reads damaged files for some minutes, outside CI: python -m tests.data.fuzz [MINUTES] [SEED]

Each must be read, or refused with an `InputError`, within seconds and without a Python warning.
"""

import faulthandler
import io
import random
import re
import sys
import tempfile
import time
import traceback
import warnings
import zipfile
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

import python_models as jobs
from tests.data.files import LOG, TIMES
from tests.data.test_formats import FILES
from tests.data.test_times import COLUMNS, SPELLINGS

HANG_SECONDS = 20
PIECES = [
    *b"\" , ; : :: . - + / \\ # % [ ] { } < > & ' 0 00 24 60 -1 9999 1e400 nan inf null".split(),
    *b"PM EDT IST Z T Feb Q5 W54 [] {} [[1]] true 99999999999999999999 &e; <event> </trace>".split(),
    *(b"", b" ", b"\t", b"\n", b"\r", b"\0", b"\xff", "\u0663".encode(), "\u00b2".encode()),
]
OPTIONS = [
    *[{}] * 12,
    {"skip_blank": True},
    {"quotes": "none"},
    {"layout": "lines"},
    {"layout": "table", "header_row": 0},
    {"time_column": "2,3"},
    {"time_column": "3,4,5"},
    {"time_unit": "days"},
    {"time_format": "excel"},
    {"time_format": "%Y-%m-%d %H:%M:%S"},
    {"date_order": "ymd", "timezone": "Asia/Kolkata"},
    {"model": "hawkes-series", "lookback": 2, "horizon": 1},
]


def whole_files():
    labels = LOG.drop(columns="time")
    spelt = [{"time": TIMES.dt.strftime(pattern)} for pattern in SPELLINGS]
    tables = [labels.assign(**columns) for columns in (*spelt, *COLUMNS.values())]
    files = [
        *FILES.values(),
        *(table.head(size).to_csv(index=False) for table in tables for size in (4, 60)),
        *["0.1 0.5 2.5\n0.2 0.3\n1 2 3 4 5\n"] * 3,
        *["".join(f"13.4 42.3 2009.2 3 {n} 2.5 9.1 1 12 57.35\n" for n in range(1, 9))] * 3,
    ]
    return [file.encode() if isinstance(file, str) else file for file in files]


def damaged(content, rng):
    if content.startswith(b"PK") and rng.random() < 0.8:
        return damaged_inside(content, rng)
    for _ in range(rng.choice([1, 1, 2, 5])):
        start = rng.randrange(len(content) + 1)
        stop = start + rng.choice([0, 1, 1, 2, 4, 20, 500])
        piece = rng.choice([*PIECES, rng.randbytes(2), content[start:stop] * 3])
        if rng.random() < 0.3:  # in every row
            content = re.sub(re.escape(content[start:stop] or b","), lambda _, x=piece: x, content)
        else:
            content = content[:start] + piece + content[stop:]
    return content[: 2**20]


def damaged_inside(content, rng):
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(file, "w") as new:
        for name in old.namelist():
            inner = old.read(name)
            new.writestr(name, damaged(inner, rng) if name == "content.xml" else inner)
    return file.getvalue()


def outcome(path, options):
    """'read', 'refused', or the fault."""
    faulthandler.dump_traceback_later(HANG_SECONDS, exit=True)
    try:
        summary = jobs.inspect(path, **options)
    except jobs.InputError:
        return "refused"
    except BaseException as error:  # a panic in a library is no Exception
        if isinstance(error, KeyboardInterrupt):
            raise
        ours = [x for x in traceback.extract_tb(error.__traceback__) if "python_m" in x.filename]
        return f"{type(error).__name__} at {Path(ours[-1].filename).name}:{ours[-1].lineno}"
    finally:
        faulthandler.cancel_dump_traceback_later()
    numbers = pd.Series([x for x in summary.values() if isinstance(x, float)], dtype=float)
    return "read" if np.isfinite(numbers).all() else "a number that is not finite"


def main(minutes=5, seed=0):
    warnings.simplefilter("error")
    warnings.simplefilter("ignore", jobs.Notice)
    rng = random.Random(seed)
    files = whole_files()
    folder = Path(tempfile.mkdtemp())
    print(f"The latest file, and one for each fault, are in {folder}")
    outcomes = Counter()
    end = time.monotonic() + 60 * minutes
    while time.monotonic() < end:
        path = folder / "latest"
        path.write_bytes(damaged(rng.choice(files), rng))
        options = rng.choice(OPTIONS)
        found = outcome(path, options)
        if found not in ("read", "refused", *outcomes):
            print(found, path.rename(folder / f"fault-{len(outcomes)}"), options, flush=True)
        outcomes[found] += 1
    print(dict(outcomes))
    sys.exit(bool(outcomes.keys() - {"read", "refused"}))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
