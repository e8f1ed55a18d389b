"""From a source to what it holds: a file, the files of a folder or a pattern, or a frame."""

from pathlib import Path

import pandas as pd

from python_models.data.formats import arrow, folders, nested, reader, source
from python_models.data.formats.cells import Cells, NoRows
from python_models.data.formats.source import ArrowFrame, Source
from python_models.data.options import IN_MEMORY, ReadOptions
from python_models.data.rules import USUAL_RULES, Rules
from python_models.errors import InputError


def as_pandas(frame: pd.DataFrame | ArrowFrame) -> pd.DataFrame:
    return frame if isinstance(frame, pd.DataFrame) else arrow.in_memory(IN_MEMORY, frame)


def contents(
    name: str,
    paths: list[Path],
    options: ReadOptions,
    for_events: bool = False,
    rules: Rules = USUAL_RULES,
) -> dict[Path, object]:
    """What `reader.read` gives for each file. Of several, those without rows are left out."""
    if len(paths) == 1:
        return {paths[0]: reader.read(paths[0], options, for_events, rules)}
    folders.check_alike(name, paths)
    found = {}
    for path in paths:
        try:
            content = reader.read(path, options, for_events, rules)
        except NoRows:
            continue
        if _has_rows(content):
            found[path] = content
    if not found:
        raise NoRows(f"{name} has no rows of data")
    return found


def _has_rows(content: object) -> bool:
    if isinstance(content, Cells):
        return not content.frame.empty
    return not isinstance(content, list) or bool(content)


def as_one_table(name: str, parts: dict[Path, Cells]) -> tuple[str, Cells]:
    """The table, and what messages call it."""
    if len(parts) > 1:
        return name, folders.joined(name, parts)
    [(path, cells)] = parts.items()
    return str(path), cells


def open_table(
    origin: Source, options: ReadOptions, rules: Rules = USUAL_RULES
) -> tuple[str, Cells]:
    """A source that is one table, as a series is."""
    if not isinstance(origin, str | Path):
        return IN_MEMORY, nested.flattened(IN_MEMORY, Cells.of_frame(as_pandas(origin)))
    name = str(origin)
    if options.layout == "lines":
        raise InputError("`layout='lines'` is for events; a series is a table")
    by_split = folders.splits(name, source.locate(origin))
    if len(by_split) > 1:
        raise InputError(f"{name} is a folder of splits, but one table is needed")
    [paths] = by_split.values()
    parts = {
        path: nested.as_cells(str(path), content, options.sheet)
        for path, content in contents(name, paths, options, rules=rules).items()
    }
    return as_one_table(name, parts)
