"""Rows as people save them, in delimited text or a sheet, with titles and blank rows about them."""

import itertools
import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from python_models.data import limits, spellings
from python_models.data.formats.cells import MISSING, Cells
from python_models.errors import InputError

Rows = list[list[str]]
SAMPLE_ROWS = 200
CHUNK_ROWS = 100_000
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_VALUE = re.compile(
    rf"[-+\u2212]?[.,]?\d[\d\s.,:/'+\-]*(e[-+]?\d+|t\d[\d:.,+\-]*)?\s*(z|utc|gmt|[ap]m)?"
    rf"|(\w+,? )?(\d+\w*[ .\-]+{_MONTH}|{_MONTH}\.? +\d+\w*)[ ,.\-]+\d\d.*",
    re.IGNORECASE,
)


class Start(NamedTuple):
    skipped: int  # the rows before the data
    header: list[str]  # empty if there is none


def is_value(cell: str) -> bool:
    """Whether a cell looks like a number or a date, and so not like a column's name."""
    cell = cell.strip()
    if len(cell) > spellings.LONGEST:
        return False
    return _VALUE.fullmatch(cell) is not None or spellings.is_date(cell)


def filled(row: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def value_columns(rows: Rows) -> list[int]:
    """The places of the columns that mostly hold numbers or dates."""
    places = []
    for place, cells in enumerate(itertools.zip_longest(*rows, fillvalue="")):
        known = [cell for cell in cells if cell.strip().lower() not in MISSING]
        if 2 * sum(map(is_value, known)) > len(known):
            places.append(place)
    return places


def _recurs(row: list[str], below: Rows, valued: list[int]) -> bool:
    """Whether a row's names occur below it too, so that it is data with a bad cell and no header."""
    names = {place: cell for place, cell in enumerate(row) if place not in valued and cell.strip()}
    columns = list(itertools.zip_longest(*(x for x in below if x != row), fillvalue=""))
    return len(names) > 1 and all(n < len(columns) and x in columns[n] for n, x in names.items())


def _with_row_names(header: list[str], below: Rows) -> list[str]:
    """R writes a number before each row, and no name above those."""
    rows = [row for row in below if filled(row)]
    are_longer = all(len(row) == len(header) + 1 and row[-1].strip() for row in rows)
    numbers = {row[0] for row in rows if row[0].isdecimal()}
    return ["", *header] if are_longer and len(numbers) == len(rows) > 1 else header


def find_start(rows: Rows, header_row: int | None, guesses: list[str]) -> Start:
    if header_row is not None:
        return Start(header_row, rows[header_row - 1] if 0 < header_row <= len(rows) else [])
    counts = sorted(count for count in map(filled, rows) if count)
    least = min(counts[len(counts) // 2], 2)
    full = [n for n, row in enumerate(rows) if filled(row) >= least]
    valued = value_columns([rows[n] for n in full[-50:][1:] or full])

    def is_data(row: list[str]) -> bool:
        cells = [row[c].strip() for c in valued if c < len(row)]
        values = sum(map(is_value, cells))
        absent = sum(cell.lower() in MISSING for cell in cells)
        numbered = [cell for cell in row if cell] == [str(c) for c in range(filled(row))]
        return (
            values > 0 and 2 * (values + absent) > len(valued) and not (numbered and len(row) > 2)
        )

    first = next((n for n in full if is_data(rows[n])), full[0] + 1)
    # The widest row above the data is the header; a title or a row of units is narrower or later.
    above = [n for n in range(first) if filled(rows[n]) >= max(least - 1, 1)]
    header = max(above, key=lambda n: (filled(rows[n]), n if least < 2 else -n), default=None)
    if header is not None and filled(rows[header]) < least and len(rows[header]) < 2:
        header = None
    if header is not None and _recurs(rows[header], rows[first:], valued):
        first, header = header, None
    if header is None:
        guesses.append("header: none, so columns are numbered from 1 (`header_row`)")
    top = first if header is None else header
    if any(map(filled, rows[:top])):
        guesses.append(f"title: what stands above row {top + 1} is not data (`header_row`)")
    if header is None:
        return Start(first, [])
    return Start(header + 1, _with_row_names(rows[header], rows[header + 1 :]))


def as_frame(name: str, rows: Iterable[list[str]], start: Start, width: int) -> pd.DataFrame:
    """Short rows are filled up with empty cells, and long ones refused."""
    limits.require(name, "columns", width, limits.MAX_COLUMNS)
    parts = []
    numbered = itertools.islice(enumerate(rows, 1), start.skipped, None)
    while chunk := list(itertools.islice(numbered, CHUNK_ROWS)):
        for number, row in chunk:
            if filled(row[width:]):
                raise InputError(
                    f"{name}, row {number}: {len(row)} cells, but the table has {width} columns"
                )
        parts.append(pd.DataFrame([(row + [""] * width)[:width] for _, row in chunk], dtype="str"))
    if not parts:
        return pd.DataFrame(columns=range(width), dtype="str")
    return pd.concat(parts, ignore_index=True)


def as_cells(frame: pd.DataFrame, start: Start, delimiter: str | None = None) -> Cells:
    frame.columns = pd.Index(start.header + [""] * (frame.shape[1] - len(start.header)))
    numbers = start.skipped + 1 + np.arange(len(frame))
    return Cells(frame, numbers, guarded=True, delimiter=delimiter)
