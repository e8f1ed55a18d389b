"""Reads the table that `observed` names."""

from collections.abc import Collection

import numpy as np

from python_models.data.events.features import Column, read_feature
from python_models.data.events.intervals import Intervals
from python_models.data.events.log import Log
from python_models.data.events.vocabulary import Vocabulary
from python_models.data.formats.cells import Cells
from python_models.data.formats.opening import open_table
from python_models.data.options import IN_MEMORY, HeldTable, ReadOptions
from python_models.data.sequences import Array
from python_models.data.tables import label_guess, roles
from python_models.data.tables.citations import Citations
from python_models.data.tables.names import key, listed, words
from python_models.data.tables.table import Table
from python_models.data.tables.times import read_optional_times
from python_models.errors import InputError

START_WORDS = listed("start tstart begin from entry open opens")
END_WORDS = listed("end stop tstop to until exit close closes")
# How the files were saved carries over from the events; which columns they have does not.
_SHARED_OPTIONS = {"time_unit", "date_order", "encoding", "decimal", "missing", "timezone"}


def _table(options: ReadOptions) -> Table:
    source = options.observed
    if source == IN_MEMORY:
        raise InputError("the run was fitted with a DataFrame as `observed`. Pass it again.")
    shared = ReadOptions(**options.model_dump(include=_SHARED_OPTIONS))
    shared = shared.model_copy(update={"time_format": options.time_pattern})
    if isinstance(source, HeldTable):
        return Table("`observed`", Cells.of_frame(source.frame), shared)
    return Table(*open_table(str(source), shared), shared)


def _column_of(table: Table, wanted: Collection[str], role: str) -> str | None:
    """The column that is named for its role, or else the one that has a word for it."""
    exact = [column for column in table.columns if key(column) == role]
    found = exact or [column for column in table.columns if set(words(column)) & set(wanted)]
    if len(found) > 1:
        raise InputError(f"{table.name}: any of {found} could be the {role}. Name one {role!r}.")
    return found[0] if found else None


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
    feature = read_feature(table, column, None if known is None else known.feature(place, column))
    first = np.unique(owners, return_index=True)[1]
    values = np.nan_to_num(feature.values, nan=np.inf)
    if (changes := values != values[first][owners]).any():
        table.refuse(column, changes, "differs from an earlier row of its sequence (`features`)")
    return feature


def read_observed(options: ReadOptions, log: Log, known: Vocabulary | None) -> Intervals:
    """With times as `log` measures them, and with the features that it lacks."""
    table = _table(options)
    start = _column_of(table, START_WORDS, "start")
    end = _column_of(table, END_WORDS, "end")
    id_column = _id_column(table, log, [column for column in (start, end) if column])
    if id_column is None and None in (start, end):
        raise InputError(
            f"{table.name} needs the columns 'start' and 'end', or the data's id column. "
            f"It has {table.columns[:40]}."
        )
    starts = _times(table, start, log)
    if start is not None and np.isnan(starts).any():
        table.refuse(start, np.isnan(starts), "is empty, so it is not known when watching began")
    ids = None
    owners = np.zeros(len(table), np.int64)
    if id_column is not None:
        owners, ids = table.labels(id_column)
    return Intervals(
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
    ).in_order(log.time_style)
