"""Tiny data for every model, and how to fit on it."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import python_models as jobs
from python_models.registry import DEFAULT_MODEL, model_class
from python_models.series.base import SeriesModel
from tests.models import logs
from tests.pace import shops

TINY = {
    "epochs": 1,
    "least_steps": 2,
    "layers": 1,
    "d_model": 8,
    "d_hidden": 8,
    "d_rnn": 4,
    "length": 3,
    "sampling_steps": 2,
    "period": 3,
    "decay": 1.0,
    "strides": [1, 2],
}


class Case(NamedTuple):
    model: str
    data: pd.DataFrame
    settings: dict[str, object]
    read: dict[str, object]  # how the data is read

    def options(self) -> dict[str, object]:
        """The keywords of `fit` and `backtest`."""
        known = model_class(self.model).Settings.model_fields
        tiny = {name: value for name, value in TINY.items() if name in known}
        return {"model": self.model, "settings": tiny | self.settings, **self.read}


def is_series(model: str) -> bool:
    return issubclass(model_class(model), SeriesModel)


def plain(model: str = DEFAULT_MODEL, **settings: object) -> Case:
    """On data whose times are plain numbers."""
    if not is_series(model):
        return Case(model, jobs.simulate(sequences=12, events=6), settings, {})
    steps = np.arange(120)
    waves = pd.DataFrame({"time": steps, "a": np.sin(steps / 3), "b": np.cos(steps / 5)})
    return Case(model, waves, settings, {"lookback": 16, "horizon": 3})


def default_sizes(case: Case) -> Case:
    """With the model's own layers and widths, for counts that depend on them."""
    fields = model_class(case.model).Settings.model_fields
    sizes = {
        name: fields[name].get_default(call_default_factory=True) for name in TINY if name in fields
    }
    return case._replace(settings=sizes | case.settings)


def with_covariates(folder: Path) -> Case:
    case = plain("metp")
    times = np.linspace(-1, case.data["time"].max() + 1, 50)
    path = folder / "covariates.csv"
    pd.DataFrame({"time": times, "heat": np.sin(times)}).to_csv(path, index=False)
    return case._replace(read={"covariates": str(path)})


def _subscriptions() -> pd.DataFrame:
    """Monthly renewals among visits, in a zone with summer time. Some customers leave."""
    rng = np.random.default_rng(0)
    days, types = [], []
    for number in range(14):
        first = rng.uniform(0, 40)
        last = min(first + rng.exponential(300), 150)
        due = np.arange(first, last, 30)
        times = np.append(due, logs.poisson(rng, 0.12 if number % 2 else 0.005, first, last))
        days.append(np.sort(times))
        types.append(np.where(times.argsort() < len(due), "renew", "visit"))
    log = logs.table(days, types)
    number = log["id"].str[1:].astype(int)
    return log.assign(
        time=log["time"].dt.tz_localize("UTC").dt.tz_convert("Europe/Berlin"),
        price=logs.prices(rng, 20, len(log)),
        plan=np.where(number % 2, "plus", "basic"),
        seats=number % 5,
        rating=rng.normal(size=len(log)),
    )


def paced() -> Case:
    """With every link of the clock that follows dates: a level, a holiday and a promotion."""

    def pace(days):
        is_promoted = (np.arange(24)[:, None] % 2 == 0) & (days >= 20) & (days < 30)
        return np.exp(days / 60) * (np.floor(days) != 40) * np.where(is_promoted, 4, 1)

    promotions = pd.DataFrame(
        {"customer": range(0, 24, 2), "start": shops.date(20), "end": shops.date(29)}
    )
    read = {"drift": "on", "holidays": [shops.date(40)], "covariates": promotions}
    return Case(DEFAULT_MODEL, shops.shop(pace, customers=24, days=50, rate=0.3), {}, read)


def dated(model: str = DEFAULT_MODEL) -> Case:
    """With silence and a calendar. The default model has all its other parts too."""
    read = {"calendar": "on", "id_column": "id", "type_column": "type"}
    if model != DEFAULT_MODEL:
        return Case(model, _subscriptions(), {}, read)
    read |= {"amount": "price", "features": ["plan", "seats", "rating"]}
    settings = {"starting_law": "on", "correction": "on", "context": 12}
    return Case(model, _subscriptions(), settings, read)
