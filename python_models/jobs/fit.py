"""The job `fit`."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from python_models import files, notes
from python_models.data.events.dataset import EventData
from python_models.data.fingerprint import Fingerprint
from python_models.data.formats.source import Source
from python_models.data.options import PACE_OPTIONS
from python_models.errors import InputError
from python_models.jobs import data as datasets
from python_models.jobs import keywords, mismatches, running, small_jobs, training, unseen
from python_models.jobs.reader import Reader
from python_models.jobs.run import Run
from python_models.jobs.training import Plan, Recipe
from python_models.pace.following import model_counts
from python_models.registry import form_for, model_class
from python_models.settings import TrainingSettings
from python_models.training import folders, memory, processes
from python_models.training import run as runs
from python_models.training.abilities import MeasuresAgain
from python_models.training.fitters import fitter_for
from python_models.training.run import Manifest, State, Trained
from python_models.training.trainer import Trainer

Watcher = Callable[[Trained], None]  # sees the running average after each epoch but the last


@dataclass(frozen=True)
class _Asked:
    """What the caller gave. Whatever is missing comes from an earlier run, or is the default."""

    data: Source
    model: str | None
    seed: int | None
    settings: dict[str, object]
    read: dict[str, object]
    progress: bool
    final: bool


@dataclass(frozen=True)
class _Job:
    """A fit that is ready to train: a new one, a resumed one, or one that goes on from a run."""

    plan: Plan
    seen: Fingerprint  # the training and validation parts of this data
    inherited: Fingerprint | None = None  # what the run that this one goes on from had seen
    parent: Trained | None = None  # that run, until there is a checkpoint
    state: State | None = None  # to resume from
    is_resumed: bool = False  # its folder has its manifest already

    def placed_in(self, folder: Path) -> "_Job":
        return replace(self, plan=self.plan._replace(manifest=self.plan.manifest.placed_in(folder)))


def _afresh(asked: _Asked) -> _Job:
    recipe = Recipe.of(asked.model, asked.seed, asked.settings, asked.read)
    recipe = recipe.as_final() if asked.final else recipe
    as_read = recipe.reader.read(asked.data)
    datasets.show_reading(as_read, asked.progress)
    return _Job(training.plan(recipe, asked.data, as_read), Fingerprint.of(as_read))


def _fixed_on_resume(manifest: Manifest) -> dict[str, object]:
    options = manifest.data.options
    return {
        "seed": manifest.seed,
        "data": manifest.data.hash,
        **{key: options.get(key) for key in (*PACE_OPTIONS, "timezone")},
        **manifest.settings,
    }


def _changed(folder: Path, key: str, before: object, now: object) -> InputError:
    return InputError(f"cannot resume {folder}: its {key} was {before}, and is now {now}")


def _check_same(folder: Path, old: Manifest, new: Manifest) -> None:
    now = _fixed_on_resume(new)
    for key, value in _fixed_on_resume(old).items():
        if now.get(key) == value:
            continue
        if key == "data":
            raise InputError(
                f"cannot resume {folder}: its data has changed. To train it on new data, pass it as "
                "`from_run`."
            )
        raise _changed(folder, key, value, now.get(key))


def _resumed(asked: _Asked, folder: Path) -> _Job:
    old = processes.on_first(lambda: runs.read_manifest(folder))
    state = processes.on_first(lambda: runs.latest_state(folder))
    if old.continued and state is None:
        raise InputError(f"{folder} has no checkpoint. Start it again with `overwrite=True`.")
    model = form_for(asked.model, old.data.options) or old.model
    if model != old.model:
        model_class(model)  # a misspelt name gets a suggestion
        raise _changed(folder, "model", old.model, model)
    if asked.final and not old.final:
        raise _changed(folder, "`final`", old.final, asked.final)
    if old.final and old.continued and not (state and state.record.finished):
        raise InputError(
            f"{folder} was to be trained again from another run's weights, which it does not hold. "
            "Start it again with `overwrite=True`."
        )
    recipe = Recipe.like(old, asked.seed, asked.settings, Reader.to_resume(old, asked.read))
    as_read = recipe.reader.read(asked.data)
    if isinstance(as_read, EventData):
        mismatches.check_holidays(old.data, as_read, recipe.reader.options)
    datasets.show_reading(as_read, asked.progress)
    inherited = None if state is None else state.seen
    manifest, data, _ = training.plan(
        recipe, asked.data, unseen.validating(as_read, inherited), old
    )
    _check_same(folder, old, manifest.with_data(hash=as_read.hash()))
    return _Job(
        Plan(old, data, as_read), Fingerprint.of(as_read), inherited, state=state, is_resumed=True
    )


def _continued(asked: _Asked, parent: Trained) -> _Job:
    old = parent.manifest
    if form_for(asked.model, old.data.options) not in (None, old.model):
        raise InputError(f"`model={asked.model!r}`: {parent.name} is a {old.model} run")
    for key, value in asked.settings.items():
        if key not in TrainingSettings.model_fields and old.settings.get(key, value) != value:
            raise InputError(
                f"setting {key} was {old.settings[key]} in {parent.name}. With `from_run`, only "
                f"these may change: {', '.join(TrainingSettings.model_fields)}."
            )
    recipe = Recipe.like(old, asked.seed, asked.settings, Reader.to_continue(parent, asked.read))
    recipe = recipe.as_final() if asked.final else recipe
    as_read = recipe.reader.read_for(parent, asked.data)
    datasets.show_reading(as_read, asked.progress)
    inherited = unseen.record_of(parent)
    manifest, data, _ = training.plan(
        recipe, asked.data, unseen.validating(as_read, inherited), old
    )
    statistics = old.statistics
    if isinstance(parent.model, MeasuresAgain) and isinstance(data, EventData):
        statistics = parent.model.measure_again(data).model_dump(mode="json")
    manifest = manifest.model_copy(update={"statistics": statistics, "continued": True})
    manifest = manifest.with_data(hash=as_read.hash())
    return _Job(Plan(manifest, data, as_read), Fingerprint.of(as_read), inherited, parent)


def _train(
    job: _Job,
    device: torch.device,
    *,
    folder: Path | None = None,
    progress: bool = False,
    watch: Watcher | None = None,
    is_whole_job: bool = True,
) -> Run:
    manifest, data, as_read = job.plan
    seen = job.seen if job.inherited is None else job.seen | job.inherited
    with training.seeded(manifest.seed, device):
        earlier = None if job.parent is None else job.parent.model
        model, train, valid = training.start(manifest, data, earlier)
        if is_whole_job:
            running.note_if_compiling(small_jobs.of_fit(model, train.count))
        trainer = fitter_for(model.to(device), manifest.seed, data)
        if job.state is not None:
            trainer.restore(job.state.tensors, job.state.stored_record)

        was_finished = trainer.record.finished

        def save(weights: dict[str, Tensor]) -> None:
            if folder is not None:
                checkpoint = State(trainer.tensors(), trainer.stored_record, job.inherited)
                runs.save_epoch(folder, State(weights, trainer.stored_record, seen), checkpoint)

        def after_epoch() -> None:
            if trainer.record.finished:  # the run is saved below, once it is whole
                return
            processes.on_first(lambda: save(trainer.best))
            if watch is not None and isinstance(trainer, Trainer):
                watch(Trained.of(manifest, trainer.average, trainer.record, seen))

        if folder is not None and not job.is_resumed:
            processes.on_first(lambda: runs.write_manifest(folder, manifest))
        if job.parent is not None:
            processes.on_first(lambda: save(trainer.best))
        trainer.fit(train, valid, after_epoch, progress)
    model.load_state_dict(trainer.best)
    if not was_finished:
        if manifest.final:
            model = training.trained_again(job.plan, trainer.record, earlier, device, progress)
        if isinstance(as_read, EventData):
            trainer.record.model_counts = model_counts(model, manifest.data.pace, as_read)
        processes.on_first(lambda: save(model.state_dict()))
    return Run.of(manifest, model, trainer.record, seen)


@memory.advising(memory.SMALLER_MODEL)
def fit_as_read(
    recipe: Recipe,
    source: Source,
    as_read: datasets.Data,
    device: torch.device,
    watch: Watcher | None = None,
    progress: bool = False,
) -> Run:
    """`fit` on data that has been read already. It writes nothing."""
    job = _Job(training.plan(recipe, source, as_read), Fingerprint.of(as_read))
    return _train(job, device, progress=progress, watch=watch, is_whole_job=False)


@contextlib.contextmanager
def _writing(folder: Path) -> Iterator[None]:
    """Locks the folder. If all goes well, a run that was trained beside its old one replaces that."""
    with contextlib.ExitStack() as stack:
        processes.on_first(lambda: stack.enter_context(folders.locked(folder)))
        yield
        processes.on_first(lambda: folders.promote(folder))


@running.job
@memory.advising(memory.SMALLER_MODEL)
def fit(
    data: Source,
    out: str | Path | None = None,
    *,
    model: str | None = None,
    seed: int | None = None,
    epochs: int | None = None,
    config: str | Path | None = None,
    settings: Mapping[str, object] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    from_run: str | Path | Trained | None = None,
    final: bool = False,
    device: str | None = None,
    progress: bool = False,
    **read: object,
) -> Run:
    """Trains a model on a log of events, or on a series.

    Args:
        data: A DataFrame, a file, a folder of splits or a hub address.
        out: The folder to save the run in, after every epoch. Without it, nothing is written.
        model: A name from Models in the manual. By default, `hawkes-attention`.
        seed: The seed of the starting weights and of the order of batches. By default, 0.
        epochs: The most passes over the training data. It overrides `settings`.
        config: A TOML or JSON file of settings.
        settings: The model's settings, which override `config`.
        resume: Goes on with the interrupted run in `out`. What is not given comes from that run.
        overwrite: Replaces the run in `out`, once the new one is finished.
        from_run: A run to go on training with this data. What is not given comes from that run.
        final: Learns from all of the data, exactly as `backtest` does from the past: validation
            chooses the number of epochs, and the model is then trained again. It is the run to
            deploy. It has no test split, so `evaluate` needs data that it has not seen.
        device: `cpu`, `cuda` or `cuda:N`. By default, CUDA if there is one.
        progress: Shows what was read, and each epoch, on standard error.
        **read: How to read the data, such as `time_column`, `amount` and `features`, and what sets
            its pace, such as `holidays` and `covariates`. See Data and The pace in the manual.

    Returns:
        The `Run`, whose methods answer questions about the data.

    Raises:
        InputError: The data or an argument cannot be used, or `out` is taken.

    Examples:
        Twenty sequences that each have one event per unit of time:

        >>> log = pd.DataFrame({"id": np.repeat(range(20), 10), "time": np.tile(range(10), 20)})
        >>> run = models.fit(log, model="hawkes")
        >>> round(run.parameters().base.item(), 2)  # events per unit of time
        1.0

        The default model is a neural one. Given a folder, the run is saved there:

        >>> run = models.fit(log, "run", epochs=1, settings={"least_steps": 2})
        >>> run.manifest.model, run.path.name
        ('hawkes-attention', 'run')
    """
    keywords.check_keywords(fit, read)
    if resume and overwrite:
        raise InputError("pass `resume=True` or `overwrite=True`, not both")
    if resume and out is None:
        raise InputError("`resume=True` needs the run's folder as `out`")
    data = datasets.checked(data)
    target = processes.start(device)
    asked = _Asked(
        data=data,
        model=form_for(model, read),
        seed=seed,
        settings=training.given_settings(config, settings, epochs),
        read=keywords.without_none(read),
        progress=progress,
        final=final,
    )

    def new_job() -> _Job:
        return _afresh(asked) if from_run is None else _continued(asked, runs.open_run(from_run))

    frame = data.copy(deep=False) if isinstance(data, pd.DataFrame) else None
    inherited = from_run.tables if isinstance(from_run, Trained) else {}
    tables = {keyword: x for keyword, x in inherited.items() if keyword not in asked.read}
    tables |= keywords.held_tables(read)
    if out is None:
        return _train(new_job(), target, progress=progress).at(None, frame, tables)
    folder = files.path_of(out)
    with _writing(folder):
        if resume and (work_folder := processes.on_first(lambda: folders.to_resume(folder))):
            job = _resumed(asked, work_folder)
        else:
            processes.on_first(lambda: folders.check_free(folder, overwrite))
            job = new_job().placed_in(folder)
            work_folder = processes.on_first(lambda: folders.for_new_run(folder))
        run = _train(job, target, folder=work_folder, progress=progress)
    return run.at(folder, frame, tables)


@notes.each_once()
def fit_seeds(data: Source, out: str | Path, seeds: Iterable[int], **options: Any) -> list[Run]:
    """Calls `fit` once for each seed, and saves the runs side by side, ready for `compare`.

    Args:
        data: A DataFrame, a file, a folder of splits or a hub address.
        out: The parent folder. The run with seed N goes into `out/seed-N`.
        seeds: The seeds, one for each run.
        **options: Any other keywords of `fit`.

    Returns:
        The runs, in the order of `seeds`.

    Raises:
        InputError: As in `fit`. If any of the folders is taken, it is raised before the first fit.

    Examples:
        >>> log = pd.DataFrame({"id": np.repeat(range(20), 10), "time": np.tile(range(10), 20)})
        >>> runs = models.fit_seeds(log, "runs", [0, 1], model="hawkes")
        >>> [run.path.as_posix() for run in runs]
        ['runs/seed-0', 'runs/seed-1']
    """
    data = datasets.checked(data)
    by_seed = {seed: files.path_of(out) / f"seed-{seed}" for seed in seeds}
    if not options.get("resume"):
        for folder in by_seed.values():
            folders.check_free(folder, options.get("overwrite", False))
    return [fit(data, folder, seed=seed, **options) for seed, folder in by_seed.items()]
