"""What every format of tables is read into: named columns of cells, and where each row came from."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from python_models import text
from python_models.data import limits
from python_models.data.sequences import Array
from python_models.errors import InputError

MISSING = frozenset(["", "na", "n/a", "#n/a", "nan", "null", "none", "nat", "-", "?"])
INVISIBLE = "\u200b\ufeff"


class NoRows(InputError):
    """A file without data. That is no error if it is one of several, such as a quiet day's."""


@dataclass(frozen=True)
class Cells:
    frame: pd.DataFrame  # a column without a name is labelled ""
    rows: Array  # each row's number in its file, from 1
    typed: bool = False  # the cells have dtypes of their own, and are not a file's text
    guarded: bool = False  # an apostrophe may keep a spreadsheet from running a cell
    delimiter: str | None = None
    files: pd.Categorical | None = None  # the file of each row, if there are several

    @classmethod
    def of_frame(cls, frame: pd.DataFrame) -> "Cells":
        """An index is a column too, if it has a name or holds dates."""
        if any(frame.index.names) or isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex):
            frame = frame.reset_index(allow_duplicates=True)
        return cls(frame.reset_index(drop=True), np.arange(1, len(frame) + 1), typed=True)

    @property
    def has_header(self) -> bool:
        return any(label != "" for label in self.frame.columns)

    def check_size(self, name: str) -> None:
        limits.require(name, "rows", len(self.frame), limits.MAX_EVENTS)
        limits.require(name, "columns", self.frame.shape[1], limits.MAX_COLUMNS)

    def take(self, places: Array) -> "Cells":
        return replace(
            self,
            frame=self.frame.iloc[places].reset_index(drop=True),
            rows=self.rows[places],
            files=None if self.files is None else self.files[places],
        )


def trimmed(label: object) -> str:
    return text.from_spreadsheet(str(label).strip().strip(INVISIBLE))


def column_names(labels: Iterable[object]) -> list[str]:
    """A distinct name for each column. One without a name, or with a taken one, gets its number."""
    names: dict[str, None] = {}
    for position, label in enumerate(labels, 1):
        name = trimmed(label) or f"column {position}"
        while name in names:
            name = f"{name} ({position})"
        names[name] = None
    return list(names)
