"""A table with named columns and numbered rows: logs, series and covariates are all read as one."""

import copy
import re
from pathlib import Path
from typing import NoReturn, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from python_models import notes, text
from python_models.data.formats.cells import (
    INVISIBLE,
    MISSING,
    Cells,
    NoRows,
    column_names,
    trimmed,
)
from python_models.data.formats.opening import open_table
from python_models.data.formats.source import Source
from python_models.data.options import IN_MEMORY, ReadOptions
from python_models.data.rules import USUAL_RULES, Rules
from python_models.data.sequences import Array
from python_models.data.tables import numbers
from python_models.data.tables.conventions import Conventions
from python_models.data.tables.names import key
from python_models.errors import InputError

FILE = "file"  # a column that is added on request: the name of each row's file
TOTALS = ("total", "totals", "grandtotal", "sum", "summe", "gesamt")
COUNTERS = ("index", "no", "row", "rownumber", "unnamed0", "indexlevel0")
SAMPLE_ROWS = 1000  # from the top, and as many again from all over


class BadCells(InputError):
    """Its message names the first of them."""

    def __init__(self, message: str, rows: Array) -> None:
        super().__init__(message)
        self.rows = rows  # true where a cell is bad

    def __reduce__(self) -> tuple[type[InputError], tuple[object, ...]]:
        return InputError, self.args  # so that it can leave a worker process


def _natural_order(name: str) -> tuple[float, str, str]:
    number = float(name) if re.fullmatch(numbers.PLAIN, name) else np.inf
    return number, name.casefold(), name


def _tidied(cells: pd.Series) -> pd.Series:
    if cells.dtype.kind in "iufbMm":
        return cells
    return cells.astype("str").fillna("").str.strip().str.strip(INVISIBLE)


def _is_empty(cells: pd.Series) -> Array:
    return (cells == "" if cells.dtype == "str" else cells.isna()).to_numpy()


