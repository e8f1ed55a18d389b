"""Runs the trials of `tune`. Each is a fit, scored on the validation split."""

import contextlib
import math
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch

from python_models.data.formats.source import Source
from python_models.errors import InputError, Notice
from python_models.jobs import data as datasets
from python_models.jobs.evaluate import evaluate
from python_models.jobs.fit import Watcher, fit_as_read
from python_models.jobs.run import Run
from python_models.jobs.training import Recipe
from python_models.settings import TrainingSettings, parse
from python_models.training.run import Trained
from python_models.tuning.goal import Goal
from python_models.tuning.space import Values
from python_models.tuning.trial import Trial

PRUNING_POINTS = (0.25, 0.5)  # the shares of its epochs after which a trial may be pruned
Pruner = Callable[[int, float], bool]  # from a point's number and the score there, whether to stop


class Outcome(NamedTuple):
    trial: Trial
    run: Run | None  # if it is complete


class _Pruned(Exception):
    def __init__(self, score: float, epochs: int) -> None:
        self.score = score
        self.epochs = epochs


@dataclass(frozen=True)
class TrialRunner:
    """All trials have one seed and one reading of the data, so they differ in their settings alone."""

    recipe: Recipe
    source: Source
    data: datasets.Data
    goal: Goal
    device: torch.device

    def settings(self, values: Values) -> TrainingSettings:
        given = self.recipe.settings.model_dump(exclude_unset=True)
        return parse(self.recipe.kind.Settings, given | values)

    def fit(self, values: Values, watch: Watcher | None = None) -> Run:
        recipe = replace(self.recipe, settings=self.settings(values))
        return fit_as_read(recipe, self.source, self.data, self.device, watch)

    def score(self, run: Trained) -> float:
        metric = self.goal.metric
        forecasts = self.goal.model_dump(exclude={"metric"})
        scores = evaluate(
            run, self.data, part="valid", metrics=[metric], device=str(self.device), **forecasts
        )
        if not math.isfinite(scores[metric]):
            raise InputError(f"its {metric} is {scores[metric]}")
        return scores[metric]

    def _watcher(self, should_prune: Pruner) -> Watcher:
        """It compares the metric, since losses of different settings need not be on one scale."""

        def watch(so_far: Trained) -> None:
            epochs = len(so_far.history)
            planned = so_far.model.settings.epochs
            pruning_epochs = [math.ceil(share * planned) for share in PRUNING_POINTS]
            points = [n for n, epoch in enumerate(pruning_epochs) if epoch == epochs]
            if points:
                score = self.score(so_far)
                if should_prune(points[-1], score):
                    raise _Pruned(score, epochs)

        return watch

    def run(self, trial: Trial, should_prune: Pruner | None, with_notes: bool) -> Outcome:
        """Whatever goes wrong with these settings makes a failed trial, and raises nothing."""
        started = time.perf_counter()
        run = None
        watch = None if should_prune is None else self._watcher(should_prune)
        quiet = warnings.catch_warnings(action="ignore", category=Notice)
        try:
            with contextlib.nullcontext() if with_notes else quiet:
                fitted = self.fit(trial.values, watch)
                score = self.score(fitted)
            run = fitted
            ending = {"state": "complete", "score": score, "epochs": len(run.history)}
        except _Pruned as pruned:
            ending = {"state": "pruned", "score": pruned.score, "epochs": pruned.epochs}
        except Exception as error:
            cause = str(error) if isinstance(error, InputError) else repr(error)
            ending = {"state": "failed", "error": cause}
        seconds = time.perf_counter() - started
        return Outcome(trial.model_copy(update=ending | {"seconds": seconds}), run)
