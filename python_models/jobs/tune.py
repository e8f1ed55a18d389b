"""The job `tune`."""

from __future__ import annotations

import contextlib
import importlib.util
import math
import os
import tempfile
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from python_models import files, text
from python_models.data.clock import Clock
from python_models.data.durations import Length, read_duration
from python_models.data.events.dataset import EventData
from python_models.data.formats.source import Source
from python_models.errors import InputError
from python_models.events.base import EventModel
from python_models.events.baselines.hawkes import Hawkes
from python_models.jobs import data as datasets
from python_models.jobs import training
from python_models.jobs.run import Run, load_run
from python_models.jobs.search import Search
from python_models.jobs.training import Recipe
from python_models.jobs.trials import TrialRunner
from python_models.progress import errors
from python_models.registry import DEFAULT_MODEL, form_for, model_class
from python_models.settings import check_count, read_config
from python_models.training import folders, processes
from python_models.tuning import goal as goals
from python_models.tuning.folder import BEST_RUN, BEST_SETTINGS, Folder, Terms
from python_models.tuning.goal import Goal
from python_models.tuning.space import Space, default_space, read_space
from python_models.tuning.trial import Trial

if TYPE_CHECKING:  # it needs Optuna, which may be missing
    from python_models.tuning.study import Study

MOST_TRIALS = 100_000
SECONDS_BETWEEN_LOOKS = 0.5  # while waiting for another process's trial


@dataclass(frozen=True)
class _Asked:
    """What the caller gave. Whatever is missing comes from an earlier search, or is the default."""

    model: str | None
    seed: int | None
    settings: dict[str, Any]
    read: dict[str, Any]
    space: Mapping[str, object] | None
    metric: str | None
    horizon: int | None
    window: Length | None
    tolerance: Length | None
    samples: int | None
    decoder: str | None
    prune: bool | None

    def after(self, old: Terms) -> _Asked:
        def either(given: Any, stored: Any) -> Any:
            return stored if given is None else given

        return _Asked(
            model=old.model,
            seed=either(self.seed, old.seed),
            settings=old.fixed | self.settings,
            read=old.options | self.read,
            space=either(self.space, old.model_dump()["space"]),
            metric=either(self.metric, old.goal.metric),
            horizon=either(self.horizon, old.goal.horizon),
            window=either(self.window, old.goal.window),
            tolerance=either(self.tolerance, old.goal.tolerance),
            samples=either(self.samples, old.goal.samples),
            decoder=either(self.decoder, old.goal.decoder),
            prune=either(self.prune, old.prune),
        )


def _recipe(asked: _Asked) -> Recipe:
    is_series = not issubclass(model_class(asked.model or DEFAULT_MODEL), EventModel)
    read = asked.read
    if is_series and asked.horizon is not None:
        read = read | {"horizon": asked.horizon}
    return Recipe.of(asked.model, asked.seed, asked.settings, read)


def _space(asked: _Asked, recipe: Recipe) -> Space:
    if asked.space is not None:
        space = read_space(recipe.kind.Settings, asked.space)
        if both := [name for name in space if name in asked.settings]:
            raise InputError(f"setting {both[0]} is searched (`space`), so it cannot be fixed too")
        return space
    if recipe.kind is Hawkes:
        raise InputError(
            "hawkes is fitted to its maximum likelihood, whatever the training settings. To search "
            "its decay or endings, give a `space`."
        )
    if not (space := default_space(recipe.settings, asked.settings)):
        raise InputError("every setting that is searched by default is fixed. Give a `space`.")
    return space


def _goal(asked: _Asked, recipe: Recipe, data: datasets.Data) -> Goal:
    if not data.splits["valid"].count:
        raise InputError("a search needs a validation split. Give more data, or another `split`.")
    if isinstance(data, EventData):
        forecasts = goals.Forecasts(
            horizon=asked.horizon,
            window=asked.window,
            tolerance=asked.tolerance,
            samples=asked.samples,
            decoder=asked.decoder,
        )
        return goals.for_events(recipe.kind, data, asked.metric, forecasts)
    for_events_alone = asked.window, asked.tolerance, asked.samples, asked.decoder
    if any(option is not None for option in for_events_alone):
        raise InputError(
            "`window`, `tolerance`, `samples` and `decoder` are for events, not series"
        )
    return goals.for_series(data, asked.metric)


def _check_same(folder: Folder, old: Terms, new: Terms) -> None:
    if difference := old.difference(new):
        raise InputError(f"cannot resume {folder.path}: {difference}")


def _set_up(
    asked: _Asked, source: Source, device: str | None, progress: bool
) -> tuple[Terms, TrialRunner]:
    recipe = _recipe(asked)
    space = _space(asked, recipe)
    target = processes.start(device)
    data = datasets.load(source, recipe.kind, recipe.options)
    datasets.show_reading(data, progress)
    settings = recipe.settings.model_dump(mode="json")
    terms = Terms(
        model=recipe.name,
        seed=recipe.seed,
        data=data.hash(),
        options=recipe.options.given(),
        fixed={name: settings[name] for name in asked.settings},
        settings=settings,
        space=space,
        goal=_goal(asked, recipe, data),
        prune=bool(asked.prune),
    )
    return terms, TrialRunner(recipe, source, data, terms.goal, target)


def _keep(folder: Folder, run: Run) -> None:
    run.save(folder.path / BEST_RUN, overwrite=True)
    files.write_json(folder.path / BEST_SETTINGS, run.manifest.settings)


def _show(trial: Trial, study: Study) -> None:
    result = trial.error or f"{study.terms.goal.metric} {text.cell(trial.score)}"
    values = " ".join(f"{name}={text.cell(value)}" for name, value in trial.values.items())
    line = f"trial {trial.number:3}  {trial.state}  {result}  {values}"
    errors.print(text.printable(f"{line}  best" if trial == study.best() else line))


