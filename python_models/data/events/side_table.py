"""Reads a table beside the log, such as one of covariates, with its times on the log's clock."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from python_models import notes
from python_models.clock.zones import WallClock
from python_models.data.arrays import ranges
from python_models.data.events.watch_columns import start_and_stop
from python_models.data.formats.cells import Cells
from python_models.data.options import IN_MEMORY, HeldTable, ReadOptions
from python_models.data.rules import USUAL_RULES, Rules
from python_models.data.sequences import Array
from python_models.data.tables import roles
from python_models.data.tables.conventions import Conventions
from python_models.data.tables.table import Table
from python_models.data.tables.times import read_times
from python_models.data.time_style import UNITS, TimeStyle
from python_models.errors import InputError
from python_models.notes import Notes

MOST_DAYS = 2**24  # that the intervals of a table may hold
# How the files were saved carries over from the events; which columns they have does not.
SHARED_OPTIONS = {"time_unit", "date_order", "encoding", "decimal", "missing"}


@contextlib.contextmanager
def notes_of(keyword: str) -> Iterator[None]:
    """Tells the notes of a reading as those of the table that `keyword` names."""
    with Notes.collected() as found:
        yield
    hint = " (`covariate_time`)" if keyword == "covariates" else ""
    for note in found:
        tell = notes.warn if note.is_warning else notes.guess
        text = note.text.replace(" (`time_column`)", hint)
        tell(f"{keyword}: " + text.replace("`time_column`", "`covariate_time`"))


def named_by(
    keyword: str,
    options: ReadOptions,
    own_options: ReadOptions,
    conventions: Conventions | None = None,
    rules: Rules = USUAL_RULES,
) -> Table:
    """The file or DataFrame that one of the log's `options` names, read with its `own_options`."""
    source = getattr(options, keyword)
    if source == IN_MEMORY:
        raise InputError(f"the run was fitted with a DataFrame as `{keyword}`. Pass it again.")
    if isinstance(source, HeldTable):
        return Table(f"`{keyword}`", Cells.of_frame(source.frame), own_options, conventions, rules)
    return Table.read(str(source), own_options, conventions, rules)


def read(
    options: ReadOptions, keyword: str, time_style: TimeStyle, rules: Rules = USUAL_RULES
) -> Table:
    """The table of `covariates` or of `holidays`."""
    time_column = options.covariate_time if keyword == "covariates" else None
    own_options = ReadOptions(**options.model_dump(include=SHARED_OPTIONS), time_column=time_column)
    own_rules = replace(
        rules,
        time_by_fixed_names=rules.covariate_time_by_fixed_names,
        time_origin=time_style.origin,
    )
    conventions = Conventions(dated=time_style.is_dated)
    return named_by(keyword, options, own_options, conventions, own_rules)


def times_of(
    table: Table, columns: list[str], time_style: TimeStyle, wall: WallClock | None
) -> Array:
    """As the events' times are measured.

    Dates without a UTC offset are those on `wall`, or with None at the events' latest offset.
    """
    times, table_style = read_times(table, columns)
    if table_style.is_dated != time_style.is_dated:
        raise InputError(f"{table.name}: it and the events need both dates or both plain numbers")
    if wall is not None and time_style.is_local and table_style.offset_minutes is not None:
        notes.guess("the log's dates have no UTC offset, so these are taken as they are written")
        return (table_style.wall() or wall).shown(times)
    if table_style.format != "date" or table_style.offset_minutes is not None:
        return times
    if wall is not None:
        return wall.instant(times)
    if time_style.offset_minutes:
        notes.guess(f"dates are taken at the events' UTC offset, {time_style.offset_minutes} min")
        return times - time_style.offset_minutes * 60 / UNITS[str(time_style.unit)]
    return times


class Dates(NamedTuple):
    """The times that a table lists."""

    columns: list[str]
    rows: Array  # the row of each
    times: Array
    are_intervals: bool = False


def dates_of(table: Table, time_style: TimeStyle, wall: WallClock | None) -> Dates:
    """With a `wall`, a row that has a start and an end lists every day from the one to the other."""
    pair = start_and_stop(table) if table.options.time_column is None else None
    if pair is None or wall is None:
        columns = roles.time_columns(table)
        return Dates(columns, np.arange(len(table)), times_of(table, columns, time_style, wall))
    first, last = (wall.shown(times_of(table, [column], time_style, wall)) for column in pair)
    if (last < first).any():
        table.refuse(pair[1], last < first, "is before its start")
    days = np.floor((last - first) / wall.day + 1e-9).astype(np.int64) + 1
    if days.sum() > MOST_DAYS:
        raise InputError(
            f"{table.name}: its intervals hold over {MOST_DAYS:,} days, which is the limit"
        )
    notes.guess(f"each row lists the days from {pair[0]!r} to {pair[1]!r}, both included")
    rows = np.repeat(np.arange(len(table)), days)
    times = wall.instant(first[rows] + ranges(np.zeros_like(days), days) * wall.day)
    return Dates(list(pair), rows, times, are_intervals=True)
