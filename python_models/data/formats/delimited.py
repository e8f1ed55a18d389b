"""CSV and its kin: text with a row on each line, and a delimiter between its cells."""

import collections
import csv
import io
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd
import pyarrow as pa
import pyarrow.csv

from python_models.data import limits, spellings
from python_models.data.formats import rows as saved_rows
from python_models.data.formats.cells import Cells, NoRows
from python_models.data.formats.rows import SAMPLE_ROWS, Rows, Start, count_filled
from python_models.data.options import ReadOptions
from python_models.data.rules import Rules
from python_models.errors import InputError

SAMPLE_BYTES = 2**20
UNUSED = "\x1f"  # stands for a delimiter of several characters, or for none
LONG_DELIMITERS = ("::", "||", "|~|", "~|~")
_DATE_THEN_CLOCK = re.compile(rb"(\d[-/.]\d\d?[-/.]\d{1,4}) (\d\d?:\d\d)")
_SYSLOG_STAMP = re.compile(rb"(?m)^([A-Z][a-z]{2}) (\d\d?) (?=\d\d:\d\d:\d\d )")
_COMMA_IN_CLOCK = re.compile(rb":\d\d,\d{3} ")  # as Python's logging writes milliseconds
# Shares of rows that have the same number of cells.
EVEN = 0.9
UNEVEN = 0.5
_QUOTE_ADVICE = "Is a quote left open? If quotes are part of the text, pass `quotes='none'`."


class _Text(NamedTuple):
    name: str
    content: bytes
    delimiter: str
    quoted: bool

    def rows(self, strict: bool) -> Iterator[list[str]]:
        reader = csv.reader(
            io.TextIOWrapper(io.BytesIO(self.content), "utf-8", "ignore", newline=""),
            delimiter=self.delimiter,
            skipinitialspace=True,
            strict=strict,
            quoting=csv.QUOTE_MINIMAL if self.quoted else csv.QUOTE_NONE,
        )
        rows_read = 0
        try:
            for row in reader:
                yield row
                rows_read += 1
        except csv.Error as error:
            raise InputError(
                f"{self.name}, row {rows_read + 1}: not valid CSV: {error}. {_QUOTE_ADVICE}"
            ) from None

    def delimited_by(self, delimiter: str) -> "_Text":
        if delimiter == " ":
            if b'"' in self.content:  # spaces within quotes must stay as they are
                return self._replace(delimiter=" ")
            single_spaced = re.sub(rb"[ \t]+", b" ", self.content)
            content = re.sub(rb"(?m) +(?=\r|$)", b"", single_spaced)
            return self._replace(content=content, delimiter=" ")
        if len(delimiter) == 1 and delimiter.isascii():
            return self._replace(delimiter=delimiter)
        content = self.content.replace(delimiter.encode(), UNUSED.encode())
        return self._replace(content=content, delimiter=UNUSED)

    def sizes(self) -> list[int]:
        """The number of cells in each of the first rows."""
        rows = itertools.islice(self.rows(strict=False), SAMPLE_ROWS)
        return [len(row) for row in rows if count_filled(row)]

    def evenness(self) -> float:
        """The share of rows that have the commonest number of cells, if that is above 1."""
        sizes = self.sizes()
        counts = collections.Counter(size for size in sizes if size > 1)
        return max(counts.values()) / len(sizes) if counts else 0


def _with_whole_stamps(text: _Text) -> _Text:
    """Where spaces delimit, keeps a date and its time of day in one cell, if the header has one."""
    text = text._replace(content=_SYSLOG_STAMP.sub("\\1\xa0\\2\xa0".encode(), text.content))
    sizes = text.sizes()
    if len(sizes) < 2 or sizes[0] >= sizes[-1]:
        return text
    joined = text._replace(content=_DATE_THEN_CLOCK.sub(rb"\1T\2", text.content))
    return joined if joined.evenness() > text.evenness() else text


def _without_comments(text: _Text) -> _Text:
    return text._replace(content=re.sub(rb"(?m)^#.*", b"", text.content))


