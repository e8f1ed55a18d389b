"""How the jobs get their data, and the job `inspect`."""

import warnings
from pathlib import Path
from typing import Any

import pandas as pd

from python_models.data.events.dataset import EventData
from python_models.data.events.load import load_events
from python_models.data.formats.source import HUB
from python_models.data.options import ReadOptions
from python_models.data.series.dataset import SeriesData
from python_models.data.series.load import load_series
from python_models.data.table import Source
from python_models.errors import InputError, Notice
from python_models.events.base import EventModel
from python_models.model import Model
from python_models.registry import DEFAULT_MODEL, model_class
from python_models.settings import parse
from python_models.training import processes
from python_models.training.run import DataRecord, Run

Data = EventData | SeriesData


def read_options(values: dict[str, Any]) -> ReadOptions:
    given = {k: str(x) if isinstance(x, Path) else x for k, x in values.items() if x is not None}
    if "covariates" in given:
        given["covariates"] = _absolute(given["covariates"])
    if isinstance(given.get("end_time"), int | float):
        given["end_time"] = repr(given["end_time"])
    return parse(ReadOptions, given, "option")


def _absolute(source: Any) -> Any:
    local = isinstance(source, str | Path) and not str(source).startswith(HUB)
    return str(Path(source).expanduser().absolute()) if local else source


def load(
    source: Source,
    kind: type[Model],
    options: ReadOptions,
    vocabulary: dict[str, Any] | None = None,
) -> Data:
    if not isinstance(source, str | Path | pd.DataFrame):
        raise InputError(f"data must be a path or a DataFrame, got {type(source).__name__}")
    loader = load_events if issubclass(kind, EventModel) else load_series
    return loader(source, options, vocabulary)


def announce(guesses: list[str]) -> None:
    for guess in guesses if processes.rank() == 0 else ():
        warnings.warn(guess, Notice, stacklevel=3)


def record(source: Source, options: ReadOptions, data: Data) -> DataRecord:
    path = None if isinstance(source, pd.DataFrame) else _absolute(source)
    return DataRecord(
        source=path, options=options.given(), hash=data.hash(), vocabulary=data.vocabulary()
    )


def for_run(run: Run, source: Source | None, read: dict[str, Any], splits: bool = True) -> Any:
    """The run's own data, checked against its hash, or other data read in the same way."""
    stored = run.manifest.data
    if source is None and stored.source is None:
        raise InputError(f"{run.path} was fitted on a DataFrame. Pass the data again.")
    read = {k: x for k, x in read.items() if x is not None}
    # These describe the training file's extent, which another file need not share.
    dropped = () if splits else ("split", "split_by", "end_time")
    options = read_options({k: x for k, x in stored.options.items() if k not in dropped} | read)
    origin = str(stored.source) if source is None else source
    data = load(origin, type(run.model), options, stored.vocabulary)
    if source is not None:
        announce([guess for guess in data.guesses if splits or not guess.startswith("split")])
    elif not read and data.hash() != stored.hash:
        raise InputError(
            f"{origin} has changed since {run.path} was fitted. To use it anyway, pass --data."
        )
    if data.vocabulary().get("time_unit") != stored.vocabulary.get("time_unit"):
        units = [
            x.get("time_unit") or "plain numbers" for x in (data.vocabulary(), stored.vocabulary)
        ]
        raise InputError(
            f"times are in {units[0]}, but the run's were in {units[1]}. See --time-format."
        )
    return data


def inspect(data: Source, *, model: str | None = None, **read: Any) -> dict[str, Any]:
    """What would be read from `data`: counts, splits, and each guess that was made.

    It is read as a series if `model` is a series model or a series option is given.
    """
    options = read_options(read)
    series = options.lookback or options.horizon or options.target
    return load(
        data, model_class(model or ("hawkes-series" if series else DEFAULT_MODEL)), options
    ).summary()
