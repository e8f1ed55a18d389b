"""A table with named columns and numbered rows: the one door for logs, series and covariates."""

import re
import unicodedata
from pathlib import Path
from typing import Any, NoReturn, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from python_models.data import limits
from python_models.data.formats import reader, source
from python_models.data.formats.grid import MISSING
from python_models.data.habits import Habits
from python_models.data.options import ReadOptions
from python_models.data.sequences import Array
from python_models.errors import InputError

Source: TypeAlias = str | Path | pd.DataFrame
IN_MEMORY = "the DataFrame"  # as messages name it
TOTALS = ("total", "totals", "grandtotal", "sum", "summe", "gesamt")
_PLAIN = r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"
# What a spreadsheet makes of 18.1. The number cannot be had back: 18.01 gives the same.
_MANGLED = r"\d{1,2}[.\- ]+[^\W\d]{3,4}\.?|[^\W\d]{3,4}[.\- ]+\d{1,2}"


def key(name: str) -> str:
    """A column's name without case, spaces or punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def _cast(text: pd.Series) -> Array:
    """Exact and quick, unlike pandas' own parser. Missing cells give NaN."""
    return pa.array(text).cast(pa.float64()).to_numpy(zero_copy_only=False).copy()


def _natural(name: str) -> tuple[Any, ...]:
    number = float(name) if re.fullmatch(_PLAIN, name) else np.inf
    return number, name.casefold(), name