def _long_delimiter(sample: _Text, first_line: str) -> str | None:
    """Such as MovieLens' `::`."""
    for delimiter in LONG_DELIMITERS:
        is_alone = not re.search("[\t;,|]", first_line.replace(delimiter, ""))
        if (
            delimiter in first_line
            and is_alone
            and sample.delimited_by(delimiter).evenness() > EVEN
        ):
            return delimiter
    return None


def _is_aligned(sample: _Text, evenness: dict[str, float]) -> bool:
    """Whether runs of spaces stand between the cells, perhaps with a tab here and there."""
    best = max(evenness.values())
    has_stray_tabs = evenness["\t"] == best and best < EVEN
    has_commas_in_clocks_alone = b"," not in _COMMA_IN_CLOCK.sub(b"", sample.content)
    if best >= UNEVEN and not has_stray_tabs:
        best_without_commas = max(share for mark, share in evenness.items() if mark != ",")
        if best_without_commas >= UNEVEN or not has_commas_in_clocks_alone:
            return False
    by_spaces = _without_comments(sample).delimited_by(" ")
    return _with_whole_stamps(by_spaces).evenness() > EVEN


def _has_decimal_commas_alone(lines: list[str]) -> bool:
    """Whether it is one column, of numbers such as 1,5 under a name."""
    if "," in lines[0] or saved_rows.is_value(lines[0]):
        return False
    return all(re.fullmatch(r"-?\d+(,\d+)?", line) for line in lines[1:])


def _is_one_column_of_dates(lines: list[str]) -> bool:
    return "," not in lines[0] and 2 * sum(map(spellings.is_date, lines)) >= len(lines)


def _lies_within_cells(sample: _Text, delimiter: str, evenness: dict[str, float]) -> bool:
    """Whether the first row lacks it, while another delimiter cuts that row and all others alike."""
    return max(evenness.values()) == 1 and sample.delimited_by(delimiter).sizes()[:1] == [1]


def _guess_delimiter(sample: _Text, rules: Rules) -> str:
    """The one that cuts most rows into the same number of cells. UNUSED for a single column."""
    evenness = {delimiter: sample.delimited_by(delimiter).evenness() for delimiter in "\t;|,"}
    best = max(evenness.values())
    lines = [line.strip() for line in sample.content.decode(errors="ignore").splitlines()]
    lines = [line for line in lines[:SAMPLE_ROWS] if line]
    if delimiter := _long_delimiter(sample, lines[0]):
        return delimiter
    # A date with a small number after it would pass for a date and its hour.
    has_columns = rules.delimiter_cuts_first_row and 1 in (evenness["\t"], evenness[";"])
    if _is_one_column_of_dates(lines) and not has_columns:
        has_bare_commas = best > 0 and b'"' not in sample.content  # as in Mar 3, 2024
        return UNUSED if has_bare_commas else ","
    if _is_aligned(sample, evenness):
        return " "
    if best < UNEVEN:
        return "," if best else UNUSED
    # A comma comes last, since it may be a decimal mark between semicolons.
    likely = [delimiter for delimiter, share in evenness.items() if share >= 0.8 * best]
    if rules.delimiter_cuts_first_row:
        likely = [x for x in likely if not _lies_within_cells(sample, x, evenness)]
    chosen = likely[0]
    return UNUSED if chosen == "," and _has_decimal_commas_alone(lines) else chosen


def _delimiter(sample: _Text, given: str | None, rules: Rules) -> str:
    if given is None:
        return _guess_delimiter(sample, rules)
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(given, given)
    if re.search('["\r\n\0\ud800-\udfff]', delimiter):
        raise InputError(f"`delimiter` cannot hold a quote or a line break, got {given!r}")
    return delimiter


