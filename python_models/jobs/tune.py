"""The job `tune`."""

import contextlib
import importlib.util
import math
import tempfile
import time
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import pandas as pd

from python_models import files
from python_models.data.durations import Length, read_duration
from python_models.data.formats.source import Source
from python_models.data.time_style import TimeStyle
from python_models.errors import InputError
from python_models.evaluation.options import ForecastOptions
from python_models.jobs import data as datasets
from python_models.jobs import keywords, running, search_worker, training
from python_models.jobs.search import Search
from python_models.jobs.search_setup import Asked, set_up
from python_models.registry import form_for
from python_models.settings import check_count, read_config
from python_models.training import processes
from python_models.tuning.folder import Folder, SearchTerms

MOST_TRIALS = 100_000


def _check_can_run() -> None:
    if importlib.util.find_spec("optuna") is None:
        raise InputError(
            'tune needs Optuna: pip install optuna (or, in a clone, pip install ".[tune]")'
        )
    if processes.under_torchrun():
        raise InputError(
            "tune does not run under torchrun. Start it several times, each with `resume=True`."
        )


def _given_space(space: object) -> Mapping[str, object] | None:
    if isinstance(space, str | Path):
        return read_config(space)
    if space is None or isinstance(space, Mapping):
        return space
    raise InputError(f"`space` must be a dict or a file, got {type(space).__name__}")


def _deadline(time_limit: Length | None) -> float:
    """When to stop starting trials, by `time.monotonic`."""
    if time_limit is None:
        return math.inf
    seconds = read_duration(time_limit, TimeStyle(unit="seconds"), "time_limit").size
    return time.monotonic() + seconds


def _completed_from_folder(asked: Asked, folder: Folder) -> Asked:
    """Fills in what was not given from the search in `folder`, if there is one."""
    old = folder.terms()
    if old is None:
        return asked
    if form_for(asked.model, old.options) not in (None, old.model):
        raise InputError(f"cannot resume {folder.path}: its model was {old.model}")
    return asked.completed_from(old)


def _join_or_start(folder: Folder, terms: SearchTerms, *, resume: bool, overwrite: bool) -> None:
    """The caller holds the folder's lock."""
    old = folder.terms() if resume else None
    if old is None:
        folder.check_free(overwrite)
        folder.start(terms)
    elif difference := old.difference(terms):
        raise InputError(f"cannot resume {folder.path}: {difference}")


def _for_caller(
    search: Search, source: Source, read: Mapping[str, object], has_folder: bool
) -> Search:
    """Gives the run its DataFrames, and forgets a folder that was only temporary."""
    frame = source.copy(deep=False) if isinstance(source, pd.DataFrame) else None
    tables = keywords.held_tables(read)
    if has_folder:
        return replace(search, run=search.run.at(search.run.path, frame, tables))
    return replace(search, path=None, run=search.run.at(None, frame, tables))


@running.job
def tune(
    data: Source,
    out: str | Path | None = None,
    *,
    model: str | None = None,
    space: str | Path | Mapping[str, object] | None = None,
    trials: int | None = None,
    time_limit: Length | None = None,
    metric: str | None = None,
    horizon: int | None = None,
    window: Length | None = None,
    tolerance: Length | None = None,
    samples: int | None = None,
    decoder: str | None = None,
    prune: bool | None = None,
    seed: int | None = None,
    epochs: int | None = None,
    config: str | Path | None = None,
    settings: Mapping[str, object] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    device: str | None = None,
    progress: bool = False,
    **read: object,
) -> Search:
    """Searches for the settings that score best on the validation split. It needs Optuna.

    The first trial has the defaults. The test split is never scored. See Tuning in the manual.

    Args:
        data: A DataFrame, a file, a folder of splits or a hub address.
        out: The folder for the trials, the best settings and the best run. Without it, none is kept.
        model: A name from Models in the manual. By default, `hawkes-attention`.
        space: For each setting to search, a list of values or a dict of `low`, `high` and `log`; or
            a TOML or JSON file of those. By default, the optimiser, dropout, depth and widths.
        trials: How many there are to be, over all resumes and processes (30).
        time_limit: Seconds, or a duration like `"2h"`, after which this call starts no more trials.
        metric: One of `evaluate`'s. By default `log_likelihood`; `otd` with a `horizon` or for a
            model without a likelihood; and `mse` or `accuracy` for a series.
        horizon: The events that a forecast metric is of, or the rows that a series model forecasts.
        window: The duration of the forecasts that are scored, as in `evaluate`.
        tolerance: For `t_map`, how far a forecast may be from its event, as in `evaluate`.
        samples: The futures drawn for each history (128).
        decoder: From the futures to one forecast: `consensus` (the default), `free` or `mean`.
        prune: Stops a trial that is behind the median at a quarter or half of its epochs.
        seed: The seed of the proposals, and of every trial's fit. By default, 0.
        epochs: The most passes over the training data. It overrides `settings`.
        config: A TOML or JSON file of fixed settings.
        settings: Fixed settings, which override `config`. The default space leaves them out.
        resume: Goes on with the search in `out`, beside any other process that does, or starts
            it. What is not given comes from that search.
        overwrite: Replaces the search in `out`.
        device: `cpu`, `cuda` or `cuda:N`. By default, CUDA if there is one.
        progress: Shows what was read, and each trial, on standard error.
        **read: How to read the data, as in `fit`.

    Returns:
        The `Search`, with its `trials`, and the best `settings` and `run`.

    Raises:
        InputError: The data or an argument cannot be used, `out` is taken or holds a search on
            other terms, no trial succeeded, or Optuna is not installed.

    Examples:
        >>> log = models.simulate(sequences=30, events=20)
        >>> search = models.tune(log, model="hawkes", space={"decay": [0.5, 2.0]}, trials=3)
        >>> search.trials["state"].tolist()
        ['complete', 'complete', 'complete']
        >>> search.best.score >= search.default_score
        True
    """
    keywords.check_keywords(tune, read)
    _check_can_run()
    from python_models.tuning.study import Study

    if resume and overwrite:
        raise InputError("pass `resume=True` or `overwrite=True`, not both")
    if resume and out is None:
        raise InputError("`resume=True` needs the search's folder as `out`")
    if trials is not None:
        check_count("trials", trials, 1, MOST_TRIALS)
    deadline = _deadline(time_limit)
    source = datasets.checked(data)
    asked = Asked(
        model=form_for(model, read),
        seed=seed,
        settings=training.given_settings(config, settings, epochs),
        read=keywords.without_none(read),
        space=_given_space(space),
        metric=metric,
        forecasts=ForecastOptions(horizon, window, tolerance, samples, decoder),
        prune=prune,
    )
    with contextlib.ExitStack() as stack:
        place = stack.enter_context(tempfile.TemporaryDirectory()) if out is None else out
        folder = Folder(files.path_of(place))
        if resume:
            asked = _completed_from_folder(asked, folder)
        elif not overwrite:
            folder.check_free(overwrite)
        terms, runner = set_up(asked, source, device, progress)
        folder.path.mkdir(parents=True, exist_ok=True)
        with folder.lock:  # another process may have started the search meanwhile
            _join_or_start(folder, terms, resume=resume, overwrite=overwrite)
            study = Study(folder, terms, stack.enter_context(folder.working()), trials)
        search_worker.work(study, runner, deadline, progress)
        search = search_worker.result(study, runner)
    return _for_caller(search, source, read, has_folder=out is not None)