class Table:
    """Text is trimmed and blank rows are gone. The index holds each row's number in the file.

    `usual` is how a run read its own table. That goes before any guess, and after the options.
    """

    def __init__(
        self,
        name: str,
        frame: pd.DataFrame,
        options: ReadOptions,
        guesses: list[str],
        usual: Habits | None = None,
    ) -> None:
        self.name = name
        self.options = options
        self.guesses = guesses
        self.attrs = frame.attrs
        self.usual = usual or Habits()
        self.date_order = options.date_order or self.usual.date_order
        self.decimal_marks = {} if options.decimal else dict(self.usual.decimal_marks)
        self._typed: dict[
            str, pd.Series
        ] = {}  # the columns as given, unless they are a file's text
        limits.require(name, "rows", len(frame), limits.MAX_EVENTS)
        limits.require(name, "columns", frame.shape[1], limits.MAX_COLUMNS)
        if not self.attrs.get("numbered"):
            named = any(frame.index.names) or isinstance(frame.index, pd.DatetimeIndex)
            frame = frame.reset_index(allow_duplicates=True) if named else frame
            frame = frame.set_axis(pd.RangeIndex(1, len(frame) + 1))
        columns: dict[str, pd.Series] = {}
        blank = np.ones(len(frame), bool)
        for position, (label, given) in enumerate(frame.items(), 1):
            cells = given
            if cells.dtype.kind not in "iufbMm":
                cells = cells.astype("str").fillna("").str.strip().str.strip("\u200b\ufeff")
            empty = (cells == "" if cells.dtype == "str" else cells.isna()).to_numpy()
            label = str(label).strip().strip("\u200b\ufeff")
            if label or not empty.all():
                label = label or f"column {position}"
                label = f"{label} ({position})" if label in columns else label
                columns[label] = cells
                if not self.attrs.get("numbered"):
                    self._typed[label] = given
                blank &= empty
        self.frame = pd.DataFrame(columns, copy=False)
        if blank.any():
            self.frame = self.frame[~blank] if columns else self.frame
            self._typed = {label: given[~blank] for label, given in self._typed.items()}
        if self.frame.empty:
            raise InputError(f"{name} has no rows of data")
        first = self.frame.iloc[:, 0]
        if key(str(first.iloc[-1])) in TOTALS and (first == first.iloc[-1]).sum() == 1 < len(first):
            self.refuse(
                self.columns[0], first == first.iloc[-1], "looks like a row of totals. Remove it."
            )

    @classmethod
    def read(
        cls, origin: Source, options: ReadOptions, guesses: list[str], usual: Habits | None = None
    ) -> "Table":
        if isinstance(origin, pd.DataFrame):
            return cls(IN_MEMORY, origin, options, guesses, usual)
        content = reader.read(source.locate(origin), options, guesses)
        return cls(str(origin), as_frame(str(origin), content), options, guesses, usual)

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def columns(self) -> list[str]:
        return list(self.frame.columns)

    def habits(self, time_columns: list[str]) -> Habits:
        """What reading has settled so far."""
        return Habits(
            columns=self.columns,
            time_columns=time_columns,
            date_order=self.date_order,
            decimal_marks=self.decimal_marks,
        )

    def row_numbers(self) -> Array:
        """Each row's number in the file, or its place in the DataFrame as `iloc` counts."""
        numbers = self.frame.index.to_numpy()
        return numbers - 1 if self.name == IN_MEMORY else numbers

    def typed_cells(self, column: str | None, rows: Array) -> pd.Series | None:
        """The cells at these places as they were given, if they had a dtype."""
        given = self._typed.get(column or "")
        return None if given is None else given.iloc[rows].reset_index(drop=True)

    def typed_labels(self, column: str | None, codes: Array) -> pd.Series | None:
        """`typed_cells`, once for each of the codes that `labels` gave."""
        if column not in self._typed:
            return None
        return self.typed_cells(column, np.unique(codes, return_index=True)[1])

    def find(self, name: str, flag: str) -> str:
        """The column of this name in any letter case, or of this number from 1."""
        for wanted in (name, f"column {name}"):
            alike = [c for c in self.columns if key(c) == key(wanted)]
            if wanted in self.columns or len(alike) == 1:
                return wanted if wanted in self.columns else alike[0]
        if name.isdecimal() and 0 < int(name) <= len(self.columns):
            return self.columns[int(name) - 1]
        raise InputError(
            f"{self.name} has no column {name!r} ({flag}). It has {self.columns[:40]}."
        )

    def refuse(self, column: str, bad: Any, problem: str) -> NoReturn:
        at = int(np.argmax(np.asarray(bad)))
        cell = str(self.frame[column].iloc[at])[:60]
        raise InputError(
            f"{self.name}, row {self.frame.index[at]}, column {column!r}: {cell!r} {problem}"
        )

    def labels(self, column: str) -> tuple[Array, list[str]]:
        """A code for each row, and the sorted names. No text means 'missing' here: NA is a name."""
        codes, found = pd.factorize(self.frame[column])
        names = pd.Series(found).astype("str").str.normalize("NFC").str.replace("\xa0", " ")
        if names.str.fullmatch(r"-?\d+\.0+").all():  # whole numbers that went through floats
            names = names.str.replace(r"\.0+$", "", regex=True)
        empty = np.append((names == "").to_numpy(), True)[codes]
        if empty.any():
            self.refuse(column, empty, "is empty")
        listed = names.tolist()
        ordered = sorted(set(listed), key=_natural)
        return pd.Index(ordered).get_indexer(pd.Index(listed))[codes], ordered

    def text(self, column: str) -> pd.Series:
        """The cells, with every spelling of 'missing' as NA."""
        cells = self.frame[column].astype("str")
        markers = [*MISSING, *(marker.lower() for marker in self.options.missing or ())]
        return cells.mask(cells.str.lower().isin(markers))

    def categories(self, column: str) -> pd.Series:
        """`text`, with whole numbers that went through floats as they were."""
        return self.text(column).str.replace(r"^(-?\d+)\.0$", r"\1", regex=True)

    def is_text(self, column: str) -> bool:
        """Whether a column holds names: it has cells that are no numbers, or is categorical."""
        if column in self._typed and isinstance(self._typed[column].dtype, pd.CategoricalDtype):
            return True
        return not self.is_numeric(column) and bool(self.text(column).notna().any())

    def is_numeric(self, column: str) -> bool:
        """Whether most cells that are not missing hold a number."""
        if self.frame[column].dtype != "str":
            return self.frame[column].dtype.kind in "iufb"
        cells = self.text(column).dropna()
        cells = cells.iloc[:: len(cells) // 1000 + 1]
        number = "[-+(\u2212]?[.,]?[0-9][0-9.,'\u2019 \xa0\u202f]*([eE][-+]?[0-9]+)?[-)]?"
        dates = cells.str.fullmatch(r"\d{1,4}\.\d\d?\.\d{1,4}")
        return bool((cells.str.fullmatch(number) & ~dates).mean() > 0.5)

    def _decimal_mark(self, column: str, cells: pd.Series) -> str:
        if self.options.decimal:
            return self.options.decimal
        if column in self.decimal_marks:
            return self.decimal_marks[column]
        for mark, other in (",.", ".,"):
            has = cells.str.contains(mark, regex=False)
            if not has.any():
                continue
            grouped = cells.str.fullmatch(
                rf"[-+]?([1-9]\d{{0,2}}(\{mark}\d{{3}})*|0)(\{other}\d+)?"
            )
            if not (grouped | ~has).all():
                if mark == "," or not cells.str.contains(",", regex=False).any():
                    return mark
            elif cells[has].str.contains(rf"\{mark}.*[.,]").any():
                return other
            elif not (grouped | cells.isna()).all():  # 1234 beside 1,234: thousands are not grouped
                return mark
            elif mark == "," or self.attrs.get("delimiter") == ";":
                self.refuse(
                    column, has, "may hold a decimal mark or a thousands mark. Pass `decimal`."
                )
        return "."

    def numbers(self, column: str) -> Array:
        """float64, with NaN where a cell is missing."""
        if self.frame[column].dtype.kind in "iufb" and not self.options.missing:
            values = self.frame[column].to_numpy(np.float64, copy=True, na_value=np.nan)
        else:
            values = self._parse(column, self.text(column))
        if (np.abs(values) > 1e30).any():
            self.refuse(column, np.abs(values) > 1e30, "is too large")
        return values

    def _parse(self, column: str, cells: pd.Series) -> Array:
        settled = self.options.decimal or self.decimal_marks.get(column)
        if settled != "," and self.attrs.get("delimiter") != ";":
            try:
                return _cast(cells)
            except pa.ArrowInvalid:
                pass
        mangled = cells.str.fullmatch(_MANGLED)
        if 0 < mangled.mean() < 0.5:
            row = mangled.idxmax()
            self.guesses.append(
                f"missing: {mangled.sum():,} cells of {column!r} that a spreadsheet turned into "
                f"dates, such as {cells[row]!r} in row {row}"
            )
            cells = cells.mask(mangled)
        cells = cells.str.replace("\u2212", "-").str.replace(
            "['\u2019 \xa0\u202f](\\d{3})", r"\1", regex=True
        )
        for accounting in (r"^\(([\d.,]+)\)$", r"^([\d.,]+)-$"):
            cells = cells.str.replace(accounting, r"-\1", regex=True)
        mark = self._decimal_mark(column, cells)
        group = "." if mark == "," else ","
        proper = cells.str.fullmatch(rf"[-+]?\d{{1,3}}(\{group}\d{{3}})+(\{mark}\d*)?")
        stray = cells.str.contains(group, regex=False) & ~proper
        cells = cells.str.replace(group, "", regex=False).str.replace(",", ".", regex=False)
        bad = stray | (cells.notna() & ~cells.str.fullmatch(_PLAIN))
        if stray.any() and column in self.decimal_marks:
            self.refuse(column, stray, f"lacks the run's decimal mark {mark!r}. See `decimal`.")
        if bad.any():
            advice = (
                "Remove any unit or currency sign. If it means 'missing', pass it to `missing`."
            )
            self.refuse(column, bad, f"is not a number. {advice}")
        if not settled and cells.str.contains(".", regex=False).any():
            self.decimal_marks[column] = mark
        if mark == "," and not settled:
            self.guesses.append(f"decimal mark: a comma in {column!r} (`decimal`)")
        return _cast(cells)

    def measurements(self, column: str) -> Array:
        """`numbers`, with the instruments' code -9999 as missing where it lies far from the rest."""
        values = self.numbers(column)
        coded = values == -9999
        if coded.any() and not (values[~coded] < -5000).any():
            self.guesses.append(f"missing: {coded.sum():,} values of -9999 in {column!r}")
            values[coded] = np.nan
        return values


def as_frame(name: str, content: Any) -> pd.DataFrame:
    """A frame from what `reader.read` gives: a frame, a list of records or a dict of columns."""
    if isinstance(content, pd.DataFrame):
        return content
    if isinstance(content, list) and all(isinstance(row, dict) for row in content):
        return pd.DataFrame(content, dtype=object)
    if isinstance(content, dict) and all(isinstance(x, list | dict) for x in content.values()):
        try:
            return pd.DataFrame(content, dtype=object)
        except ValueError:
            pass
    raise InputError(f"{name} holds neither a table nor event sequences in a known layout")
