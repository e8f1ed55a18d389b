"""Writes a table in the format that the file's name asks for."""

from pathlib import Path

import pandas as pd

from python_models import files, text
from python_models.errors import InputError

SUFFIXES = (".csv", ".tsv", ".xlsx", ".parquet", ".jsonl")


def check_target(path: Path, overwrite: bool) -> None:
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"{path}: the name must end in one of {', '.join(SUFFIXES)}")
    files.check_free(path, overwrite)


def _for_spreadsheet(frame: pd.DataFrame, sheet: bool) -> pd.DataFrame:
    def plain(cell: str) -> str:
        return text.for_spreadsheet(text.printable(cell) if sheet else cell)

    columns = {}
    for name, cells in frame.items():
        if cells.dtype.kind == "O":
            cells = cells.map({cell: plain(str(cell)) for cell in cells.dropna().unique()})
        elif sheet and isinstance(cells.dtype, pd.DatetimeTZDtype):
            cells = cells.astype("str")  # a sheet's dates have no UTC offset
        columns[plain(str(name))] = cells
    return pd.DataFrame(columns)


def write(frame: pd.DataFrame, path: Path) -> None:
    suffix = path.suffix.lower()
    if suffix == ".xlsx" and len(frame) >= 2**20:
        raise InputError(f"{path}: {len(frame):,} rows do not fit a sheet. Write .csv or .parquet.")
    with files.replacing(path) as partial:
        if suffix == ".parquet":
            frame.to_parquet(partial, index=False)
        elif suffix == ".jsonl":
            frame.to_json(
                partial, orient="records", lines=True, date_format="iso", double_precision=15
            )
        elif suffix == ".xlsx":
            _for_spreadsheet(frame, True).to_excel(partial, index=False, engine="openpyxl")
        else:
            _for_spreadsheet(frame, False).to_csv(
                partial, index=False, sep="\t" if suffix == ".tsv" else ","
            )
