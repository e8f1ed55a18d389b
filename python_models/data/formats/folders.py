"""Which files of a folder hold data, which split each is of, and how parts make one table."""

import os
import re
import urllib.parse
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from python_models import notes
from python_models.data import limits
from python_models.data.formats.cells import Cells, column_names
from python_models.errors import InputError

SPLIT_NAMES = {
    "train": "train",
    "valid": "valid",
    "validation": "valid",
    "val": "valid",
    "dev": "valid",
    "test": "test",
}
_NO_DATA = re.compile(
    r"[._~].*|readme.*|licen[cs]e(\.txt)?|(dataset_(infos?|dict)|state)\.json|thumbs\.db|desktop\.ini"
    r"|.*\.(md|crc|py|ipynb|r|sh|pdf|html|png|jpg|ya?ml|toml|lock)",
    re.IGNORECASE,
)
_COMPRESSED = (".gz", ".bz2", ".xz", ".zst", ".zip")
_TIMES = ("time", "times", "timestamps")
_TYPES = ("event", "events", "type", "types", "mark", "marks", "label", "labels", "clusters")
Splits = dict[str, list[Path]]  # by split; the one key is "" if there are no splits


class Pair(NamedTuple):
    times: Path
    types: Path


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", name.lower())


def data_files(folder: Path) -> list[Path]:
    """The data files, at any depth. Links to folders are not followed."""
    found = []
    for parent, folders, names in os.walk(folder):
        folders[:] = [name for name in folders if not _NO_DATA.fullmatch(name)]
        found += [Path(parent, name) for name in names if not _NO_DATA.fullmatch(name)]
        limits.require(folder, "files or more", len(found), limits.MAX_FILES)
    return sorted(path for path in found if path.is_file())


def _near_the_top(folder: Path) -> list[Path]:
    return sorted([*folder.glob("*"), *folder.glob("data/*")])


def _named_as_splits(folder: Path) -> Splits:
    """train.json, dev.pkl, or the hub's data/train-00000-of-00002.parquet. Other files are left."""
    found: Splits = {}
    for path in _near_the_top(folder):
        match = re.fullmatch(r"([a-z]+)(-\d+-of-\d+[^.]*)?\..+", path.name.lower())
        if match and match[1] in SPLIT_NAMES and path.is_file():
            found.setdefault(SPLIT_NAMES[match[1]], []).append(path)
    for name, paths in found.items():
        if len(paths) > 1 and not all("-of-" in path.name for path in paths):
            raise InputError(f"{folder} has several {name} files: {[path.name for path in paths]}")
    if not found:
        return {}
    for path in sorted(folder.glob("*/")):
        if split := SPLIT_NAMES.get(path.name.lower().partition(".")[0]):
            found.setdefault(split, data_files(path))
    return {split: paths for split, paths in found.items() if paths}


def _warn_of_unread(paths: list[Path]) -> None:
    notes.warn(
        f"files: some are named as splits, so {len(paths):,} others are not read, such as "
        f"{paths[0].name!r}. If all are one table, rename those"
    )


def _split_in_path(steps: tuple[str, ...]) -> tuple[str, str] | None:
    """The first split that the steps of a path name, and the folder that holds that step."""
    for depth, step in enumerate(steps):
        for word in _words(step):
            if word in SPLIT_NAMES:
                return SPLIT_NAMES[word], "/".join(steps[:depth])
    return None


def _by_split(name: str, root: Path, paths: list[Path]) -> Splits:
    """By a word such as train in a file's name, or in that of a folder below `root`."""
    found: Splits = {}
    parents = set()
    for path in paths:
        split = ""
        if named := _split_in_path(path.relative_to(root).parts):
            split, parent = named
            parents.add(parent)
        found.setdefault(split, []).append(path)
    if len(parents) > 1:
        raise InputError(f"{name} has splits in several folders, {sorted(parents)[:20]}. Name one.")
    if len(found.keys() - {""}) < 2:
        return {"": paths}
    if others := found.pop("", []):
        _warn_of_unread(others)
    return found


def splits(name: str, located: list[Path]) -> Splits:
    """The files of each split, from what `source.locate` gave."""
    if len(located) == 1 and not located[0].is_dir():
        return {"": located}
    if len(located) == 1 and (found := _named_as_splits(located[0])):
        taken = [path for paths in found.values() for path in paths]
        alike = (path for path in _near_the_top(located[0]) if path.suffix == taken[0].suffix)
        unread = [path for path in alike if path not in taken and not _NO_DATA.fullmatch(path.name)]
        if unread:
            _warn_of_unread(sorted(unread))
        return found
    paths = []
    for path in located:
        if path.is_dir():
            paths += data_files(path)
        elif not _NO_DATA.fullmatch(path.name):
            paths.append(path)
    limits.require(name, "files", len(paths), limits.MAX_FILES)
    if not paths:
        raise InputError(f"{name} has no file of data")
    root = Path(os.path.commonpath(located))
    distinct = list(dict.fromkeys(paths))
    return _by_split(name, root, distinct)


