"""Where the rows of an answer go."""

import contextlib
from pathlib import Path
from types import TracebackType

import numpy as np
import pandas as pd

from python_models import files
from python_models.data import export
from python_models.data.formats import folders
from python_models.errors import InputError
from python_models.settings import check_count
from python_models.training import processes


class Output:
    """Where the rows of an answer go: to a file as they come, and into a table at the end."""

    def __init__(self, out: str | Path | None, overwrite: bool, keep: bool | int) -> None:
        """`keep` is whether to return the rows, or how many of the first."""
        if not isinstance(keep, bool):
            check_count("keep", keep, 0, 2**63 - 1)
        self.path = None if out is None else files.path_of(out)
        self.rows = 0
        self._most_kept = np.inf if keep is True else int(keep)
        self._kept: list[pd.DataFrame] = []
        self._files = contextlib.ExitStack()
        self._writer: export.TableWriter | None = None
        if (path := self.path) is not None:
            processes.on_first(lambda: export.check_target(path, overwrite))

    def check_apart_from(self, data: object) -> None:
        """Refuses a file that would replace the data, or later be read as part of it."""
        if self.path is None or not isinstance(data, str | Path):
            return
        target = self.path.resolve()
        source = files.path_of(data).resolve()
        if target == source:
            raise InputError(f"{self.path} is the data itself. Pass another `out`.")
        if folders.would_hold(source, target):
            raise InputError(f"{self.path} would be read as part of {data}. Pass another `out`.")

    def __enter__(self) -> "Output":
        if self.path is not None and processes.rank() == 0:
            self._writer = self._files.enter_context(export.writing(self.path))
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if error is None:
            processes.on_first(self._files.close)
        else:
            self._files.__exit__(kind, error, traceback)

    def add(self, frame: pd.DataFrame) -> None:
        room = self._most_kept - self.rows
        if room > 0 or not self._kept:  # even without rows, the table needs its columns
            self._kept.append(frame.head(int(min(room, len(frame)))).copy())
        self.rows += len(frame)
        processes.on_first(lambda: None if self._writer is None else self._writer.add(frame))

    def add_in_order(self, parts: list[pd.DataFrame]) -> None:
        """Adds the rows of the parts, as one table in the order of their index."""
        if parts:
            self.add(pd.concat(parts).sort_index(kind="stable"))

    def table(self, **attrs: object) -> pd.DataFrame:
        frame = pd.concat(self._kept, ignore_index=True)
        frame.attrs = {**attrs, "rows": self.rows}
        return frame
