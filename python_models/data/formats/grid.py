"""Cells as people save them, in delimited text or a sheet, with titles and blank rows about them."""

import collections
import csv
import io
import itertools
import re
import warnings
from collections.abc import Iterable

import pandas as pd
import pyarrow as pa
import pyarrow.csv

from python_models.data import limits
from python_models.data.options import ReadOptions
from python_models.errors import InputError

Rows = list[list[str]]
SAMPLE_ROWS = 200
MISSING = frozenset(["", "na", "n/a", "#n/a", "nan", "null", "none", "nat", "-", "?"])
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_VALUE = re.compile(
    rf"[-+\u2212]?[.,]?\d[\d\s.,:/'+\-]*(e[-+]?\d+|t\d[\d:.,+\-]*)?\s*(z|utc|gmt|[ap]m)?"
    rf"|(\w+,? )?(\d+\w*[ .\-]+{_MONTH}|{_MONTH}\.? +\d+\w*)[ ,.\-]+\d\d.*",
    re.IGNORECASE,
)


def _is_value(cell: str) -> bool:
    """Whether a cell looks like a number or a date, and so not like a column's name."""
    return _VALUE.fullmatch(cell.strip()) is not None


def _filled(row: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def _find_start(rows: Rows, header_row: int | None, guesses: list[str]) -> tuple[int, list[str]]:
    """The number of rows before the data, and the header, which is empty if there is none."""
    if header_row is not None:
        return header_row, rows[header_row - 1] if 0 < header_row <= len(rows) else []
    counts = sorted(count for count in map(_filled, rows) if count)
    least = min(counts[len(counts) // 2], 2)
    full = [n for n, row in enumerate(rows) if _filled(row) >= least]
    columns = itertools.zip_longest(*(rows[n] for n in full[-50:]), fillvalue="")
    known = [
        [cell for cell in cells[1:] or cells if cell.strip().lower() not in MISSING]
        for cells in columns
    ]
    valued = [c for c, cells in enumerate(known) if 2 * sum(map(_is_value, cells)) > len(cells)]

    def is_data(row: list[str]) -> bool:
        cells = [row[c].strip() for c in valued if c < len(row)]
        values = sum(map(_is_value, cells))
        absent = sum(cell.lower() in MISSING for cell in cells)
        numbered = [cell for cell in row if cell] == [str(c) for c in range(_filled(row))]
        return (
            values > 0 and 2 * (values + absent) > len(valued) and not (numbered and len(row) > 2)
        )

    first = next((n for n in full if is_data(rows[n])), full[0] + 1)
    # The widest row above the data is the header; a title or a row of units is narrower or later.
    above = [n for n in range(first) if _filled(rows[n]) >= max(least - 1, 1)]
    header = max(above, key=lambda n: (_filled(rows[n]), n if least < 2 else -n), default=None)
    if header is not None and _filled(rows[header]) < least and len(rows[header]) < 2:
        header = None
    if header is None:
        guesses.append("header: none, so columns are numbered from 1 (`header_row`)")
    top = first if header is None else header
    if any(map(_filled, rows[:top])):
        guesses.append(f"title: what stands above row {top + 1} is not data (`header_row`)")
    return (first, []) if header is None else (header + 1, rows[header])


def _frame(name: str, rows: Iterable[list[str]], start: int, width: int) -> pd.DataFrame:
    parts, numbered = [], itertools.islice(enumerate(rows, 1), start, None)
    while chunk := list(itertools.islice(numbered, 100_000)):
        for number, row in chunk:
            if _filled(row[width:]):
                raise InputError(
                    f"{name}, row {number}: {len(row)} cells, but the table has {width} columns"
                )
        parts.append(pd.DataFrame([(row + [""] * width)[:width] for _, row in chunk], dtype="str"))
    return (
        pd.concat(parts, ignore_index=True)
        if parts
        else pd.DataFrame(columns=range(width), dtype="str")
    )


def _finish(frame: pd.DataFrame, start: int, header: list[str]) -> pd.DataFrame:
    frame.index = pd.RangeIndex(start + 1, start + 1 + len(frame))
    frame.columns = pd.Index(header + [""] * (frame.shape[1] - len(header)))
    return frame


def _width(name: str, rows: Rows, start: int, header: list[str]) -> int:
    sizes = collections.Counter(len(row) for row in rows[start:] if _filled(row))
    width = len(header) or max(sizes, key=sizes.__getitem__, default=1)
    limits.require(name, "columns", width, limits.MAX_COLUMNS)
    return width


def _delimiter(text: str) -> str:
    """The one that cuts most rows into the same number of cells. A comma may be a decimal mark."""

    def evenness(delimiter: str) -> float:
        reader = csv.reader(
            io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True
        )
        sizes = [len(row) for row in itertools.islice(reader, SAMPLE_ROWS) if _filled(row)]
        common = collections.Counter(size for size in sizes if size > 1).most_common(1)
        return common[0][1] / len(sizes) if common else 0

    scores = {delimiter: evenness(delimiter) for delimiter in "\t;|,"}
    best = max(scores.values())
    if best < 0.5:
        if evenness(" ") > 0.9 and not re.search(r"\d:\d\d", text):
            return " "
        return "," if best else "\x1f"
    chosen = next(d for d, score in scores.items() if score >= 0.8 * best)
    lines = text.split()
    one_column = "," not in lines[0] and all(re.fullmatch(r"-?\d+(,\d+)?", x) for x in lines[1:-1])
    return "\x1f" if chosen == "," and one_column and not _is_value(lines[0]) else chosen


def from_text(name: str, content: bytes, options: ReadOptions, guesses: list[str]) -> pd.DataFrame:
    """Text cells, indexed by their row in the file."""
    content = content.rstrip(b"\x1a")
    sample = content[: 2**20].decode(errors="ignore")
    declared = re.match(r'"?sep=(.)', sample)
    delimiter = options.delimiter or (declared and declared[1])
    if delimiter in ("tab", "\\t"):
        delimiter = "\t"
    if delimiter and (len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n'):
        raise InputError(f"`delimiter` must be one character or 'tab', got {delimiter!r}")
    try:
        delimiter = delimiter or _delimiter(sample)

        def reader(strict: bool) -> Iterable[list[str]]:
            text = io.TextIOWrapper(io.BytesIO(content), "utf-8", newline="")
            return csv.reader(text, delimiter=delimiter, skipinitialspace=True, strict=strict)

        rows = list(itertools.islice(reader(False), SAMPLE_ROWS + (options.header_row or 0)))
        if declared:
            rows[0] = []
        if not any(map(_filled, rows)):
            raise InputError(f"{name} is empty")
        start, header = _find_start(rows, options.header_row, guesses)
        width = _width(name, rows, start, header)
        # Arrow is many times faster, but takes even rows alone, and an open quote swallows rows.
        plain = delimiter != " " and f'{delimiter} "' not in sample and content.count(b'"') % 2 == 0
        frame = _with_arrow(content, delimiter, start, width) if plain else None
        if frame is None:
            frame = _frame(name, reader(True), start, width)
    except csv.Error as error:
        raise InputError(f"{name} is not valid CSV: {error}. Is a quote left open?") from None
    frame.attrs["delimiter"] = delimiter
    return _finish(frame, start, header)


def _with_arrow(content: bytes, delimiter: str, start: int, width: int) -> pd.DataFrame | None:
    names = [str(c) for c in range(width)]
    try:
        return pyarrow.csv.read_csv(
            pa.BufferReader(content),
            pyarrow.csv.ReadOptions(column_names=names, skip_rows_after_names=start),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter, newlines_in_values=True, ignore_empty_lines=False
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        ).to_pandas()
    except pa.ArrowInvalid:
        return None


def from_sheet(name: str, content: bytes, options: ReadOptions, guesses: list[str]) -> pd.DataFrame:
    import openpyxl

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            sheets: dict[str, Rows] = {}
            for sheet in book.worksheets:
                if options.sheet in (None, sheet.title):
                    sheet.reset_dimensions()  # some writers record a wrong size
                    cells = sheet.iter_rows(values_only=True)
                    sheets[sheet.title] = [
                        ["" if x is None else str(x) for x in row] for row in cells
                    ]
    except Exception as error:  # a damaged workbook can raise anything
        raise InputError(f"{name} is not a readable xlsx file: {error!r}") from None
    sizes = {title: sum(map(_filled, rows)) for title, rows in sheets.items()}
    if not any(sizes.values()):
        raise InputError(f"{name} has no data in sheet {options.sheet or book.sheetnames}")
    title = max(sizes, key=sizes.__getitem__)
    if len(sheets) > 1:
        guesses.append(f"sheet: {title!r}, the fullest of {len(sheets)} (`sheet`)")
    rows = sheets[title]
    head = next(n for n, row in enumerate(rows) if _filled(row)) + SAMPLE_ROWS
    start, header = _find_start(
        rows[: head + (options.header_row or 0)], options.header_row, guesses
    )
    width = max(map(len, rows))
    limits.require(name, "columns", width, limits.MAX_COLUMNS)
    return _finish(_frame(name, rows, start, width), start, header)
