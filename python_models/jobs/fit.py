"""The job `fit`."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import torch

import tppkernels
from python_models.data.calendar import NO_CALENDAR, Calendar
from python_models.data.events import weekly
from python_models.data.events.dataset import EventData
from python_models.data.table import Source
from python_models.errors import InputError
from python_models.jobs import data as datasets
from python_models.registry import DEFAULT_MODEL, model_class
from python_models.settings import check_count, parse, read_config
from python_models.training import processes, run
from python_models.training.trainer import Trainer


def _check_same(folder: Path, old: run.Manifest, new: run.Manifest) -> None:
    def fixed(manifest: run.Manifest) -> dict[str, Any]:
        timing = {key: manifest.data.options.get(key) for key in ("calendar", "timezone")}
        basics = {"model": manifest.model, "seed": manifest.seed, "data": manifest.data.hash}
        return basics | timing | manifest.settings

    before, now = fixed(old), fixed(new)
    for key, value in before.items():
        if now.get(key) != value:
            raise InputError(
                f"cannot resume {folder}: its {key} was {value}, and is now {now.get(key)}"
            )


def _calendar(data: EventData, mode: str) -> Calendar:
    calendar, notes = weekly.choose(data, mode)
    datasets.announce(notes)
    return calendar


def fit(
    data: Source,
    out: str | Path,
    *,
    model: str | None = None,
    seed: int | None = None,
    epochs: int | None = None,
    config: str | Path | None = None,
    settings: Mapping[str, Any] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    device: str | None = None,
    progress: bool = False,
    **read: Any,
) -> run.Run:
    """Trains `model` on `data` and saves the run in the folder `out`.

    `epochs` overrides `settings`, which override the file `config`. `read` takes the fields of
    `ReadOptions`. With `resume`, whatever is not given comes from the run.
    """
    if resume and overwrite:
        raise InputError("pass `resume=True` or `overwrite=True`, not both")
    folder, target = Path(out), processes.start(device)
    values = {**(read_config(config) if config else {}), **(settings or {})}
    values |= {} if epochs is None else {"epochs": epochs}
    read = {key: value for key, value in read.items() if value is not None}
    old = None
    if resume and processes.on_first((folder / run.MANIFEST).exists):
        old = processes.on_first(lambda: run.read_manifest(folder))
        model, seed = model or old.model, old.seed if seed is None else seed
        values = (old.settings if model == old.model else {}) | values
        read = old.data.options | read
    else:
        processes.on_first(lambda: run.check_free(folder, overwrite))
    name, seed = model or DEFAULT_MODEL, seed or 0
    check_count("seed", seed, 0, 2**63 - 1)
    kind = model_class(name)
    chosen, options = parse(kind.Settings, values), datasets.read_options(read)
    for flag in kind.ignored_options:
        if getattr(options, flag):
            raise InputError(f"the model {name} makes no use of `{flag}`")

    as_read = datasets.load(data, kind, options, fitted=datasets.as_fitted(old) if old else None)
    datasets.announce(as_read.guesses)
    dataset, calendar = as_read, NO_CALENDAR
    if isinstance(as_read, EventData):
        calendar = old.data.calendar if old else _calendar(as_read, options.calendar or "auto")
        dataset = as_read.on_model_clock(calendar)
    train, valid = dataset.splits["train"], dataset.splits["valid"]
    manifest = run.Manifest(
        format=old.format if old else run.FORMAT,
        version=tppkernels.__version__,
        model=name,
        seed=seed,
        settings=chosen.model_dump(mode="json"),
        # The stored weights belong to the stored statistics, which another version may have measured.
        statistics=old.statistics if old else kind.measure(dataset, chosen).model_dump(mode="json"),
        data=datasets.record(data, options, as_read, calendar),
    )
    if old is not None:
        _check_same(folder, old, manifest)
    with torch.random.fork_rng(devices=[target] if target.type == "cuda" else []):
        torch.manual_seed(seed)
        network = run.build_model(manifest)
        datasets.note_ignored_silence(name, network, as_read)
        examples = network.examples(train), network.examples(valid)
        for split, part in zip(("training", "validation"), examples, strict=True):
            if not part.count:
                raise InputError(
                    f"the {split} split has nothing to score. Give more data, or another `split`."
                )
        network.prepare(train)
        trainer = Trainer(network.to(target), seed)
        if old is None:
            processes.on_first(lambda: run.create(folder, manifest))
        elif saved := processes.on_first(lambda: run.latest_state(folder)):
            trainer.restore(*saved)
        trainer.fit(*examples, folder, progress)
    network.load_state_dict(trainer.best)
    return run.Run.of(folder, manifest, network, trainer.notes)


def fit_seeds(data: Source, out: str | Path, seeds: Iterable[int], **options: Any) -> list[run.Run]:
    """`fit` once for each seed, into out/seed-N."""
    folders = {seed: Path(out) / f"seed-{seed}" for seed in seeds}
    if not options.get("resume"):
        for folder in folders.values():
            run.check_free(folder, options.get("overwrite", False))
    return [fit(data, folder, seed=seed, **options) for seed, folder in folders.items()]
