"""The time of every row, and one time that a flag gives."""

from dataclasses import replace

import numpy as np
import pandas as pd

from python_models import notes
from python_models.clock import zones
from python_models.data.formats.cells import Cells
from python_models.data.options import ReadOptions
from python_models.data.sequences import Array
from python_models.data.tables import patterns, time_column, time_mix
from python_models.data.tables.conventions import Conventions
from python_models.data.tables.table import Table
from python_models.data.time_style import TimeStyle


def read_times(table: Table, columns: list[str]) -> tuple[Array, TimeStyle]:
    if (pattern := table.options.time_pattern) is not None:
        return time_column.dated(patterns.read(table, columns, pattern), table)
    if len(columns) == 1:
        return time_column.read(table, columns[0])
    return time_mix.read(table, columns)


def read_times_like(
    time_style: TimeStyle, table: Table, column: str, wall: zones.WallClock | None
) -> tuple[Array, TimeStyle]:
    """A column of further times, as `time_style` measures them, and their own style.

    They are written like the file's; or as dates, if the file's stand for dates. A date without a
    UTC offset is on the clock `wall`, or else on the file's. The table's options and rules change.
    """
    are_dates = time_style.is_dated and not table.is_numeric(column)
    time_format = "date" if are_dates else time_style.format
    table.options = table.options.model_copy(
        update={"time_format": time_format, "time_unit": time_style.unit}
    )
    table.rules = replace(table.rules, time_origin=time_style.origin)
    with notes.discarded():
        times, their_style = read_times(table, [column])
    wall = wall or time_style.wall()
    if their_style.is_local and wall is not None:
        times = wall.instant(times)
    return times, their_style


def read_time(
    time_style: TimeStyle,
    value: object,
    flag: str,
    options: ReadOptions,
    wall: zones.WallClock | None,
) -> float:
    """One time that a flag gives, as in `read_times_like`."""
    text = str(value)
    if time_style.pattern is not None:
        text = patterns.as_iso(text, time_style.pattern)
    cells = Cells.of_frame(pd.DataFrame({"time": [text]}))
    table = Table(flag, cells, options, Conventions(date_order=time_style.date_order))
    [time], _ = read_times_like(time_style, table, "time", wall)
    return float(time)


def _as_local(times: Array, their_style: TimeStyle, table: Table, column: str) -> Array:
    """Instants as the clock showed them in the `timezone` of events that have no UTC offset."""
    if (zone := table.options.timezone) is None:
        problem = "has a time zone, but the events' times have none. Name theirs with `timezone`."
        table.refuse(column, np.ones(len(table), bool), problem)
    wall = their_style.wall(zone)
    assert wall is not None
    return wall.shown(times)


def read_optional_times(time_style: TimeStyle, table: Table, column: str) -> Array:
    """`read_times_like`, with NaN where a cell is missing. The table stays as it is."""
    cells = table.text(column) if table.frame[column].dtype == "str" else table.frame[column]
    given = np.flatnonzero(cells.notna())
    times = np.full(len(table), np.nan)
    if len(given):
        part = table.trial(given)
        part.rules = replace(part.rules, time_origin=time_style.origin)
        part.date_order = time_style.date_order or part.date_order
        wall = time_style.wall(table.options.timezone)
        if patterns.fits(part, column):
            found, their_style = read_times(part, [column])
        else:
            found, their_style = read_times_like(time_style, part, column, wall)
        if time_style.is_local and not their_style.is_local:
            found = _as_local(found, their_style, part, column)
        times[given] = found
    return times
