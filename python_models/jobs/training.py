"""From a data set to a trained model. `fit` and `backtest` both go this way."""

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import torch

import tppkernels
from python_models import devices
from python_models.data.events.dataset import EventData
from python_models.data.events.trials import warn_if_trials
from python_models.data.formats.source import Source
from python_models.errors import InputError
from python_models.events.base import IntensityModel
from python_models.events.parts.amount_fitting import fit_amounts
from python_models.global_state import borrowed_random_numbers
from python_models.jobs import data as datasets
from python_models.jobs import ignored
from python_models.jobs.reader import Reader
from python_models.model import Model
from python_models.pace import choosing
from python_models.pace.learned import LearnedPace
from python_models.registry import DEFAULT_MODEL, model_class
from python_models.settings import TrainingSettings, check_seed, parse, read_config
from python_models.training import memory
from python_models.training.examples import Examples
from python_models.training.fitters import fitter_for
from python_models.training.record import TrainingRecord
from python_models.training.run import Manifest, build_model


def given_settings(
    config: str | Path | None, settings: Mapping[str, object] | None, epochs: int | None
) -> dict[str, object]:
    """`epochs` overrides `settings`, which override the file `config`."""
    values = read_config(config) if config else {}
    values.update(settings or {})
    if epochs is not None:
        values["epochs"] = epochs
    return values


@dataclass(frozen=True)
class Recipe:
    """What is to be trained, and how its data is read."""

    name: str
    kind: type[Model]
    settings: TrainingSettings
    seed: int
    reader: Reader
    final: bool = False  # once validation has chosen, it is trained again on all of the data

    def __post_init__(self) -> None:
        check_seed(self.seed)
        options = self.reader.options
        for keyword in self.kind.ignored_options:
            is_for_pace = keyword == "covariates" and self.reader.rules.covariates_set_pace
            if getattr(options, keyword) and not is_for_pace:
                raise InputError(f"the model {self.name} makes no use of `{keyword}`")
        if options.covariate_time and not options.covariates:
            raise InputError("`covariate_time` needs `covariates`")

    @classmethod
    def of(
        cls,
        model: str | None,
        seed: int | None,
        settings: dict[str, object],
        read: dict[str, object],
    ) -> "Recipe":
        name = model or DEFAULT_MODEL
        kind = model_class(name)
        chosen = parse(kind.Settings, settings)
        return cls(name, kind, chosen, seed or 0, Reader.for_new_run(kind, read))

    @classmethod
    def like(
        cls, earlier: Manifest, seed: int | None, settings: dict[str, object], reader: Reader
    ) -> "Recipe":
        """What is not given comes from the `earlier` run."""
        kind = model_class(earlier.model)
        chosen = parse(kind.Settings, earlier.settings | settings)
        return cls(earlier.model, kind, chosen, earlier.seed if seed is None else seed, reader)

    def as_final(self) -> "Recipe":
        return replace(self, reader=self.reader.for_final_run(), final=True)


def choose_pace(data: EventData, reader: Reader) -> LearnedPace:
    warn_if_trials(data)
    return choosing.choose_pace(data, reader.options, reader.rules.covariates_set_pace)


def _pace(data: datasets.Data, recipe: Recipe, earlier: Manifest | None) -> LearnedPace:
    if not isinstance(data, EventData):
        return LearnedPace()
    if earlier is None:
        return choose_pace(data, recipe.reader)
    return replace(earlier.data.pace, calendar=data.calendar_with(earlier.data.calendar))


class Plan(NamedTuple):
    manifest: Manifest
    data: datasets.Data  # on the model's clock
    as_read: datasets.Data


def plan(
    recipe: Recipe, source: Source, as_read: datasets.Data, earlier: Manifest | None = None
) -> Plan:
    """With an `earlier` run, its pace and statistics stay, as its weights belong to them."""
    pace = _pace(as_read, recipe, earlier)
    data = as_read.on_model_clock(pace.of(as_read)) if isinstance(as_read, EventData) else as_read
    if earlier is None:
        statistics = recipe.kind.measure(data, recipe.settings).model_dump(mode="json")
    else:
        statistics = earlier.statistics
    manifest = Manifest(
        version=tppkernels.__version__,
        model=recipe.name,
        seed=recipe.seed,
        settings=recipe.settings.model_dump(mode="json"),
        statistics=statistics,
        final=recipe.final,
        data=recipe.reader.record(source, as_read, pace),
    )
    return Plan(manifest, data, as_read)


@contextlib.contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Leaves the caller's random numbers as they were."""
    with borrowed_random_numbers(device):
        devices.seed(seed, device)
        yield


class Start(NamedTuple):
    model: Model
    train: Examples
    valid: Examples


def start(manifest: Manifest, data: datasets.Data, earlier: Model | None = None) -> Start:
    """A model at its starting values, or at those of an `earlier` one, and what it learns from."""
    with memory.counting_weights(memory.TRAINING_COPIES):
        model = build_model(manifest)
    ignored.warn_of_settings(manifest.model, model)
    ignored.warn_of_silence(manifest.model, model, data)
    train = model.examples(data.splits["train"])
    valid = model.examples(data.splits["valid"])
    for split, part in (("training", train), ("validation", valid)):
        if not part.count:
            raise InputError(
                f"the {split} split has nothing to score. Give more data, or another `split`."
            )
    if earlier is None:
        model.prepare(data.splits["train"])
    else:
        model.load_state_dict(earlier.state_dict())
        ignored.warn_of_new_endings(manifest.model, model, data)
    if isinstance(model, IntensityModel) and isinstance(data, EventData):
        fit_amounts(model, data.learned_from())
    return Start(model, train, valid)


def trained_again(
    plan: Plan, trial: TrainingRecord, earlier: Model | None, device: torch.device, progress: bool
) -> Model:
    """On the training and validation parts together, for as long as a `trial` on the first chose."""
    manifest, data, _ = plan
    assert isinstance(data, EventData)
    data = replace(data, splits=data.splits | {"train": data.learned_from()})
    with seeded(manifest.seed, device):
        model, train, _ = start(manifest, data, earlier)
        trainer = fitter_for(model.to(device), manifest.seed, data)
        trainer.repeat(trial, train, progress)
    model.load_state_dict(trainer.best)
    return model
