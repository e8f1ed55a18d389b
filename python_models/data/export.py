"""Writes a table in the format that the file's name asks for, whole or a part at a time."""

import contextlib
import datetime
import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from python_models import files, text
from python_models.errors import InputError

SUFFIXES = (".csv", ".tsv", ".xlsx", ".parquet", ".jsonl")
SHEET_ROWS = 2**20 - 1
SHEET_INTEGERS = 10**15  # a sheet keeps 15 digits of a number


def check_target(path: Path, overwrite: bool) -> None:
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"{path}: the name must end in one of {', '.join(SUFFIXES)}")
    files.check_free(path, overwrite)


def _is_finer_than_milliseconds(cells: pd.Series) -> bool:
    if cells.dtype.kind != "M":
        return False
    dates = pd.DatetimeIndex(cells.dropna())
    return bool(np.any(dates.microsecond % 1000 + dates.nanosecond))


def _is_beyond_a_sheet(cells: pd.Series) -> bool:
    """A sheet's dates have no UTC offset, and neither they nor its numbers have many digits."""
    if cells.dtype.kind in "iu":
        return bool((cells.abs() >= SHEET_INTEGERS).any())
    return isinstance(cells.dtype, pd.DatetimeTZDtype) or _is_finer_than_milliseconds(cells)


def _for_spreadsheet(frame: pd.DataFrame, is_workbook: bool) -> pd.DataFrame:
    def plain(cell: str) -> str:
        return text.for_spreadsheet(text.printable(cell) if is_workbook else cell)

    columns = {}
    for name, cells in frame.items():
        if cells.dtype.kind == "O":
            cells = cells.astype("str")
            cells = cells.map({cell: plain(cell) for cell in cells.dropna().unique()})
        elif is_workbook and _is_beyond_a_sheet(cells):
            cells = cells.astype("str")
        columns[plain(str(name))] = cells
    return pd.DataFrame(columns)


def _without_objects(frame: pd.DataFrame) -> pd.DataFrame:
    """Python objects become text, unless they are dates. A column's type is then known when empty."""
    frame = frame.copy(deep=False)
    for name, cells in frame.items():
        if cells.dtype == object or isinstance(cells.dtype, pd.PeriodDtype):
            known = cells.dropna()
            are_dates = len(known) and type(known.iloc[0]) is datetime.date
            frame[name] = cells.astype("datetime64[ms]" if are_dates else "str")
    return frame


class TableWriter:
    """Appends to `partial`, in the format of `path`. A sheet can only be written at the end."""

    def __init__(self, path: Path, partial: Path) -> None:
        self.path = path
        self.partial = partial
        self.suffix = path.suffix.lower()
        self.rows = 0
        self._begun = False
        self._parquet: pyarrow.parquet.ParquetWriter | None = None
        self._sheet_parts: list[pd.DataFrame] = []

    def _add_to_parquet(self, frame: pd.DataFrame) -> None:
        table = pa.Table.from_pandas(frame, preserve_index=False)
        if self._parquet is None:
            self._parquet = pyarrow.parquet.ParquetWriter(self.partial, table.schema)
        self._parquet.write_table(table.cast(self._parquet.schema))

    def add(self, frame: pd.DataFrame) -> None:
        self.rows += len(frame)
        frame = _without_objects(frame)
        if self.suffix == ".xlsx":
            if self.rows > SHEET_ROWS:
                raise InputError(
                    f"{self.path}: {self.rows:,} rows do not fit a sheet. Write .csv or .parquet."
                )
            self._sheet_parts.append(frame)
        elif self.suffix == ".parquet":
            self._add_to_parquet(frame)
        elif self.suffix == ".jsonl":
            with self.partial.open("a", encoding="utf-8") as file:
                file.write(as_json_lines(frame))
        else:
            _for_spreadsheet(frame, is_workbook=False).to_csv(
                self.partial,
                mode="a",
                header=not self._begun,
                index=False,
                sep="\t" if self.suffix == ".tsv" else ",",
            )
        self._begun = True

    def close(self) -> None:
        if self._parquet is not None:
            self._parquet.close()

    def write_sheet(self) -> None:
        if not self._sheet_parts:
            return
        sheet = _for_spreadsheet(pd.concat(self._sheet_parts, ignore_index=True), is_workbook=True)
        with self.partial.open("wb") as file, pd.ExcelWriter(file, "openpyxl") as writer:
            sheet.to_excel(writer, index=False)
            for cell in itertools.chain.from_iterable(writer.book.active.iter_rows()):
                if cell.data_type == "e":  # a name such as #N/A would become an error
                    cell.data_type = "s"


def as_json_lines(frame: pd.DataFrame) -> str:
    if frame.empty:
        return ""
    is_fine = any(_is_finer_than_milliseconds(cells) for _, cells in frame.items())
    return frame.to_json(
        orient="records",
        lines=True,
        date_format="iso",
        date_unit="ns" if is_fine else "ms",
        double_precision=15,
    )


@contextlib.contextmanager
def writing(path: Path) -> Iterator[TableWriter]:
    """The file appears when the block ends without an error."""
    with files.replacing(path) as partial, contextlib.closing(TableWriter(path, partial)) as writer:
        yield writer
        writer.write_sheet()


def write(frame: pd.DataFrame, path: Path) -> None:
    with writing(path) as writer:
        writer.add(frame)
