"""The NsTKA paper's own tasks, as tables for `fit`."""

import numpy as np
import pandas as pd

from python_models.data.formats.source import Source
from python_models.data.options import ReadOptions
from python_models.data.tables import roles
from python_models.data.tables.table import Table
from python_models.data.tables.times import read_times
from python_models.errors import InputError

PM25_LIMITS = (12, 35.4, 55.4, 150.4, 250.4)  # the US EPA's levels of 2012, in micrograms per m^3


def synd(
    kind: str = "AF", rows: int = 3024, seed: int = 0, irregular: bool = False
) -> pd.DataFrame:
    """Five noisy cosines whose amplitudes ("A"), frequencies ("F") or both ("AF") drift.

    Fit it with lookback=100 and horizon=1. The paper gives no constants, so they are drawn here.
    """
    if kind not in ("A", "F", "AF"):
        raise InputError(f"kind must be 'A', 'F' or 'AF', got {kind!r}")
    rng = np.random.default_rng(seed)
    amplitude, phase = rng.uniform(0.5, 1.5, 5), rng.uniform(0, 2 * np.pi, 5)
    growth = rng.uniform(-0.8, 1, 5) * ("A" in kind)
    chirp = rng.uniform(-0.5, 0.5, 5) * ("F" in kind)
    t = (rng.uniform(0.2, 1.8, rows).cumsum() if irregular else np.arange(rows))[:, None]
    frequency = 2 * np.pi / np.geomspace(12, 120, 5) * np.exp(chirp * t / t.max())
    waves = amplitude * (1 + growth * t / t.max()) * np.cos(frequency * t + phase)
    return pd.DataFrame({"time": t[:, 0], "x": waves.sum(1) + rng.normal(0, 0.1, rows)})


def pm25(source: Source) -> pd.DataFrame:
    """The Beijing table with a column `level`, set at 8:00 alone.

    With target="level", lookback=24 and horizon=9, a day's measurements predict the next morning.
    """
    table = Table.read(source, ReadOptions(), [])
    times, clock = read_times(table, roles.time_columns(table))
    names = [
        table.find(name, "the PM2.5 task")
        for name in ("pm2.5", "DEWP", "TEMP", "PRES", "Iws", "Is", "Ir")
    ]
    frame = pd.DataFrame(
        {"time": clock.write(times), **{name: table.measurements(name) for name in names}}
    )
    level = "level " + (frame[names[0]].map(lambda x: np.searchsorted(PM25_LIMITS, x)) + 1).astype(
        "str"
    )
    return frame.assign(level=level.where((frame["time"].dt.hour == 8) & frame[names[0]].notna()))
