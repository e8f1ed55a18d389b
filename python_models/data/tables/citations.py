"""Where some values stood in a table, for a message that comes after the table is gone."""

from dataclasses import dataclass, replace
from typing import Self

import pandas as pd

from python_models.data.sequences import Array
from python_models.data.tables.table import Table


@dataclass(frozen=True)
class Citations:
    name: str
    column: str
    rows: Array  # of each value, in its file
    files: pd.Categorical | None

    @classmethod
    def of(cls, table: Table, column: str) -> Self:
        return cls(table.name, column, table.rows, table.files)

    def take(self, places: Array) -> Self:
        files = None if self.files is None else self.files[places]
        return replace(self, rows=self.rows[places], files=files)

    def cell(self, place: int) -> str:
        file = self.name if self.files is None else self.files[place]
        return f"{file}, row {self.rows[place]}, column {self.column!r}"
