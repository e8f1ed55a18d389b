"""The layouts of research code, with one record per sequence: EasyTPP, NHP and Shchur's."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from numpy.typing import DTypeLike

from python_models import notes
from python_models.data import limits
from python_models.data.events.log import Log
from python_models.data.events.vocabulary import UNTYPED
from python_models.data.formats import nested
from python_models.data.formats.cells import Cells
from python_models.data.formats.folders import SPLIT_NAMES
from python_models.data.formats.lines import Lines
from python_models.data.formats.nested import Record
from python_models.data.options import ReadOptions
from python_models.data.reading import SHOWN_ROWS, Reading, Row
from python_models.data.sequences import Array
from python_models.data.tables.conventions import Conventions
from python_models.data.tables.time_names import hints_at_time, is_time_name
from python_models.data.time_style import TimeStyle
from python_models.errors import InputError

TIMES = (
    "time_since_start",
    "arrival_times",
    "times",
    "timestamps",
    "time",
    "time_since_last_event",
)
_TYPES = ("type_event", "marks", "types", "labels", "type")
_IDS = ("seq_idx", "id", "sequence_id", "seq_id")
_LISTS = (list, tuple, np.ndarray, torch.Tensor)


class _Sequence(NamedTuple):
    """What one record holds."""

    times: Array
    types: Array | None
    id: str
    end: float  # of observation; NaN if the file gives none


def _events_key(record: dict[str, object], options: ReadOptions) -> str | None:
    """The key of a record's list of events, if it has one. An order's items are not events."""
    if options.time_column in record:
        return None
    has_time = any(map(hints_at_time, map(str, record)))
    is_time = is_time_name if has_time else hints_at_time
    for key, value in record.items():
        if nested.holds_records(value) and any(is_time(str(x)) for x in value[0]):
            return key
    return None


def _is_sequence(record: object, options: ReadOptions) -> bool:
    """Whether it is a whole sequence, and not a table's row, which may hold lists such as tags."""
    if not isinstance(record, dict):
        return isinstance(record, _LISTS)
    lists = {key for key, value in record.items() if isinstance(value, _LISTS)}
    if lists & {*TIMES, options.time_column}:
        return True
    if options.time_column in record or any(nested.holds_records(record[key]) for key in lists):
        return False
    inner = (key for value in record.values() if isinstance(value, dict) for key in value)
    others = [*(record.keys() - lists), *inner]
    return bool(lists) and not any(hints_at_time(str(key)) for key in others)


def _warn_of_unread_lists(
    content: Record, taken: Mapping[str, list[object]], options: ReadOptions
) -> None:
    for key, records in content.items():
        is_taken = any(records is other for other in taken.values())
        if is_taken or not (isinstance(records, list) and records):
            continue
        if _is_sequence(records[0], options):
            notes.warn(
                f"the {len(records):,} sequences under {key!r} are not read. If they should be, "
                "put them under train, valid or test"
            )


def sequence_records(content: object, options: ReadOptions) -> Mapping[str, list[object]] | None:
    """The records of each split, or of "" if there are no splits. None for an ordinary table."""
    if isinstance(content, Cells):
        frame = content.frame
        if not len(frame) or not frame.columns.is_unique:
            return None
        first = {key: cells.iloc[0] for key, cells in frame.items()}
        return {"": frame.to_dict("records")} if _is_sequence(first, options) else None
    if isinstance(content, list):
        return {"": content} if not content or _is_sequence(content[0], options) else None
    if not isinstance(content, dict):
        return None
    split_of_key = {**SPLIT_NAMES, "sequences": ""}
    found = {
        split_of_key[key]: records
        for key, records in content.items()
        if key in split_of_key and isinstance(records, list) and records
    }
    if not found and "time_since_start" in content:
        return {"": [content]}
    if found:
        _warn_of_unread_lists(content, found, options)
    return found or None