class Table:
    """Text is trimmed and blank rows are gone.

    `run_conventions` are how a run read its training table. They go before any guess, and after the options.
    """

    def __init__(
        self,
        name: str,
        cells: Cells,
        options: ReadOptions,
        run_conventions: Conventions | None = None,
        rules: Rules = USUAL_RULES,
    ) -> None:
        cells.check_size(name)
        self.name = name
        self.options = options
        self.rules = rules
        self.run_conventions = run_conventions or Conventions()
        self.date_order = options.date_order or self.run_conventions.date_order
        self.decimal_marks = {} if options.decimal else dict(self.run_conventions.decimal_marks)
        self.delimiter = cells.delimiter
        self.guarded = cells.guarded
        self.rows = cells.rows  # each one's number in its file
        self.files = cells.files
        self._typed: dict[str, pd.Series] = {}  # the columns as given, unless they are text
        self._sample: Self | None = None
        self._is_numeric: dict[str, bool] = {}  # of the text columns that were asked about
        self._load(cells)
        self._refuse_totals()

    def _load(self, cells: Cells) -> None:
        """Sets `frame`, without blank rows, and without columns that have neither name nor cells."""
        columns = {}
        blank = np.ones(len(cells.frame), bool)
        names = column_names(cells.frame.columns)
        for column, (label, given) in zip(names, cells.frame.items(), strict=True):
            try:
                tidy = _tidied(given)
            except UnicodeError as error:
                raise InputError(f"{self.name}, column {column!r} is not text: {error}") from None
            empty = _is_empty(tidy)
            if trimmed(label) or not empty.all():
                columns[column] = tidy
                blank &= empty
                if cells.typed:
                    self._typed[column] = given
        self.frame = pd.DataFrame(columns, copy=False)
        if blank.all():
            raise NoRows(f"{self.name} has no rows of data")
        if blank.any():
            self.keep(np.flatnonzero(~blank))

    @classmethod
    def read(
        cls,
        origin: Source,
        options: ReadOptions,
        run_conventions: Conventions | None = None,
        rules: Rules = USUAL_RULES,
    ) -> "Table":
        name, cells = open_table(origin, options, rules)
        return cls(name, cells, options, run_conventions, rules)

    def _refuse_totals(self) -> None:
        first_column = self.frame.iloc[:, 0]
        last_cell = first_column.iloc[-1]
        if key(str(last_cell)) not in TOTALS or len(self) == 1:
            return
        rows = first_column == last_cell
        if rows.sum() == 1:
            self.refuse(self.columns[0], rows, "looks like a row of totals. Remove it.")

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def columns(self) -> list[str]:
        return list(self.frame.columns)

    def keep(self, places: Array) -> None:
        """Drops all other rows."""
        self.frame = self.frame.iloc[places].reset_index(drop=True)
        self.rows = self.rows[places]
        self.files = None if self.files is None else self.files[places]
        self._typed = {column: cells.iloc[places] for column, cells in self._typed.items()}
        self._sample = None
        self._is_numeric = {}

    def trial(self, places: Array) -> Self:
        """A copy with these rows, on which a reading can be tried without changing this table.

        Read its numbers or times within `notes.discarded()`, since its notes are of these rows alone.
        """
        trial = copy.copy(self)
        trial.decimal_marks = dict(self.decimal_marks)
        trial.keep(places)
        return trial

    @property
    def sample(self) -> Self:
        if self._sample is None:
            spread = np.linspace(0, len(self) - 1, min(len(self), SAMPLE_ROWS)).astype(np.int64)
            self._sample = self.trial(np.union1d(np.arange(len(spread)), spread))
        return self._sample

    def conventions(self, time_columns: list[str], dated: bool) -> Conventions:
        """What reading has settled so far."""
        return Conventions(
            columns=self.columns,
            time_columns=time_columns,
            dated=dated,
            date_order=self.date_order,
            decimal_marks=self.decimal_marks,
        )

    def row_numbers(self) -> Array:
        """Each row's number in its file, or its place in the DataFrame as `iloc` counts."""
        return self.rows - 1 if self.name == IN_MEMORY else self.rows

    def typed_cells(self, column: str | None, rows: Array) -> pd.Series | None:
        """The cells at these places as they were given, if they had a dtype."""
        given = self._typed.get(column or "")
        return None if given is None else given.iloc[rows].reset_index(drop=True)

    def typed_labels(self, column: str | None, codes: Array) -> pd.Series | None:
        """`typed_cells`, once for each of the codes that `labels` gave."""
        if column not in self._typed:
            return None
        return self.typed_cells(column, np.unique(codes, return_index=True)[1])

    def _add_file_names(self) -> None:
        """Without their folder and suffix, if they differ even so."""
        files = self.files
        if files is None:
            files = pd.Categorical.from_codes(np.zeros(len(self), int), pd.Index([self.name]))
        stems = pd.Index([Path(path).stem for path in files.categories])
        named = files.rename_categories(stems) if stems.is_unique else files
        self.frame[FILE] = pd.Series(named).astype("str")
        self._sample = None

    def find(self, name: str, flag: str) -> str:
        """The column of this name in any letter case, or of this number from 1."""
        for wanted in (name, f"column {name}"):
            if wanted in self.columns:
                return wanted
            alike = [column for column in self.columns if key(column) == key(wanted)]
            if len(alike) == 1:
                return alike[0]
        if name.isdecimal() and 0 < int(name) <= len(self.columns):
            return self.columns[int(name) - 1]
        if name == FILE and self.name != IN_MEMORY:
            self._add_file_names()
            return FILE
        raise InputError(
            f"{self.name} has no column {name!r} ({flag}). It has {self.columns[:40]}."
        )

    def where(self, place: int) -> str:
        """A row, for a message."""
        return f"{self.name if self.files is None else self.files[place]}, row {self.rows[place]}"

    def refuse(self, column: str, bad: ArrayLike, problem: str) -> NoReturn:
        """Raises `BadCells`, naming the first cell of the column where `bad` is true."""
        rows = np.asarray(bad)
        at = int(rows.argmax())
        cell = str(self.frame[column].iloc[at])[:60]
        if cell == column:
            problem = "repeats the header. Remove that row, or name a folder of the original files."
        raise BadCells(f"{self.where(at)}, column {column!r}: {cell!r} {problem}", rows)

    def is_empty(self, column: str) -> Array:
        return _is_empty(self.frame[column])

    def labels(self, column: str, known: list[str] | None = None) -> tuple[Array, list[str]]:
        """A code for each row, and the sorted names. No text means 'missing' here: NA is a name.

        The apostrophe that keeps a spreadsheet from running a name goes, unless the name is `known` with it.
        """
        codes, found = pd.factorize(self.frame[column])
        names = pd.Series(found).astype("str").str.normalize("NFC").str.replace("\xa0", " ")
        if names.str.fullmatch(r"-?\d+(\.0+)?").all():  # whole numbers that went through floats
            names = names.str.replace(r"\.0+$", "", regex=True)
        empty = np.append((names == "").to_numpy(), True)[codes]
        if empty.any():
            self.refuse(column, empty, "is empty")
        if self.guarded:
            guarded = names.str.startswith("'") & ~names.isin(known or [])
            names[guarded] = names[guarded].map(text.from_spreadsheet).astype("str")
        listed = names.tolist()
        ordered = sorted(set(listed), key=_natural_order)
        return pd.Index(ordered).get_indexer(pd.Index(listed))[codes], ordered

    def text(self, column: str) -> pd.Series:
        """The cells, with every spelling of 'missing' as NA."""
        cells = self.frame[column].astype("str")
        markers = [*MISSING, *(marker.lower() for marker in self.options.missing or ())]
        return cells.mask(cells.str.lower().isin(markers))

    def categories(self, column: str) -> pd.Series:
        """`text`, with whole numbers that went through floats as they were."""
        return self.text(column).str.replace(r"^(-?\d+)\.0$", r"\1", regex=True)

    def is_counter(self, column: str) -> bool:
        """Whether a column only numbers the rows."""
        unnamed = column == "column 1" and not self.columns[-1].startswith("column ")
        if not unnamed and key(column) not in COUNTERS:
            return False
        return self.files is not None or self.frame[column].is_unique

    def is_text(self, column: str) -> bool:
        """Whether a column holds names: it has cells that are no numbers, or is categorical."""
        if self._is_categorical(column):
            return True
        return not self.is_numeric(column) and bool(self.text(column).notna().any())

    def is_money(self, column: str) -> bool:
        """Whether most cells that are not missing hold a number, with or without a currency."""
        cells = self.text(column).dropna()
        return not self._is_categorical(column) and numbers.share_of_money(cells) > 0.5

    def _is_categorical(self, column: str) -> bool:
        return column in self._typed and isinstance(self._typed[column].dtype, pd.CategoricalDtype)

    def is_numeric(self, column: str) -> bool:
        """Whether most cells that are not missing hold a number."""
        if self.frame[column].dtype != "str":
            return self.frame[column].dtype.kind in "iufb"
        if column not in self._is_numeric:
            cells = self.sample.text(column).dropna()
            if len(cells) < SAMPLE_ROWS // 10 and len(self.sample) < len(self):
                cells = self.text(column).dropna()
            self._is_numeric[column] = numbers.share_of_numbers(cells) > 0.5
        return self._is_numeric[column]

    def numbers(self, column: str) -> Array:
        """float64, with NaN where a cell is missing."""
        if self.frame[column].dtype.kind in "iufb" and not self.options.missing:
            values = self.frame[column].to_numpy(np.float64, copy=True, na_value=np.nan)
        else:
            values = self._parse(column)
        if (np.abs(values) > 1e30).any():
            self.refuse(column, np.abs(values) > 1e30, "is too large")
        return values

    def _parse(self, column: str) -> Array:
        settled = self.options.decimal or self.decimal_marks.get(column)
        try:
            parsed = numbers.parse(self.text(column), settled, self.delimiter == ";")
        except numbers.StrayMark as error:
            if column in self.decimal_marks:
                problem = f"lacks the run's decimal mark {settled!r}. See `decimal`."
                self.refuse(column, error.rows, problem)
            self.refuse(column, error.rows, str(error))
        except numbers.NoNumber as error:
            self.refuse(column, error.rows, str(error))
        if len(parsed.mangled):
            first = parsed.mangled[0]
            notes.warn(
                f"missing: {len(parsed.mangled):,} cells of {column!r} that a spreadsheet turned "
                f"into dates, such as {self.frame[column].iloc[first]!r} in row {self.rows[first]}. "
                "To get them back, export the column again"
            )
        if parsed.mark is not None and not settled:
            self.decimal_marks[column] = parsed.mark
            if parsed.mark == ",":
                notes.guess(f"decimal mark: a comma in {column!r} (`decimal`)")
        return parsed.values

    def measurements(self, column: str) -> Array:
        """`numbers`, with the instruments' code -9999 as missing where it lies far from the rest."""
        values = self.numbers(column)
        is_code = self.warn_of_missing_code(column, values, "count as missing")
        values[is_code] = np.nan
        return values

    def warn_of_missing_code(self, column: str, values: Array, reading: str) -> Array:
        """Where the column's `values` are -9999, if that lies far from the rest."""
        is_code = values == -9999
        if not is_code.any() or (values[~is_code] < -5000).any():
            return np.zeros(len(values), bool)
        first = is_code.argmax()
        spelling = str(self.frame[column].iloc[first])
        notes.warn(
            f"missing: {is_code.sum():,} values of -9999 in {column!r}, the first in row "
            f"{self.rows[first]}, {reading}. If they are missing, pass `missing={spelling!r}`"
        )
        return is_code
