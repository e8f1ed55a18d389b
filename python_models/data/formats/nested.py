"""JSON, and whatever else holds records within records. Inner keys become dotted column names."""

import collections
import io
import itertools
import json
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import TypeGuard

import numpy as np
import pandas as pd

from python_models import notes
from python_models.data import limits
from python_models.data.formats.cells import Cells, NoRows
from python_models.data.formats.rows import CHUNK_ROWS
from python_models.errors import InputError

LISTS = (list, tuple, np.ndarray)
Record = dict[str, object]
Records = Sequence[Record]


def _frame(name: str, records: Records) -> pd.DataFrame:
    keys = set(itertools.chain.from_iterable(records))
    limits.require(name, "columns", len(keys), limits.MAX_COLUMNS)
    return pd.DataFrame(records, pd.RangeIndex(len(records)), dtype=object)


def _json_lines(name: str, content: bytes) -> Cells:
    parts = []
    numbers = []
    lines = enumerate(io.TextIOWrapper(io.BytesIO(content), "utf-8"), 1)
    while chunk := list(itertools.islice(lines, CHUNK_ROWS)):
        records = []
        for number, line in chunk:
            if line.strip():
                try:
                    records.append({**json.loads(line)})
                except (ValueError, TypeError, RecursionError) as error:
                    raise InputError(f"{name}, row {number}: not a JSON object ({error})") from None
                numbers.append(number)
        parts.append(_frame(name, records))
    return Cells(pd.concat(parts, ignore_index=True), np.array(numbers))


def read_json(name: str, content: bytes) -> object:
    """`Cells` from JSON Lines, and else lists and dicts."""
    try:
        return json.loads(content)
    except RecursionError:
        raise InputError(f"{name} is nested too deeply") from None
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            where = f"{name}, row {error.lineno}, column {error.colno}"
            raise InputError(f"{where}: {error.msg}") from None
    except ValueError as error:
        raise InputError(f"{name} is not valid JSON: {error}") from None
    return _json_lines(name, content)


def _inner_columns(name: str, label: str, cells: pd.Series, depth: int) -> Iterator[pd.Series]:
    """A column, or the columns within it."""
    is_dict = cells.map(lambda cell: isinstance(cell, dict)) if cells.dtype == object else None
    if is_dict is None or not is_dict.any():
        yield cells.rename(label)
        return
    limits.require(name, "levels of nesting", depth, limits.MAX_DEPTH)
    if (others := cells.mask(is_dict)).notna().any():
        yield others.rename(label)
    records = [cell if isinstance(cell, dict) else {} for cell in cells]
    for key, inner in _frame(name, records).items():
        yield from _inner_columns(name, f"{label}.{key}", inner, depth + 1)


def flattened(name: str, cells: Cells) -> Cells:
    if not any(dtype == np.dtype(object) for dtype in cells.frame.dtypes):
        return cells
    columns: list[pd.Series] = []
    for label, column in cells.frame.items():
        columns += _inner_columns(name, str(label), column, 1)
        limits.require(name, "columns", len(columns), limits.MAX_COLUMNS)
    return replace(cells, frame=pd.concat(columns, axis=1))


def holds_records(value: object) -> TypeGuard[Records]:
    """Whether it is a list of dicts, and not empty."""
    if not isinstance(value, LISTS) or (isinstance(value, np.ndarray) and value.ndim != 1):
        return False
    return {type(item) for item in value} == {dict}


def _as_list(cell: object) -> Collection[object]:
    if isinstance(cell, LISTS):
        return cell
    return [] if pd.isna(cell) else [cell]


def exploded(name: str, cells: Cells, column: str) -> Cells:
    """With a row for each record in the column's lists, which keeps the other cells beside it."""
    lists = [_as_list(cell) for cell in cells.frame[column]]
    sizes = list(map(len, lists))
    limits.require(name, "rows", sum(sizes), limits.MAX_EVENTS)
    if len(empty := np.flatnonzero(np.array(sizes) == 0)):
        notes.warn(
            f"{len(empty):,} rows have no event in their list {column!r}, and are left out. The "
            f"first is {name}, row {cells.rows[empty[0]]}"
        )
    rows = cells.take(np.repeat(np.arange(len(lists)), sizes))
    inner = pd.Series(list(itertools.chain.from_iterable(lists)), dtype=object)
    return flattened(name, replace(rows, frame=rows.frame.assign(**{column: inner})))


