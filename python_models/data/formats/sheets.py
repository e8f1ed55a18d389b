"""Workbooks: xlsx and ODS. A cell that shows an error, such as #N/A, is empty."""

import io
import warnings
import zipfile

import pandas as pd

from python_models import notes
from python_models.data import limits
from python_models.data.formats import rows as saved_rows
from python_models.data.formats import unpacking
from python_models.data.formats.cells import Cells, NoRows
from python_models.data.formats.markup import Handler
from python_models.data.formats.rows import SAMPLE_ROWS, Rows, count_filled
from python_models.data.options import ReadOptions
from python_models.errors import InputError

Book = dict[str, Rows]  # by title
CELL_BYTES = 64  # in memory, beside its text
# Calamine reads xlsx too, but turns a date before 1900 there into a time of day.
_ENGINES: dict[str | None, str] = {"xlsx": "openpyxl", "ods": "calamine"}


class _OdsSize(Handler):
    """A few bytes of ODS can repeat a row, a cell or a space without end. This adds them up."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self.size = 0
        # How many there have been in this sheet and this row, with the current ones.
        self.rows_so_far = 0
        self.columns_so_far = 0
        # How often the current row and the current cell are repeated.
        self.row_repeats = 1
        self.cell_repeats = 1
        self.widest = 0

    def _count(self, attributes: dict[str, str], ending: str) -> int:
        counts = (value for key, value in attributes.items() if key.endswith(ending))
        return max(int(next(counts, 1)), 1)

    def _add_characters(self, characters: int) -> None:
        self.size += characters * self.row_repeats * self.cell_repeats
        self.widest = max(self.widest, self.columns_so_far)
        total = self.size + CELL_BYTES * self.rows_so_far * self.widest
        limits.require(self.name, "bytes or more, unpacked,", total, limits.MAX_BYTES)

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        if tag == "table":
            self.size += CELL_BYTES * self.rows_so_far * self.widest
            self.rows_so_far = 0
            self.widest = 0
        elif tag == "table-row":
            self.row_repeats = self._count(attributes, "number-rows-repeated")
            self.rows_so_far += self.row_repeats
            self.columns_so_far = 0
        elif tag in ("table-cell", "covered-table-cell"):
            self.cell_repeats = self._count(attributes, "number-columns-repeated")
            self.columns_so_far += self.cell_repeats
            if values := [value for key, value in attributes.items() if key.endswith("value")]:
                self._add_characters(sum(map(len, values)))
        elif tag == "s":
            self._add_characters(self._count(attributes, ":c"))

    def text(self, text: str) -> None:
        if "p" in self.parents:
            self._add_characters(len(text))


def _as_rows(sheet: pd.DataFrame) -> Rows:
    cells = sheet.to_numpy(object, na_value="")
    return [list(map(str, row)) for row in cells.tolist()]


def _read_book(name: str, file: unpacking.Unpacked, wanted: str | None) -> Book:
    """If one sheet is `wanted`, the others are left empty."""
    content = io.BytesIO(file.content)
    try:
        if file.archive == "ods":
            _OdsSize(name).parse(zipfile.ZipFile(content).read("content.xml"))
        # The engines warn of styles, and of other things that are not read.
        with (
            warnings.catch_warnings(action="ignore"),
            pd.ExcelFile(content, _ENGINES[file.archive]) as workbook,
        ):
            book: Book = {title: [] for title in workbook.sheet_names}
            for title in book.keys() & {wanted} if wanted else book:
                sheet = workbook.parse(title, header=None, dtype=object, na_filter=False)
                book[title] = _as_rows(sheet)
    except InputError:
        raise
    except Exception as error:  # a damaged workbook can raise anything
        raise InputError(f"{name} is not a readable {file.archive} file: {error!r}") from None
    return book


def _fullest(book: Book, titles: list[str]) -> str:
    if len(titles) == 1:  # counting takes a tenth as long as reading
        return titles[0]
    return max(titles, key=lambda title: sum(map(count_filled, book[title])))


def read(name: str, file: unpacking.Unpacked, options: ReadOptions) -> Cells:
    """The sheet that `options` name, or else the fullest."""
    book = _read_book(name, file, options.sheet)
    if options.sheet is not None and options.sheet not in book:
        raise InputError(f"{name} has no data in sheet {options.sheet!r}. It has {list(book)}.")
    filled = [title for title, rows in book.items() if any(map(count_filled, rows))]
    if not filled:
        raise NoRows(f"{name} has no data in sheet {options.sheet or list(book)}")
    title = _fullest(book, filled)
    if len(book) > 1 and options.sheet is None:
        notes.guess(f"sheet: {title!r}, the fullest of {len(book)} (`sheet`)")
    rows = book[title]
    top = next(n for n, row in enumerate(rows) if count_filled(row))
    alike = [other for other in book if other != title and rows[top] in book[other][:SAMPLE_ROWS]]
    if alike:
        notes.warn(f"sheet {alike[0]!r} has the same columns, but is not read (`sheet`)")
    sample = rows[: top + SAMPLE_ROWS + (options.header_row or 0)]
    start = saved_rows.find_start(sample, options.header_row)
    frame = saved_rows.as_frame(name, rows, start, width=max(map(len, rows)))
    return saved_rows.as_cells(frame, start)
