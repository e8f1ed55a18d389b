"""The NsTKA paper's own tasks, as tables for `fit`."""

import numpy as np
import pandas as pd

from python_models import notes
from python_models.data.formats.source import Source
from python_models.data.options import ReadOptions
from python_models.data.tables import roles
from python_models.data.tables.table import Table
from python_models.data.tables.times import read_times
from python_models.errors import InputError

PM25_LIMITS = (12, 35.4, 55.4, 150.4, 250.4)  # the US EPA's levels of 2012, in micrograms per m^3
PM25_COLUMNS = ("pm2.5", "DEWP", "TEMP", "PRES", "Iws", "Is", "Ir")
PM25_HOUR = 8  # of the day, at which the level is to be told
SYND_WAVES = 5


def synd(
    kind: str = "AF", rows: int = 3024, seed: int = 0, irregular: bool = False
) -> pd.DataFrame:
    """Makes the SynD series: five noisy cosines whose amplitudes or frequencies drift.

    With `T` the last time, and periods spaced geometrically from 12 to 120:

        x(t) = sum over i of a_i(t) cos(w_i(t) t + phase_i) + noise
        a_i(t) = amplitude_i (1 + growth_i t / T)
        w_i(t) = (2 pi / period_i) exp(chirp_i t / T)

    The noise is normal, with a standard deviation of 0.1. The paper gives no constants, so they
    are drawn here. Fit the table with `lookback=100` and `horizon=1`.

    Args:
        kind: What drifts: the amplitudes (`"A"`), the frequencies (`"F"`) or both (`"AF"`).
        rows: The length of the series.
        seed: The seed of the constants, the times and the noise.
        irregular: Whether the steps between times are uniform from 0.2 to 1.8. Otherwise the
            times are 0, 1, 2 and so on.

    Returns:
        A table with the columns `time` and `x`.

    Raises:
        InputError: If `kind` is none of the three.

    Examples:
        >>> from python_models.data.series import tasks
        >>> table = tasks.synd("A", rows=4)
        >>> list(table.columns)
        ['time', 'x']
        >>> table["time"].tolist()
        [0, 1, 2, 3]
    """
    if kind not in ("A", "F", "AF"):
        raise InputError(f"kind must be 'A', 'F' or 'AF', got {kind!r}")
    # Every kind draws all the constants, so that one seed gives each the same waves.
    rng = np.random.default_rng(seed)
    amplitude = rng.uniform(0.5, 1.5, SYND_WAVES)
    phase = rng.uniform(0, 2 * np.pi, SYND_WAVES)
    growth = rng.uniform(-0.8, 1, SYND_WAVES)
    chirp = rng.uniform(-0.5, 0.5, SYND_WAVES)
    if "A" not in kind:
        growth[:] = 0
    if "F" not in kind:
        chirp[:] = 0

    times = rng.uniform(0.2, 1.8, rows).cumsum() if irregular else np.arange(rows)
    t = times[:, None]
    frequency = 2 * np.pi / np.geomspace(12, 120, SYND_WAVES) * np.exp(chirp * t / t.max())
    waves = amplitude * (1 + growth * t / t.max()) * np.cos(frequency * t + phase)
    return pd.DataFrame({"time": times, "x": waves.sum(1) + rng.normal(0, 0.1, rows)})


def pm25(source: Source) -> pd.DataFrame:
    """Reads the Beijing PM2.5 table, and adds the level of pollution at 8:00 as a class.

    The six levels end at 12, 35.4, 55.4, 150.4 and 250.4 micrograms per cubic metre, and the last
    is open. With `target="level"`, `lookback=24` and `horizon=9`, a day's measurements predict the
    next morning's level.

    Args:
        source: A path or a data frame, with hourly dates and the columns `pm2.5`, `DEWP`, `TEMP`,
            `PRES`, `Iws`, `Is` and `Ir`. See Data in the manual for the formats.

    Returns:
        A table with `time`, those seven columns, and `level`, from `"level 1"` to `"level 6"`.
            The level is missing at other hours than 8:00, and wherever `pm2.5` is.

    Raises:
        InputError: If the source cannot be read, or lacks a time or one of the columns.

    Examples:
        >>> from python_models.data.series import tasks
        >>> hours = pd.date_range("2010-01-02 07:00", periods=3, freq="h")
        >>> weather = dict.fromkeys(["DEWP", "TEMP", "PRES", "Iws", "Is", "Ir"], 0.0)
        >>> table = tasks.pm25(pd.DataFrame({"time": hours, "pm2.5": [10, 40, 200], **weather}))
        >>> table["level"].fillna("-").tolist()
        ['-', 'level 3', '-']
    """
    with notes.discarded():
        table = Table.read(source, ReadOptions())
        times, time_style = read_times(table, roles.time_columns(table))
        columns = [table.find(name, "the PM2.5 task") for name in PM25_COLUMNS]
        measurements = {column: table.measurements(column) for column in columns}
    frame = pd.DataFrame({"time": time_style.write(times), **measurements})

    pollution = frame[columns[0]]
    level_numbers = pd.Series(np.searchsorted(PM25_LIMITS, pollution) + 1)
    levels = "level " + level_numbers.astype("str")
    has_level = (frame["time"].dt.hour == PM25_HOUR) & pollution.notna()
    return frame.assign(level=levels.where(has_level))
