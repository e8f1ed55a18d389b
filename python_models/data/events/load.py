"""Reads a file, a folder of splits or a DataFrame into an `EventData`."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from python_models.data import limits, splits
from python_models.data.covariates import read_covariates
from python_models.data.events import layouts, log, timing
from python_models.data.events.dataset import EventData
from python_models.data.events.log import Log
from python_models.data.events.observation import Observation
from python_models.data.formats import reader, source
from python_models.data.options import ReadOptions
from python_models.data.sequences import Sequences
from python_models.data.table import Source, Table, as_frame
from python_models.errors import InputError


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
    name: str, content: Any, options: ReadOptions, roles: Any, guesses: list[str]
) -> dict[str, Log]:
    records = layouts.sequence_records(content)
    if records is None:
        return {"": log.from_table(Table(name, as_frame(name, content), options, guesses), roles)}
    for flag in ("features", "time_format", "time_unit"):
        if getattr(options, flag):
            raise InputError(
                f"{name}: --{flag.replace('_', '-')} needs a table with one row per event"
            )
    return {k: layouts.from_records(name, part, content, options) for k, part in records.items()}


def _read_all(
    origin: Source, options: ReadOptions, roles: Any, guesses: list[str]
) -> list[tuple[str, Log]]:
    if isinstance(origin, pd.DataFrame):
        return list(_logs("the DataFrame", origin, options, roles, guesses).items())
    path = source.locate(origin)
    found = []
    for split, file in _split_files(path) if path.is_dir() else [("", path)]:
        logs = _logs(str(file), reader.read(file, options, guesses), options, roles, guesses)
        logs = {split: logs[split]} if split in logs and split else logs
        found += [(split or inner, part) for inner, part in logs.items()]
    return found


def _join(logs: list[Log], names: list[str]) -> Sequences:
    index = pd.Index(names)
    types = [
        index.get_indexer(pd.Index(part.type_names, dtype="str"))[part.types] % (len(names) + 1)
        for part in logs
    ]
    ends = [np.full(len(part.lengths), np.nan) if part.ends is None else part.ends for part in logs]
    features = [part.features for part in logs if part.features is not None]
    return Sequences.from_lengths(
        np.concatenate([part.times for part in logs]),
        np.concatenate(types),
        np.concatenate([part.lengths for part in logs]),
        ends=np.concatenate(ends) if any(part.ends is not None for part in logs) else None,
        features=np.concatenate(features) if features else None,
    )


def load_events(
    origin: Source,
    options: ReadOptions,
    vocabulary: dict[str, Any] | None = None,
    fitted: timing.Fitted | None = None,
) -> EventData:
    """With a run's `vocabulary`, types get that run's numbers. Times are as the file has them."""
    for flag in ("lookback", "horizon", "target"):
        if getattr(options, flag):
            raise InputError(
                f"--{flag} is for series; add --model gsm-transformer or hawkes-series"
            )
    name = "the DataFrame" if isinstance(origin, pd.DataFrame) else str(origin)
    guesses: list[str] = []
    format_1 = fitted is not None and fitted.format_1
    if format_1 and options.ties is None:
        options = options.model_copy(update={"ties": "type"})
    parts = _read_all(origin, options, (vocabulary or {}).get("roles"), guesses)
    parts = [(split, part) for split, part in parts if len(part.lengths)]
    logs = [part for _, part in parts]
    if not any(len(part.times) for part in logs):
        raise InputError(f"{name} has no events")
    clock = logs[0].clock
    if any(part.clock.unit != clock.unit for part in logs):
        raise InputError(f"{name}: some files have dates and others plain numbers")
    if clock.unit is None and (options.calendar == "on" or options.timezone):
        flag = "--timezone" if options.timezone else "--calendar on"
        raise InputError(f"{name}: {flag} needs dates, but its times are plain numbers")
    if format_1:
        clock = clock.model_copy(update={"zone": None})
    found = list(dict.fromkeys(label for part in logs for label in part.type_names))
    limits.require(name, "types", len(found), limits.MAX_TYPES)
    names = found if vocabulary is None else vocabulary["types"]
    whole = _join(logs, names)
    if unknown := sorted(set(found) - set(names)):
        if (whole.types == len(names)).all():
            raise InputError(f"{name} has none of the run's types {names[:10]}. See --type-column.")
        guesses.append(f"types: the run does not know {unknown[:10]}; only their times are used")
    tick = timing.tick_of(whole, logs[0], options, fitted, guesses)
    wall = tick.wall if tick is not None and tick.dates_only else clock.wall(options.timezone)
    owner = np.repeat([split for split, _ in parts], [len(part.lengths) for part in logs])
    rule, ends = timing.ends_of(
        whole, owner, Observation(clock, tick, wall, options), fitted, guesses
    )
    whole = replace(whole, ends=ends, tick=tick)
    ids = [label for part in logs for label in part.ids]
    if options.covariates is not None:
        wanted = (vocabulary or {}).get("covariates")
        whole = replace(
            whole, covariates=read_covariates(options, whole, ids, clock, wanted, guesses)
        )
    given = {split: whole[np.flatnonzero(owner == split)] for split, _ in parts}
    cut = splits.complete(given, options, guesses, together=not format_1)
    data = EventData(whole, cut, ids, names, clock, logs[0].columns, end_time=rule, wall=wall)
    notes = [] if format_1 else timing.notes_on(data, options)
    return replace(data, guesses=list(dict.fromkeys(guesses + notes)))
