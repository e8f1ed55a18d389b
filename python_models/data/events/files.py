"""Reads a file, a folder of splits or a DataFrame into one `Log` for each part of it."""

import re
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from python_models.data import splits
from python_models.data.events import layouts, log
from python_models.data.events.log import Log
from python_models.data.events.vocabulary import Vocabulary
from python_models.data.formats import reader, source
from python_models.data.options import ReadOptions
from python_models.data.table import IN_MEMORY, Source, Table, as_frame
from python_models.errors import InputError


class Part(NamedTuple):
    split: str  # "" if the data has no splits
    log: Log


class Files(NamedTuple):
    name: str
    parts: list[Part]
    guesses: list[str]


def _split_files(folder: Path) -> list[tuple[str, Path]]:
    """train.json, dev.pkl, or the hub's data/train-00000-of-00002.parquet."""
    found: dict[str, list[Path]] = {}
    for path in sorted([*folder.glob("*"), *folder.glob("data/*")]):
        parts = re.fullmatch(r"([a-z]+)(-\d+-of-\d+[^.]*)?\..+", path.name.lower())
        if parts and parts[1] in layouts.SPLIT_NAMES and path.is_file():
            found.setdefault(layouts.SPLIT_NAMES[parts[1]], []).append(path)
    if not found:
        raise InputError(
            f"{folder} has no file named train, valid (or dev) or test. Name a file instead."
        )
    for name, paths in found.items():
        if len(paths) > 1 and not all("-of-" in path.name for path in paths):
            raise InputError(f"{folder} has several {name} files: {[path.name for path in paths]}")
    return [(name, path) for name in splits.SPLITS for path in found.get(name, [])]


def _logs(
    name: str, content: object, options: ReadOptions, known: Vocabulary | None, guesses: list[str]
) -> dict[str, Log]:
    records = layouts.sequence_records(content)
    if records is None:
        habits = None if known is None else known.habits
        table = Table(name, as_frame(name, content), options, guesses, habits)
        return {"": log.from_table(table, known)}
    for keyword in ("features", "amount", "time_format", "time_unit"):
        if getattr(options, keyword):
            raise InputError(f"{name}: `{keyword}` needs a table with one row per event")
    return {k: layouts.from_records(name, part, content, options) for k, part in records.items()}


def read_files(origin: Source, options: ReadOptions, known: Vocabulary | None = None) -> Files:
    for keyword in ("lookback", "horizon", "target"):
        if getattr(options, keyword):
            raise InputError(
                f"`{keyword}` is for series; add `model='gsm-transformer'` or `model='hawkes-series'`"
            )
    guesses: list[str] = []
    if isinstance(origin, pd.DataFrame):
        logs = _logs(IN_MEMORY, origin, options, known, guesses)
        return Files(IN_MEMORY, [Part(*item) for item in logs.items()], guesses)
    path = source.locate(origin)
    parts = []
    for split, file in _split_files(path) if path.is_dir() else [("", path)]:
        logs = _logs(str(file), reader.read(file, options, guesses), options, known, guesses)
        logs = {split: logs[split]} if split in logs and split else logs
        parts += [Part(split or inner, found) for inner, found in logs.items()]
    return Files(str(origin), parts, guesses)
