"""Reads the table that `observed` names."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from python_models import notes
from python_models.data.arrays import differ
from python_models.data.events import side_table
from python_models.data.events.features import Column, read_feature
from python_models.data.events.intervals import Intervals
from python_models.data.events.log import Log
from python_models.data.events.observation import LAST_EVENT, LOG
from python_models.data.events.vocabulary import Vocabulary, known_feature
from python_models.data.events.watch_columns import is_name
from python_models.data.options import ReadOptions
from python_models.data.sequences import Array
from python_models.data.tables import label_guess, roles
from python_models.data.tables.citations import Citations
from python_models.data.tables.names import key, listed, words
from python_models.data.tables.pieces import Piece, piece_of
from python_models.data.tables.table import Table
from python_models.data.tables.times import read_optional_times
from python_models.errors import InputError

START_WORDS = listed("start tstart begin from entry open opens")
END_WORDS = listed("end stop tstop to until exit close closes")


def _table(options: ReadOptions) -> Table:
    shared = ReadOptions(**options.model_dump(include={*side_table.SHARED_OPTIONS, "timezone"}))
    own_options = shared.model_copy(update={"time_format": options.time_pattern})
    return side_table.named_by("observed", options, own_options)


def _column_of(table: Table, wanted: Collection[str], role: str) -> str | None:
    """The column that is named for its role, or else the one that has a word for it."""
    exact = [column for column in table.columns if key(column) == role]
    found = exact or [column for column in table.columns if set(words(column)) & set(wanted)]
    if len(found) > 1:
        raise InputError(f"{table.name}: any of {found} could be the {role}. Name one {role!r}.")
    return found[0] if found else None


def _asked_column(table: Table, log: Log, role: str, text: str | None) -> str | None:
    """The column that `start_time` or `end_time` names, if the events' table does not have it."""
    if text is None or role in log.columns or text in (LOG, LAST_EVENT):
        return None
    is_here = any(key(column) == key(text) for column in table.columns) and not text.isdecimal()
    return (
        table.find(text, f"`{role}_time`, which the events lack too")
        if is_here or is_name(text)
        else None
    )


def _warn_of_unread_times(table: Table, log: Log, free: list[str], keywords: list[str]) -> None:
    """`keywords` would give the start or the end that nothing states."""
    is_dated = log.time_style.is_dated
    likely = [
        x for x in free if (piece_of(table, x) is Piece.DATE if is_dated else table.is_numeric(x))
    ]
    if likely and keywords:
        notes.warn(
            f"{table.name} has no column named {' or '.join(x.removesuffix('_time') for x in keywords)}. "
            f"If one of {likely[:8]} says when watching began or ended, name it with "
            f"{' and '.join(f'`{x}`' for x in keywords)}"
        )


def _refuse_unused_ids(table: Table, log: Log) -> None:
    """A log in which no id repeats is read as one sequence."""
    listed_columns = {key(column) for column in table.columns}
    for column in log.reading.unused_columns:
        if key(column) in listed_columns and label_guess.id_score(column):
            raise InputError(
                f"{table.name} has the column {column!r}, but {log.name} is read as one sequence. "
                f"If that column names the sequences, pass `id_column={column!r}`."
            )


def _id_column(table: Table, log: Log, taken: list[str]) -> str | None:
    """The log's id column, or else one whose name tells of ids."""
    name = log.columns.get("id")
    if name is None and log.is_table:
        _refuse_unused_ids(table, log)
    same = [column for column in table.columns if name and key(column) == key(name)]
    if same or (log.is_table and name is None):
        return same[0] if same else None
    return roles.id_by_name(table, taken)


def _times(table: Table, column: str | None, log: Log) -> Array:
    if column is None:
        return np.full(len(table), np.nan)
    return read_optional_times(log.time_style, table, column)


def _feature(
    table: Table, name: str, owners: Array, place: int, known: Vocabulary | None
) -> Column:
    column = table.find(name, "`features`, which the events lack too")
    feature = read_feature(table, column, known_feature(known, place, column))
    first = np.unique(owners, return_index=True)[1]
    if (changes := differ(feature.values, feature.values[first][owners])).any():
        table.refuse(column, changes, "differs from an earlier row of its sequence (`features`)")
    return feature


class ObservedTable(NamedTuple):
    intervals: Intervals
    asked_columns: dict[str, str]  # by role: those that `start_time` and `end_time` name in it


def read_observed(options: ReadOptions, log: Log, known: Vocabulary | None) -> ObservedTable:
    """With times as `log` measures them, and with the features that it lacks."""
    table = _table(options)
    asked_start = _asked_column(table, log, "start", options.start_time)
    asked_end = _asked_column(table, log, "end", options.end_time)
    start = asked_start or _column_of(table, START_WORDS, "start")
    end = asked_end or _column_of(table, END_WORDS, "end")
    id_column = _id_column(table, log, [column for column in (start, end) if column])
    if id_column is None and None in (start, end):
        raise InputError(
            f"{table.name} needs the columns 'start' and 'end', or the data's id column. "
            f"It has {table.columns[:40]}. Name others with `start_time` and `end_time`."
        )
    taken = {key(name) for name in (start, end, id_column, *(options.features or ())) if name}
    stated = {"start_time": start or options.start_time, "end_time": end or options.end_time}
    _warn_of_unread_times(
        table,
        log,
        free=[column for column in table.columns if key(column) not in taken],
        keywords=[keyword for keyword, value in stated.items() if value is None],
    )
    starts = _times(table, start, log)
    if start is not None and np.isnan(starts).any():
        table.refuse(start, np.isnan(starts), "is empty, so it is not known when watching began")
    ids = None
    owners = np.zeros(len(table), np.int64)
    if id_column is not None:
        owners, ids = table.labels(id_column)
    intervals = Intervals(
        ids=ids,
        owners=owners,
        starts=starts,
        ends=_times(table, end, log),
        cited=Citations.of(table, start or end or table.columns[0]),
        features={
            place: _feature(table, log.features[place].name, owners, place, known)
            for place in log.absent_features
        },
        id_values=table.typed_labels(id_column, owners),
    )
    asked = {"start": asked_start, "end": asked_end}
    columns = {role: column for role, column in asked.items() if column is not None}
    return ObservedTable(intervals.in_order(log.time_style), columns)