def _with_arrow(text: _Text, start: Start, width: int) -> pd.DataFrame | None:
    """Arrow is many times faster, but takes even rows alone, and lets a quote stay open."""
    if text.delimiter == " ":
        return None
    if text.quoted:
        has_space_before_quote = f'{text.delimiter} "'.encode() in text.content[:SAMPLE_BYTES]
        if has_space_before_quote or text.content.count(b'"') % 2:
            return None
    names = [str(place) for place in range(width)]
    try:
        return pyarrow.csv.read_csv(
            pa.BufferReader(text.content),
            pyarrow.csv.ReadOptions(column_names=names, skip_rows_after_names=start.skipped),
            pyarrow.csv.ParseOptions(
                delimiter=text.delimiter,
                quote_char='"' if text.quoted else False,
                newlines_in_values=True,
                ignore_empty_lines=False,
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        ).to_pandas()
    except pa.ArrowInvalid:
        return None


def _refuse_swallowed_rows(text: _Text, cells: Cells, sample: Rows) -> None:
    """Refuses a quoted cell of several lines, if those lines look like rows of the table."""
    frame = cells.frame
    line_breaks = [column.str.contains("[\r\n]") for _, column in frame.items()]
    multiline = pd.concat(line_breaks, axis=1).any(axis=1)
    value_places = saved_rows.value_columns(sample)

    def is_row(line: str) -> bool:
        parts = line.split(text.delimiter)
        if len(parts) < frame.shape[1]:
            return False
        values = [parts[place].strip('"') for place in value_places if place < len(parts)]
        return 2 * sum(map(saved_rows.is_value, values)) > len(values)

    for number, row in zip(cells.rows[multiline], frame[multiline].to_numpy(), strict=True):
        lines = text.delimiter.join(row).splitlines()
        if sum(map(is_row, lines)) > 1:
            raise InputError(
                f"{text.name}, row {number}: a quoted cell runs over {len(lines):,} lines that look "
                f"like rows. {_QUOTE_ADVICE}"
            )


def _width(rows: Rows, start: Start) -> int:
    sizes = collections.Counter(len(row) for row in rows[start.skipped :] if count_filled(row))
    return len(start.header) or max(sizes, key=sizes.__getitem__, default=1)


def _first_rows(text: _Text, header_row: int | None) -> Rows:
    rows = list(itertools.islice(text.rows(strict=False), SAMPLE_ROWS + (header_row or 0)))
    if text.delimiter != " ":
        return rows
    # A comment is a header if it has a word for each column, and comes last.
    comments = list(itertools.takewhile(lambda row: not row or row[0].startswith("#"), rows))
    width = _width(rows, Start(len(comments), []))
    if not comments:
        return rows
    words = " ".join(comments[-1]).lstrip("# ").removeprefix("Fields:").split()
    header = words if len(words) == width else []
    blanks: Rows = [[] for _ in comments[:-1]]
    return [*blanks, header, *rows[len(comments) :]]


def read(name: str, content: bytes, options: ReadOptions, rules: Rules) -> Cells:
    content = content.rstrip(b"\x1a")  # DOS ends a file with it
    if not content[:SAMPLE_BYTES].decode(errors="ignore").strip():
        raise NoRows(f"{name} is empty")
    text = _Text(name, content, UNUSED, quoted=options.quotes != "none")
    declared = re.match(r'"?sep=(.)', content[:16].decode(errors="ignore"))
    given = options.delimiter or (declared[1] if declared else None)
    delimiter = _delimiter(text._replace(content=content[:SAMPLE_BYTES]), given, rules)
    text = text.delimited_by(delimiter)
    if delimiter == " ":
        text = _with_whole_stamps(text)

    rows = _first_rows(text, options.header_row)
    if declared:
        rows[0] = []
    if not any(map(count_filled, rows)):
        raise NoRows(f"{name} is empty")
    start = saved_rows.find_start(rows, options.header_row)
    width = _width(rows, start)
    limits.require(name, "columns", width, limits.MAX_COLUMNS)
    frame = _with_arrow(text, start, width)
    if frame is None:
        frame = saved_rows.as_frame(name, text.rows(strict=True), start, width)
    cells = saved_rows.as_cells(frame, start, delimiter)
    if text.quoted and b'"' in content:
        _refuse_swallowed_rows(text, cells, rows[start.skipped :])
    return cells
