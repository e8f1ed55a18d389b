"""One process's part in a search: it claims trials, runs them, and saves the best run."""

from __future__ import annotations

import time
from typing import TYPE_CHECKING

from python_models import files, text
from python_models.errors import InputError
from python_models.jobs.run import Run, load_run
from python_models.jobs.search import Search
from python_models.jobs.trials import TrialRunner
from python_models.progress import errors
from python_models.training import folders
from python_models.tuning.folder import BEST_RUN, BEST_SETTINGS, Folder
from python_models.tuning.trial import Trial

if TYPE_CHECKING:  # it needs Optuna, which may be missing
    from python_models.tuning.study import Study

SECONDS_BETWEEN_CHECKS = 0.5  # while waiting for another process's trial


def _save_as_best(folder: Folder, run: Run) -> None:
    run.save(folder.path / BEST_RUN, overwrite=True)
    files.write_json(folder.path / BEST_SETTINGS, run.manifest.settings)


def _show(trial: Trial, study: Study) -> None:
    outcome = trial.error or f"{study.terms.goal.metric} {text.cell(trial.score)}"
    values = " ".join(f"{name}={text.cell(value)}" for name, value in trial.values.items())
    line = f"trial {trial.number:3}  {trial.state}  {outcome}  {values}"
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
            _save_as_best(study.folder, run)
        study.finish(ended)
    return ended


def _run_trials(study: Study, runner: TrialRunner, deadline: float, progress: bool) -> None:
    """Runs as many as this process can claim. The first is run even if the deadline has passed."""
    is_first = True
    while (trial := study.claim()) is not None:
        ended = _run_trial(study, runner, trial, is_first)
        is_first = False
        if progress:
            _show(ended, study)
        if time.monotonic() >= deadline:
            return


def work(study: Study, runner: TrialRunner, deadline: float, progress: bool) -> None:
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
        time.sleep(SECONDS_BETWEEN_CHECKS)


def _saved_run(folder: Folder, best: Trial, runner: TrialRunner) -> Run | None:
    """None if the run was removed, or is of a trial whose process died before it could say so."""
    path = folder.path / BEST_RUN
    needed = [folders.current(path, name) for name in (folders.MANIFEST, folders.WEIGHTS)]
    if not all(file.exists() for file in (*needed, folder.path / BEST_SETTINGS)):
        return None
    run = load_run(path, runner.device)
    settings = runner.settings(best.values).model_dump(mode="json")
    return run if run.manifest.settings == settings else None


def result(study: Study, runner: TrialRunner) -> Search:
    """The search as it stands. If the best trial's run is not in the folder, it is fitted again."""
    folder = study.folder
    with folder.lock:
        so_far = study.trials()
        best = study.best()
        assert best is not None
        run = _saved_run(folder, best, runner)
    if run is None:
        run = runner.fit(best.values).at(folder.path / BEST_RUN, None, {})
        with folder.lock:
            if study.best() == best:
                _save_as_best(folder, run)
    return Search(folder.path, study.terms, so_far, best, run)