def with_a_row_per_event(name: str, cells: Cells, options: ReadOptions) -> Cells:
    """A table's rows may each hold a list of events, as a user's or a session's does."""
    frame = cells.frame
    if not frame.columns.is_unique or all(dtype != np.dtype(object) for dtype in frame.dtypes):
        return cells
    keys = (_events_key(record, options) for record in frame.head(100).to_dict("records"))
    if (key := next(filter(None, keys), None)) is None:
        return cells
    notes.guess(f"events: the records in each row's list {key!r} (`time_column`)")
    return with_a_row_per_event(name, nested.exploded(name, cells, key), options)


def records_of_lines(times: Lines, types: Lines | None = None) -> list[object]:
    if types is None:
        return [{"times": times.times(line)} for line in times.lines]
    if all(len(line.words) == 1 for line in (*times.lines, *types.lines)):
        times = times.as_one_line()
        types = types.as_one_line()
    if len(times.lines) != len(types.lines):
        raise InputError(
            f"{times.name} has {len(times.lines):,} lines, but {types.name} has {len(types.lines):,}"
        )
    records: list[object] = []
    for line, type_line in zip(times.lines, types.lines, strict=True):
        if len(line.words) != len(type_line.words):
            raise InputError(
                f"{times.name}, row {line.number}: {len(line.words):,} times, but row "
                f"{type_line.number} of {types.name} has {len(type_line.words):,} types"
            )
        records.append({"times": times.times(line), "types": type_line.words})
    return records


def _find_key(record: Record, given: str | None, names: tuple[str, ...], where: str) -> str | None:
    """The key that the user gave, or else the first of the usual `names` that the record has."""
    if given is None:
        return next((name for name in names if record.get(name) is not None), None)
    if given not in record and given.lower() != "none":
        raise InputError(f"{where} has no key {given!r}. It has {list(record)}.")
    return given if given in record else None


def _vector(values: object, where: str, dtype: DTypeLike | None = None) -> Array:
    try:
        if isinstance(values, list | tuple) and any(isinstance(x, _LISTS) for x in values[:1]):
            raise ValueError("it is nested")
        array = np.asarray(
            values.detach().numpy() if isinstance(values, torch.Tensor) else values, dtype
        )
    except (ValueError, TypeError, OverflowError) as error:
        raise InputError(f"{where} is not a list of plain values: {error}") from None
    if array.ndim != 1:
        raise InputError(f"{where} is not a list of plain values")
    return array


def _times_and_types(
    record: Record, where: str, options: ReadOptions
) -> tuple[Array, Array | None]:
    time_key = _find_key(record, options.time_column, TIMES, where)
    if time_key is None:
        raise InputError(f"{where} has none of the keys {list(TIMES)}. Pass `time_column`.")
    times = _vector(record[time_key], f"{where}, {time_key}", np.float64)
    if time_key == "time_since_last_event":
        times = times.cumsum()
    bad = ~(np.abs(times) < limits.MAX_TIME)
    bad[1:] |= times[1:] < times[:-1]
    if bad.any():
        at = bad.argmax()
        raise InputError(
            f"{where}, {time_key}[{at}]: {times[at]} is not finite, or is before the last"
        )
    type_key = _find_key(record, options.type_column, _TYPES, where)
    types = None if type_key is None else _vector(record[type_key], f"{where}, {type_key}")
    if types is not None and len(types) != len(times):
        raise InputError(f"{where}: {len(times)} times, but {len(types)} in {type_key}")
    if record.get("seq_len", len(times)) not in (len(times), str(len(times))):
        raise InputError(f"{where}: {len(times)} times, but seq_len is {record['seq_len']!r}")
    return times, types


def _as_dict(record: object, where: str) -> Record:
    if isinstance(record, dict):
        return record
    if not isinstance(record, _LISTS):
        raise InputError(f"{where} is not a sequence")
    if len(record) and all(isinstance(event, dict) for event in record):
        return {name: [event.get(name) for event in record] for name in record[0]}
    return {"times": record}


