"""From the arguments of `tune` to the terms of a search, and what runs its trials."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeVar

from python_models.data.events.dataset import EventData
from python_models.data.formats.source import Source
from python_models.errors import InputError
from python_models.evaluation.options import ForecastOptions
from python_models.events.base import EventModel
from python_models.events.baselines.hawkes import Hawkes
from python_models.events.repeat_buying.model import RepeatBuying
from python_models.jobs import data as datasets
from python_models.jobs.training import Recipe
from python_models.jobs.trials import TrialRunner
from python_models.registry import DEFAULT_MODEL, model_class
from python_models.training import processes
from python_models.tuning.folder import SearchTerms
from python_models.tuning.goal import Goal, for_events, for_series
from python_models.tuning.space import Space, default_space, read_space

T = TypeVar("T")


def _either(given: T | None, stored: T) -> T:
    return stored if given is None else given


@dataclass(frozen=True)
class Asked:
    """What the caller gave. Whatever is missing comes from an earlier search, or is the default."""

    model: str | None
    seed: int | None
    settings: dict[str, object]
    read: dict[str, object]
    space: Mapping[str, object] | None
    metric: str | None
    forecasts: ForecastOptions
    prune: bool | None

    def completed_from(self, old: SearchTerms) -> Asked:
        given = self.forecasts
        forecasts = ForecastOptions(
            horizon=_either(given.horizon, old.goal.horizon),
            window=_either(given.window, old.goal.window),
            tolerance=_either(given.tolerance, old.goal.tolerance),
            samples=_either(given.samples, old.goal.samples),
            decoder=_either(given.decoder, old.goal.decoder),
        )
        return Asked(
            model=old.model,
            seed=_either(self.seed, old.seed),
            settings={**old.fixed, **self.settings},
            read={**old.options, **self.read},
            space=_either(self.space, old.model_dump()["space"]),
            metric=_either(self.metric, old.goal.metric),
            forecasts=forecasts,
            prune=_either(self.prune, old.prune),
        )


def _recipe(asked: Asked) -> Recipe:
    is_series = not issubclass(model_class(asked.model or DEFAULT_MODEL), EventModel)
    read = asked.read
    if is_series and asked.forecasts.horizon is not None:
        read = read | {"horizon": asked.forecasts.horizon}
    return Recipe.of(asked.model, asked.seed, asked.settings, read)


def _space(asked: Asked, recipe: Recipe) -> Space:
    if asked.space is not None:
        space = read_space(recipe.kind.Settings, asked.space)
        if both := [name for name in space if name in asked.settings]:
            raise InputError(f"setting {both[0]} is searched (`space`), so it cannot be fixed too")
        return space
    if recipe.kind in (Hawkes, RepeatBuying):
        raise InputError(
            f"{recipe.name} is fitted to its maximum likelihood, whatever the training settings. To "
            "search its other settings, such as endings, give a `space`."
        )
    if not (space := default_space(recipe.settings, asked.settings)):
        raise InputError("every setting that is searched by default is fixed. Give a `space`.")
    return space


def _goal(asked: Asked, recipe: Recipe, data: datasets.Data) -> Goal:
    if not data.splits["valid"].count:
        raise InputError("a search needs a validation split. Give more data, or another `split`.")
    if isinstance(data, EventData):
        return for_events(recipe.kind, data, asked.metric, asked.forecasts)
    if asked.forecasts._replace(horizon=None).is_given:  # a series has a horizon too
        raise InputError(
            "`window`, `tolerance`, `samples` and `decoder` are for events, not series"
        )
    return for_series(data, asked.metric)


def set_up(
    asked: Asked, source: Source, device: str | None, progress: bool
) -> tuple[SearchTerms, TrialRunner]:
    """Reads the data, and checks everything that can be checked before the first trial."""
    recipe = _recipe(asked)
    space = _space(asked, recipe)
    target = processes.start(device)
    data = recipe.reader.read(source)
    datasets.show_reading(data, progress)
    settings = recipe.settings.model_dump(mode="json")
    terms = SearchTerms(
        model=recipe.name,
        seed=recipe.seed,
        data=data.hash(),
        options=recipe.reader.options.given(),
        fixed={name: settings[name] for name in asked.settings},
        settings=settings,
        space=space,
        goal=_goal(asked, recipe, data),
        prune=bool(asked.prune),
    )
    return terms, TrialRunner(recipe, source, data, terms.goal, target)