def _lists_of_records(name: str, content: dict[str, object]) -> dict[str, Records]:
    """By their dotted keys."""
    found: dict[str, Records] = {}
    waiting = collections.deque([("", content, 1)])
    while waiting:
        prefix, inner, depth = waiting.popleft()
        limits.require(name, "levels of nesting", depth, limits.MAX_DEPTH)
        for key, value in inner.items():
            if isinstance(value, dict):
                waiting.append((f"{prefix}{key}.", value, depth + 1))
            elif isinstance(value, list) and holds_records(value):
                found[f"{prefix}{key}"] = value
    return found


def _by_key(lists: dict[str, Records]) -> Records:
    """One table from lists of like records. Their keys become its first column."""
    first = next(iter(lists.values()))[0]
    column = "key" if "id" in first else "id"
    return [{column: key, **record} for key, records in lists.items() for record in records]


def _choose_records(name: str, lists: dict[str, Records], wanted: str | None) -> Records:
    if wanted is not None:
        if wanted not in lists:
            raise InputError(f"{name} has no list {wanted!r} (`sheet`). It has {list(lists)[:40]}.")
        return lists[wanted]
    longest = max(lists, key=lambda key: len(lists[key]))
    if len(lists) == 1:
        return lists[longest]
    alike = [key for key in lists if lists[key][0].keys() == lists[longest][0].keys()]
    if len(alike) == len(lists):
        notes.guess(f"table: all {len(lists):,} lists, with their keys as a column (`sheet`)")
        return _by_key(lists)
    notes.guess(f"table: the list {longest!r}, the longest of {len(lists):,} (`sheet`)")
    if unread := [key for key in alike if key != longest]:
        notes.warn(f"the list {unread[0]!r} has the same keys, but is not read (`sheet`)")
    return lists[longest]


def _from_dict(name: str, content: dict[str, object], wanted: str | None) -> pd.DataFrame:
    """Records under a key, pandas' `columns` and `data`, records by key, or columns by name."""
    columns = content.get("columns")
    data = content.get("data")
    if isinstance(columns, list) and isinstance(data, list) and not holds_records(data):
        for number, row in enumerate(data, 1):
            if isinstance(row, list) and len(row) != len(columns):
                raise InputError(
                    f"{name}, row {number}: has {len(row)} cells, for {len(columns)} columns"
                )
        return pd.DataFrame(data, columns=list(map(str, columns)), dtype=object)
    if lists := _lists_of_records(name, content):
        return _frame(name, _choose_records(name, lists, wanted))
    if not all(isinstance(value, list | dict) for value in content.values()):
        return _frame(name, [content])
    records = [value for value in content.values() if isinstance(value, dict)]
    if len(records) == len(content) and all(str(key).isdecimal() for key in content):
        return _frame(name, records)
    return pd.DataFrame(content, dtype=object)


def as_cells(name: str, content: object, wanted: str | None) -> Cells:
    """From whatever a file held. `wanted` is the key of its table, if it may have several."""
    if isinstance(content, list | dict) and not content:
        raise NoRows(f"{name} has no rows of data")
    if isinstance(content, Cells):
        return flattened(name, content)
    if isinstance(content, list) and holds_records(content):
        return flattened(name, Cells.of_frame(_frame(name, content)))
    problem = f"{name} holds neither a table nor event sequences in a known layout"
    if not isinstance(content, dict):
        raise InputError(problem)
    try:
        return flattened(name, Cells.of_frame(_from_dict(name, content, wanted)))
    except InputError:
        raise
    except (ValueError, TypeError):
        raise InputError(problem) from None