def _run_trial(study: Study, runner: TrialRunner, trial: Trial, is_first: bool) -> Trial:
    should_prune = study.should_prune if study.terms.prune else None
    try:
        ended, run = runner.run(trial, should_prune, with_notes=is_first)
    except KeyboardInterrupt:
        study.give_back(trial)
        raise
    with study.folder.lock:  # so that two winners are saved in the order of their scores
        if run is not None and study.beats(ended, study.best()):
            _keep(study.folder, run)
        study.finish(ended)
    return ended


def _run_trials(study: Study, runner: TrialRunner, deadline: float, progress: bool) -> None:
    """As many as this process can claim. The first is run even if the deadline has passed."""
    is_first = True
    while (trial := study.claim()) is not None:
        ended = _run_trial(study, runner, trial, is_first)
        is_first = False
        if progress:
            _show(ended, study)
        if time.monotonic() >= deadline:
            return


def _work(study: Study, runner: TrialRunner, deadline: float, progress: bool) -> None:
    """Runs trials. If none has succeeded by then, it waits for those of other processes."""
    while True:
        _run_trials(study, runner, deadline, progress)  # again, as another process may have died
        so_far = study.trials()
        if any(other.state == "complete" for other in so_far):
            return
        if all(other.state != "running" for other in so_far):
            raise InputError(f"no trial succeeded. The first: {so_far[0].error}")
        if time.monotonic() >= deadline:
            raise InputError("no trial has succeeded within the `time_limit`")
        time.sleep(SECONDS_BETWEEN_LOOKS)


def _kept_run(folder: Folder, best: Trial, runner: TrialRunner) -> Run | None:
    """None if the run was removed, or is of a trial whose process died before it could say so."""
    path = folder.path / BEST_RUN
    needed = [folders.current(path, name) for name in (folders.MANIFEST, folders.WEIGHTS)]
    if not all(file.exists() for file in (*needed, folder.path / BEST_SETTINGS)):
        return None
    run = load_run(path, runner.device)
    settings = runner.settings(best.values).model_dump(mode="json")
    return run if run.manifest.settings == settings else None


def _result(study: Study, runner: TrialRunner) -> Search:
    folder = study.folder
    with folder.lock:
        so_far = study.trials()
        best = study.best()
        assert best is not None
        run = _kept_run(folder, best, runner)
    if run is None:
        run = runner.fit(best.values).at(folder.path / BEST_RUN, None)
        with folder.lock:
            if study.best() == best:
                _keep(folder, run)
    return Search(folder.path, study.terms, so_far, best, run)


def _check_can_run() -> None:
    if importlib.util.find_spec("optuna") is None:
        raise InputError(
            'tune needs Optuna: pip install optuna (or, in a clone, pip install ".[tune]")'
        )
    if int(os.environ.get("WORLD_SIZE", 1)) > 1:
        raise InputError(
            "tune does not run under torchrun. Start it several times, each with `resume=True`."
        )


def _given_space(space: object) -> Mapping[str, object] | None:
    if isinstance(space, str | Path):
        return read_config(space)
    if space is None or isinstance(space, Mapping):
        return space
    raise InputError(f"`space` must be a dict or a file, got {type(space).__name__}")


def tune(
    data: Source,
    out: str | Path | None = None,
    *,
    model: str | None = None,
    space: str | Path | Mapping[str, Any] | None = None,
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
    settings: Mapping[str, Any] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    device: str | None = None,
    progress: bool = False,
    **read: Any,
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
    datasets.check_keywords(tune, read)
    _check_can_run()
    from python_models.tuning.study import Study

    if resume and overwrite:
        raise InputError("pass `resume=True` or `overwrite=True`, not both")
    if resume and out is None:
        raise InputError("`resume=True` needs the search's folder as `out`")
    if trials is not None:
        check_count("trials", trials, 1, MOST_TRIALS)
    deadline = math.inf
    if time_limit is not None:
        seconds = read_duration(time_limit, Clock(unit="seconds"), "time_limit").size
        deadline = time.monotonic() + seconds
    source = datasets.checked(data)
    model = form_for(model, read)
    asked = _Asked(
        model=model,
        seed=seed,
        settings=training.given_settings(config, settings, epochs),
        read={keyword: value for keyword, value in read.items() if value is not None},
        space=_given_space(space),
        metric=metric,
        horizon=horizon,
        window=window,
        tolerance=tolerance,
        samples=samples,
        decoder=decoder,
        prune=prune,
    )
    with contextlib.ExitStack() as stack:
        place = stack.enter_context(tempfile.TemporaryDirectory()) if out is None else out
        folder = Folder(files.path_of(place))
        if resume and (old := folder.terms()) is not None:
            if form_for(model, old.options) not in (None, old.model):
                raise InputError(f"cannot resume {folder.path}: its model was {old.model}")
            asked = asked.after(old)
        elif not (resume or overwrite):
            folder.check_free(overwrite)
        terms, runner = _set_up(asked, source, device, progress)
        folder.path.mkdir(parents=True, exist_ok=True)
        with folder.lock:  # another process may have started the search meanwhile
            if resume and (old := folder.terms()) is not None:
                _check_same(folder, old, terms)
            else:
                folder.check_free(overwrite)
                folder.start(terms)
            study = Study(folder, terms, stack.enter_context(folder.working()), trials)
        _work(study, runner, deadline, progress)
        search = _result(study, runner)
    frame = source.copy(deep=False) if isinstance(source, pd.DataFrame) else None
    if out is None:
        return replace(search, path=None, run=search.run.at(None, frame))
    return replace(search, run=search.run.at(search.run.path, frame))
