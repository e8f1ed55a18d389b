"""The data sets of the benchmarks. Events for METP are derived by the rules written here."""

import os
from pathlib import Path

import numpy as np
import pandas as pd

from bench import kernels
from python_models.data.options import ReadOptions
from python_models.data.series import tasks
from python_models.data.tables.table import Table

SHARED = Path(os.environ.get("TPPKERNELS_SHARED") or Path(__file__).parents[2] / "shared")
DATA = SHARED / "data"


def _onsets(values: pd.Series, level: float, calm: int) -> pd.Series:
    """True where a value reaches `level` after `calm` recorded values below it."""
    high = values.dropna() >= level
    return (high & (high.shift().astype(float).rolling(calm).max() == 0)).reindex(
        values.index, fill_value=False
    )


def pollution(folder: Path) -> tuple[pd.DataFrame, dict[str, object]]:
    table = pd.read_csv(DATA / "series/beijing-pm25.csv")
    table["time"] = pd.to_datetime(table[["year", "month", "day", "hour"]])
    table[["time", "DEWP", "TEMP", "PRES", "cbwd", "Iws", "Is", "Ir"]].to_csv(
        folder / "weather.csv", index=False
    )
    return table.loc[_onsets(table["pm2.5"], 150, 3), ["time"]], {
        "covariates": folder / "weather.csv",
        "time_unit": "hours",
    }


def elevator(folder: Path) -> tuple[pd.DataFrame, dict[str, object]]:
    table = Table.read(DATA / "series/elevator.csv", ReadOptions())
    frame = pd.DataFrame(
        {"time": np.arange(len(table)) / 4, **{name: table.numbers(name) for name in table.columns}}
    )
    frame.drop(columns="vibration").to_csv(folder / "sensors.csv", index=False)
    peak = frame["vibration"].rolling(8, min_periods=1).max().ffill()
    return frame.loc[(peak // 0.25).diff() > 0, ["time"]], {"covariates": folder / "sensors.csv"}


def fuel(folder: Path) -> tuple[pd.DataFrame, dict[str, object]]:
    table = pd.read_csv(DATA / "logs/fuel-prices.csv", sep=";", names=["time", "price"])
    change = table["price"].diff().fillna(0)
    events = table.assign(type=np.where(change > 0, "up", "down")).loc[
        change != 0, ["time", "type"]
    ]
    return events, {"covariates": DATA / "logs/fuel-holidays.csv", "time_unit": "hours"}


def weather_as_published() -> pd.DataFrame:
    """With its 81 codes of -9999 as measurements, as in the published tables.

    The reader would take them for missing. Standardising undoes the shift that hides them from it.
    """
    table = Table.read(DATA / "series/weather.zip", ReadOptions())
    return pd.DataFrame({name: table.numbers(name) + 1 for name in table.columns})


def source(name: str, folder: Path) -> tuple[pd.DataFrame | Path, dict[str, object]]:
    """What to pass to `fit`, and the reading options that go with it."""
    if name in kernels.KERNELS:
        return kernels.simulated(name), {}
    if name.startswith("SynD-"):
        return tasks.synd(name.removeprefix("SynD-")), {"lookback": 100, "horizon": 1}
    if name == "PM2.5":
        options = {"lookback": 24, "horizon": 9, "target": "level", "split": "0.7,0.15,0.15"}
        return tasks.pm25(DATA / "series/beijing-pm25.csv"), options
    if name == "weather-as-published":
        return weather_as_published(), {"time_column": "none"}
    derived = {"pollution": pollution, "elevator": elevator, "fuel": fuel}
    return derived[name](folder) if name in derived else (next(DATA.glob(f"*/{name}")), {})
