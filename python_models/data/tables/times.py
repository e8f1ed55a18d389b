"""The time of every row, and one time that a flag gives."""

import pandas as pd

from python_models.data import zones
from python_models.data.clock import Clock
from python_models.data.formats.cells import Cells
from python_models.data.options import ReadOptions
from python_models.data.sequences import Array
from python_models.data.tables import time_column, time_mix
from python_models.data.tables.conventions import Conventions
from python_models.data.tables.table import Table


def read_times(table: Table, columns: list[str]) -> tuple[Array, Clock]:
    if len(columns) == 1:
        return time_column.read(table, columns[0])
    return time_mix.read(table, columns)


def read_time(
    clock: Clock, value: object, flag: str, options: ReadOptions, wall: zones.WallClock | None
) -> float:
    """One time, written like a file's; or as a date, if the file's stand for dates.

    A date without a UTC offset is on the clock `wall`, or else on the file's.
    """
    cells = Cells.of_frame(pd.DataFrame({"time": [str(value)]}))
    table = Table(flag, cells, options, [], Conventions(date_order=clock.date_order))
    time_format = "date" if clock.is_dated and not table.is_numeric("time") else clock.format
    table.options = options.model_copy(update={"time_format": time_format, "time_unit": clock.unit})
    times, value_clock = read_times(table, ["time"])
    wall = wall or clock.wall()
    if value_clock.is_local and wall is not None:
        times = wall.instant(times)
    return float(times[0])
