"""The time of every row, and one time that a flag gives."""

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


def read_time(
    time_style: TimeStyle,
    value: object,
    flag: str,
    options: ReadOptions,
    wall: zones.WallClock | None,
) -> float:
    """One time, written like a file's; or as a date, if the file's stand for dates.

    A date without a UTC offset is on the clock `wall`, or else on the file's.
    """
    text = str(value)
    if time_style.pattern is not None:
        text = patterns.as_iso(text, time_style.pattern)
    cells = Cells.of_frame(pd.DataFrame({"time": [text]}))
    table = Table(flag, cells, options, Conventions(date_order=time_style.date_order))
    time_format = (
        "date" if time_style.is_dated and not table.is_numeric("time") else time_style.format
    )
    table.options = options.model_copy(
        update={"time_format": time_format, "time_unit": time_style.unit}
    )
    with notes.discarded():
        times, value_style = read_times(table, ["time"])
    wall = wall or time_style.wall()
    if value_style.is_local and wall is not None:
        times = wall.instant(times)
    return float(times[0])