def would_hold(source: Path, file: Path) -> bool:
    """Whether a new file would be read with a folder or a pattern."""
    if source.is_dir():
        return source in file.parents and not _named_as_splits(source)
    return not source.exists() and file.match(str(source))


def _without_role(path: Path, role: tuple[str, ...]) -> list[str] | None:
    words = _words(path.name)
    others = [word for word in words if word not in role]
    return others if len(others) < len(words) else None


def pair_among(times: Path, paths: list[Path]) -> Pair | None:
    """With the file that is named like `times`, but for a word such as event in place of time."""
    rest = _without_role(times, _TIMES)
    if rest is None:
        return None
    types = [path for path in paths if _without_role(path, _TYPES) == rest]
    return Pair(times, types[0]) if len(types) == 1 else None


def check_alike(name: str, paths: list[Path]) -> None:
    def kind(path: Path) -> str:
        suffixes = [x.lower() for x in path.suffixes if x.lower() not in _COMPRESSED]
        suffixes = [x for x in suffixes if x.strip(".-0123456789")]  # a rotated log ends in .1
        return suffixes[-1].rstrip("0123456789-") if suffixes else ""

    if odd := next((path for path in paths if kind(path) != kind(paths[0])), None):
        raise InputError(
            f"{name} has files of several kinds, such as {paths[0].name!r} and {odd.name!r}. Name "
            f"one, or a pattern in quotes, such as '*{paths[0].suffix}'."
        )
    limits.require(name, "bytes", sum(path.stat().st_size for path in paths), limits.MAX_BYTES)


def _with_partitions(cells: Cells, folders: tuple[str, ...]) -> Cells:
    """Spark and Hive keep some columns in the names of folders, as country=DE."""
    frame = cells.frame.set_axis(column_names(cells.frame.columns), axis=1)
    is_filled = True if cells.typed else ((frame != "") & frame.notna()).any(axis=1)
    for folder in folders:
        key, equals, value = folder.partition("=")
        if equals and key not in frame:
            value = urllib.parse.unquote(value).replace("__HIVE_DEFAULT_PARTITION__", "")
            frame[key] = value if cells.typed else np.where(is_filled, value, "")
    return replace(cells, frame=frame)


def _check_columns(parts: dict[Path, Cells]) -> None:
    """A file may lack columns that came later, but not have others."""
    widest = max(parts, key=lambda path: parts[path].frame.shape[1])
    columns = list(parts[widest].frame.columns)
    for path, cells in parts.items():
        if others := [column for column in cells.frame.columns if column not in columns]:
            raise InputError(
                f"{path} has the columns {others[:20]}, and {widest.name} has {columns[:20]}. To "
                "read some files alone, name a pattern in quotes."
            )
    if narrow := [path for path, cells in parts.items() if cells.frame.shape[1] < len(columns)]:
        notes.guess(
            f"files: {len(narrow):,} lack some of the columns, such as {narrow[0].name!r}. Those "
            "cells count as empty"
        )


def joined(name: str, parts: dict[Path, Cells]) -> Cells:
    """The tables of several files as one."""
    root = Path(os.path.commonpath([path.parent for path in parts]))
    while "=" in root.name:  # a partition that all files share
        root = root.parent
    parts = {
        path: _with_partitions(cells, path.parent.relative_to(root).parts)
        for path, cells in parts.items()
    }
    sizes = [len(cells.frame) for cells in parts.values()]
    limits.require(name, "rows", sum(sizes), limits.MAX_EVENTS)
    first = next(iter(parts.values()))
    if first.delimiter is not None or first.typed:  # JSON leaves out the keys that a record lacks
        _check_columns(parts)
    notes.guess(f"files: {len(parts):,} are read as one table")
    file_of_row = np.repeat(np.arange(len(parts)), sizes)
    return replace(
        first,
        frame=pd.concat([cells.frame for cells in parts.values()], ignore_index=True),
        rows=np.concatenate([cells.rows for cells in parts.values()]),
        files=pd.Categorical.from_codes(file_of_row, pd.Index(map(str, parts))),
    )
