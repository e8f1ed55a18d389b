"""Workbooks: xlsx and ODS. A cell that shows an error, such as #N/A, is empty."""

import io
import warnings
import zipfile

from python_models.data import limits
from python_models.data.formats import rows as saved_rows
from python_models.data.formats import unpacking
from python_models.data.formats.cells import Cells, NoRows
from python_models.data.formats.markup import Handler
from python_models.data.formats.rows import SAMPLE_ROWS, Rows, filled
from python_models.data.options import ReadOptions
from python_models.data.reading import Doubt
from python_models.errors import InputError

Book = dict[str, Rows]  # by title
CELL_BYTES = 64  # in memory, beside its text


def _xlsx(name: str, content: bytes, wanted: str | None) -> Book:
    import openpyxl  # with defusedxml installed, it refuses entities

    book: Book = {}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            sheets = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            for sheet in sheets.worksheets:
                sheet.reset_dimensions()  # some writers record a wrong size
                book[sheet.title] = [
                    ["" if x.value is None or x.data_type == "e" else str(x.value) for x in row]
                    for row in (sheet.iter_rows() if wanted in (None, sheet.title) else ())
                ]
    except Exception as error:  # a damaged workbook can raise anything
        raise InputError(f"{name} is not a readable xlsx file: {error!r}") from None
    return book


class _OdsSize(Handler):
    """A few bytes of ODS can repeat a row, a cell or a space without end. This adds them up."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self.size = 0
        self.row = self.column = 0  # how many there have been, with those at hand
        self.rows = self.columns = 1  # how often those at hand are repeated
        self.widest = 0

    def _count(self, attributes: dict[str, str], ending: str) -> int:
        counts = (value for key, value in attributes.items() if key.endswith(ending))
        return max(int(next(counts, 1)), 1)

    def _fill(self, characters: int) -> None:
        self.size += characters * self.rows * self.columns
        self.widest = max(self.widest, self.column)
        total = self.size + CELL_BYTES * self.row * self.widest
        limits.require(self.name, "bytes or more, unpacked,", total, limits.MAX_BYTES)

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        if tag == "table":
            self.size += CELL_BYTES * self.row * self.widest
            self.row = self.widest = 0
        elif tag == "table-row":
            self.rows = self._count(attributes, "number-rows-repeated")
            self.row += self.rows
            self.column = 0
        elif tag in ("table-cell", "covered-table-cell"):
            self.columns = self._count(attributes, "number-columns-repeated")
            self.column += self.columns
            if values := [value for key, value in attributes.items() if key.endswith("value")]:
                self._fill(sum(map(len, values)))
        elif tag == "s":
            self._fill(self._count(attributes, ":c"))

    def text(self, text: str) -> None:
        if "p" in self.open:
            self._fill(len(text))


def _as_text(value: object) -> str:
    is_whole = isinstance(value, float) and value.is_integer()
    return f"{value:.0f}" if is_whole else str(value)


def _ods(name: str, content: bytes, wanted: str | None) -> Book:
    import python_calamine

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            _OdsSize(name).parse(archive.read("content.xml"))
        sheets = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        book: Book = {title: [] for title in sheets.sheet_names}
        for title in book.keys() & {wanted} if wanted else book:
            values = sheets.get_sheet_by_name(title).to_python(skip_empty_area=False)
            book[title] = [list(map(_as_text, row)) for row in values]
    except InputError:
        raise
    except (*unpacking.DAMAGE, ValueError, python_calamine.CalamineError) as error:
        raise InputError(f"{name} is not a readable ODS file: {error}") from None
    return book


def read(name: str, file: unpacking.Unpacked, options: ReadOptions, guesses: list[str]) -> Cells:
    book = (_xlsx if file.archive == "xlsx" else _ods)(name, file.content, options.sheet)
    if options.sheet is not None and options.sheet not in book:
        raise InputError(f"{name} has no data in sheet {options.sheet!r}. It has {list(book)}.")
    sizes = {title: sum(map(filled, rows)) for title, rows in book.items()}
    if not any(sizes.values()):
        raise NoRows(f"{name} has no data in sheet {options.sheet or list(book)}")
    title = max(sizes, key=sizes.__getitem__)
    if len(book) > 1 and options.sheet is None:
        guesses.append(f"sheet: {title!r}, the fullest of {len(book)} (`sheet`)")
    rows = book[title]
    header = next(row for row in rows if filled(row))
    if twins := [x for x in book if x != title and header in book[x][:SAMPLE_ROWS]]:
        guesses.append(Doubt(f"sheet {twins[0]!r} has the same columns, but is not read (`sheet`)"))
    head = next(n for n, row in enumerate(rows) if filled(row)) + SAMPLE_ROWS
    start = saved_rows.find_start(
        rows[: head + (options.header_row or 0)], options.header_row, guesses
    )
    return saved_rows.as_cells(saved_rows.as_frame(name, rows, start, max(map(len, rows))), start)