def _declared_names(name: str, names: list[str], declared: float) -> list[str]:
    """All the types that a file declares, if its own are numbers from 0 or from 1."""
    count = int(declared)
    limits.require(name, "types", count, limits.MAX_TYPES)
    for first in (0, 1):
        numbers = [str(number) for number in range(first, first + count)]
        if set(names) <= set(numbers):
            return numbers
    if len(names) > declared or all(x.lstrip("-").isdecimal() for x in names):
        odd = next(x for x in names if not (x.isdecimal() and int(x) < declared))
        raise InputError(f"{name}: type {odd} is outside the {declared} types that it declares")
    return names


def _numbers_first(label: str) -> tuple[int, int, str]:
    return (0, len(label), label) if label.isdecimal() else (1, 0, label)


def _type_codes(name: str, sequences: list[_Sequence], declared: object) -> tuple[Array, list[str]]:
    """Each event's place among the sorted names of the types, and those names."""
    lengths = [len(sequence.times) for sequence in sequences]
    typed = [x.types for x in sequences if x.types is not None and len(x.types)]
    if not typed:
        return np.zeros(sum(lengths), np.int32), [UNTYPED] if any(lengths) else []
    if len(typed) < np.count_nonzero(lengths):
        raise InputError(f"{name}: some sequences have types and others have none")
    codes, found = pd.factorize(np.concatenate([np.zeros(0, int), *typed]))
    if (missing := codes < 0).any():
        row = np.searchsorted(np.cumsum(lengths), missing.argmax(), "right")
        raise InputError(f"{name}, sequence {row + 1}: a type is missing")
    labels = [str(label).removesuffix(".0") for label in found.tolist()]
    names = sorted(set(labels), key=_numbers_first)
    if isinstance(declared, int | float) and 0 < declared < np.inf:
        names = _declared_names(name, names, declared)
    limits.require(name, "types", len(names), limits.MAX_TYPES)
    return pd.Index(names).get_indexer(pd.Index(labels))[codes], names


def first_events(log: Log) -> list[Row]:
    stops = log.lengths.cumsum()
    return [
        {
            "id": log.ids[np.searchsorted(stops, place, side="right")],
            "time": log.time_style.show(time),
            "type": log.type_names[log.types[place]],
        }
        for place, time in enumerate(log.times[:SHOWN_ROWS])
    ]


def _end_of(record: Record, file_end: object, times: Array, where: str) -> float:
    given = record.get("t_end", record.get("t_max", file_end))
    if given is None:
        return np.nan
    if isinstance(given, torch.Tensor):
        given = float(given)
    [end] = _vector([given], f"{where}, its end", float)
    if np.isinf(end) or (times > end).any():
        raise InputError(f"{where} has events after its end, {end}")
    return end


def from_records(name: str, records: list[object], content: object, options: ReadOptions) -> Log:
    """`content` is the whole file, which may declare the number of types and the end of time."""
    header = content if isinstance(content, dict) else {}
    declared = header.get("dim_process", header.get("num_marks"))
    sequences = []
    total = 0
    for number, entry in enumerate(records):
        where = f"{name}, sequence {number + 1}"
        record = _as_dict(entry, where)
        times, types = _times_and_types(record, where, options)
        total += len(times)
        limits.require(name, "events or more", total, limits.MAX_EVENTS)
        id_key = _find_key(record, options.id_column, _IDS, where)
        label = str(record[id_key] if id_key else number).removesuffix(".0")
        end = _end_of(record, header.get("t_max"), times, where)
        sequences.append(_Sequence(times, types, label, end))
        declared = record.get("dim_process", declared)

    codes, type_names = _type_codes(name, sequences, declared)
    ends = np.array([sequence.end for sequence in sequences])
    log = Log(
        name=name,
        times=np.concatenate([np.zeros(0), *(sequence.times for sequence in sequences)]),
        types=codes,
        lengths=np.array([len(sequence.times) for sequence in sequences], np.int64),
        ids=[sequence.id for sequence in sequences],
        type_names=type_names,
        time_style=TimeStyle(unit=options.time_unit),
        ends=None if np.isnan(ends).all() else ends,
        conventions=Conventions(dated=False),
    )
    return replace(log, reading=Reading(first_events(log)))
