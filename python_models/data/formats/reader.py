"""Opens any supported file, by its content and not by its name."""

import re
from pathlib import Path

from python_models import notes
from python_models.data.formats import (
    arrow,
    catalogues,
    delimited,
    encodings,
    lines,
    nested,
    pickles,
    sheets,
    unpacking,
    xes,
)
from python_models.data.formats.cells import Cells
from python_models.data.options import ReadOptions
from python_models.data.rules import USUAL_RULES, Rules
from python_models.errors import InputError

_JSON = re.compile(rb'\s*(\{\s*["}]|\[\s*[\[{\]\d-])')
_XML = re.compile(rb"(\xef\xbb\xbf)?\s*<(\?xml|!|(\w+:)?log[\s>])")
_PICKLE = b"\x80"
_XLS = b"\xd0\xcf\x11\xe0"
_SQLITE = b"SQLite format 3\0"


def _from_text(
    name: str, content: bytes, options: ReadOptions, for_events: bool, rules: Rules
) -> object:
    if options.layout == "lines":
        return lines.split(name, content)
    if _JSON.match(content):
        return nested.read_json(name, content)
    layout_options = (options.layout, options.time_column, options.id_column, options.type_column)
    may_guess = for_events and not any(layout_options) and not options.header_row
    if may_guess and lines.look_like_sequences(content):
        notes.guess("layout: a line for each sequence (`layout`)")
        return lines.split(name, content)
    cells = delimited.read(name, content, options, rules)
    if for_events and not (options.layout or options.time_column):
        return catalogues.named_if_zmap(cells)
    return cells


def read(
    path: Path, options: ReadOptions, for_events: bool = False, rules: Rules = USUAL_RULES
) -> object:
    """`Cells`, or the lists and dicts of a JSON file or a pickle. For events, also `Lines`."""
    name = str(path)
    file = unpacking.read(path)
    content = file.content
    if file.archive in ("xlsx", "ods"):
        return sheets.read(name, file, options)
    if content.startswith(arrow.PARQUET):
        return Cells.of_frame(arrow.parquet(name, content))
    if content.startswith((arrow.FEATHER, arrow.FEATHER_1, arrow.STREAM)):
        return Cells.of_frame(arrow.feather(name, content))
    is_named_pickle = {".pkl", ".pickle"} & set(path.suffixes)
    if file.archive or content.startswith(_PICKLE) or is_named_pickle:
        return pickles.load(name, content)
    if content.startswith(_XLS):
        raise InputError(f"{name} is an xls file or has a password. Save it as xlsx or CSV.")
    if content.startswith(_SQLITE):
        raise InputError(
            f"{name} is a SQLite database. Save the table of events as CSV or Parquet, or pass the "
            "DataFrame that pandas.read_sql gives."
        )
    if _XML.match(content) or ".xes" in path.suffixes:  # XML names its own encoding
        return xes.read(name, content)
    content = encodings.to_utf8(name, content, options.encoding)
    return _from_text(name, content, options, for_events, rules)
