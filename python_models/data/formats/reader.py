"""Opens any supported file, by its content and not by its name."""

import io
import itertools
import json
import re
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from python_models.data import limits
from python_models.data.formats import grid, pickles, source
from python_models.data.options import ReadOptions
from python_models.errors import InputError

_JSON = re.compile(rb'\s*(\{\s*["}]|\[\s*[\[{\]\d-])')


def _parquet(name: str, content: bytes) -> pd.DataFrame:
    try:
        file = pyarrow.parquet.ParquetFile(pa.BufferReader(content))
        limits.require(name, "rows", file.metadata.num_rows, limits.MAX_EVENTS)
        return file.read().to_pandas(ignore_metadata=True, integer_object_nulls=True)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{name} is not a readable Parquet file: {error}") from None


def _json(name: str, content: bytes) -> Any:
    try:
        return json.loads(content)
    except RecursionError:
        raise InputError(f"{name} is nested too deeply") from None
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise InputError(
                f"{name}, row {error.lineno}, column {error.colno}: {error.msg}"
            ) from None
    parts, lines = [], enumerate(io.TextIOWrapper(io.BytesIO(content), "utf-8"), 1)
    while chunk := list(itertools.islice(lines, 100_000)):
        records = {}
        for number, line in chunk:
            if line.strip():
                try:
                    records[number] = {**json.loads(line)}
                except (ValueError, TypeError, RecursionError) as error:
                    raise InputError(f"{name}, row {number}: not a JSON object ({error})") from None
        parts.append(pd.DataFrame(list(records.values()), list(records), dtype=object))
    frame = pd.concat(parts)
    frame.attrs["numbered"] = True
    return frame


def read(path: Path, options: ReadOptions, guesses: list[str]) -> Any:
    """A DataFrame, or the lists and dicts of a JSON file or a pickle."""
    name = str(path)
    content, kind = source.read_bytes(path)
    if kind == "xlsx":
        frame = grid.from_sheet(name, content, options, guesses)
    elif content.startswith(b"PAR1"):
        return _parquet(name, content)
    elif kind == "torch" or content[:1] == b"\x80" or {".pkl", ".pickle"} & set(path.suffixes):
        return pickles.load(name, content)
    elif content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an xls file or has a password. Save it as xlsx or CSV.")
    else:
        content = source.to_utf8(name, content, options.encoding, guesses)
        if _JSON.match(content):
            return _json(name, content)
        frame = grid.from_text(name, content, options, guesses)
    frame.attrs["numbered"] = True
    return frame
