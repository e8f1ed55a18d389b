"""Rows as people save them, in delimited text or a sheet, with titles and blank rows about them."""

import itertools
import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from python_models import notes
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


def count_filled(row: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def value_columns(rows: Rows) -> list[int]:
    """The places of the columns that mostly hold numbers or dates."""
    places = []
    for place, cells in enumerate(itertools.zip_longest(*rows, fillvalue="")):
        known = [cell for cell in cells if cell.strip().lower() not in MISSING]
        if 2 * sum(map(is_value, known)) > len(known):
            places.append(place)
    return places


def _names_recur(row: list[str], below: Rows, value_places: list[int]) -> bool:
    """Whether a row's names occur below it too, so that it is data with a bad cell and no header."""
    names = {
        place: cell for place, cell in enumerate(row) if place not in value_places and cell.strip()
    }
    others = [other for other in below if other != row]
    columns = list(itertools.zip_longest(*others, fillvalue=""))
    return len(names) > 1 and all(
        place < len(columns) and name in columns[place] for place, name in names.items()
    )


def _with_row_names(header: list[str], below: Rows) -> list[str]:
    """R writes a number before each row, and no name above those."""
    rows = [row for row in below if count_filled(row)]
    are_longer = all(len(row) == len(header) + 1 and row[-1].strip() for row in rows)
    numbers = {row[0] for row in rows if row[0].isdecimal()}
    return ["", *header] if are_longer and len(numbers) == len(rows) > 1 else header


def _is_data(row: list[str], value_places: list[int]) -> bool:
    """Whether a row has numbers or dates where the table has, and is not the header 0, 1, 2..."""
    cells = [row[place].strip() for place in value_places if place < len(row)]
    values = sum(map(is_value, cells))
    missing = sum(cell.lower() in MISSING for cell in cells)
    counting = [str(number) for number in range(count_filled(row))]
    numbers_the_columns = len(row) > 2 and [cell for cell in row if cell] == counting
    return values > 0 and 2 * (values + missing) > len(value_places) and not numbers_the_columns


def _header_among(above: Rows, least_cells: int) -> int | None:
    """The widest row above the data. A title or a row of units is narrower or later."""
    widest = max(map(count_filled, above), default=0)
    if not widest:
        return None
    places = [n for n, row in enumerate(above) if count_filled(row) == widest]
    header = places[-1] if least_cells < 2 else places[0]
    is_title = widest < least_cells and len(above[header]) < 2
    return None if is_title else header


def find_start(rows: Rows, header_row: int | None) -> Start:
    """Where the data begins, and its header. `header_row` counts from 1, and 0 means none."""
    if header_row is not None:
        return Start(header_row, rows[header_row - 1] if 0 < header_row <= len(rows) else [])
    counts = sorted(count for count in map(count_filled, rows) if count)
    usual_cells = counts[len(counts) // 2]
    least_cells = min(usual_cells, 2)
    full = [n for n, row in enumerate(rows) if count_filled(row) >= least_cells]
    last_full = full[-50:][1:] or full  # without the first, which may be the header
    value_places = value_columns([rows[n] for n in last_full])

    first = next((n for n in full if _is_data(rows[n], value_places)), full[0] + 1)
    header = _header_among(rows[:first], least_cells)
    if header is not None and _names_recur(rows[header], rows[first:], value_places):
        first = header
        header = None
    if header is None:
        notes.guess("header: none, so columns are numbered from 1 (`header_row`)")
    top = first if header is None else header
    widest_above = max(map(count_filled, rows[:top]), default=0)
    if widest_above >= max(usual_cells, 2):
        notes.warn(
            f"what stands above row {top + 1} is left out as a title, but is as wide as the data. "
            "If it is data, pass `header_row`"
        )
    elif widest_above:
        notes.guess(f"title: what stands above row {top + 1} is not data (`header_row`)")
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
            if count_filled(row[width:]):
                raise InputError(
                    f"{name}, row {number}: {len(row)} cells, but the table has {width} columns"
                )
        padded = [(row + [""] * width)[:width] for _, row in chunk]
        parts.append(pd.DataFrame(padded, dtype="str"))
    if not parts:
        return pd.DataFrame(columns=range(width), dtype="str")
    return pd.concat(parts, ignore_index=True)


def as_cells(frame: pd.DataFrame, start: Start, delimiter: str | None = None) -> Cells:
    frame.columns = pd.Index(start.header + [""] * (frame.shape[1] - len(start.header)))
    numbers = start.skipped + 1 + np.arange(len(frame))
    return Cells(frame, numbers, guarded=True, delimiter=delimiter)
