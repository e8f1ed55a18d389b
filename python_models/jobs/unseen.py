"""Keeps what a run has learned from out of what it is scored on."""

import warnings
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from python_models.data.events.dataset import EventData
from python_models.data.seen import Seen
from python_models.data.series.dataset import SeriesData
from python_models.errors import InputError, Notice
from python_models.jobs import data as datasets
from python_models.training.run import Trained

UNSEEN = "unseen"  # the name of the part that is scored on changed data
AnyData = TypeVar("AnyData", bound=datasets.Data)


class Scored(NamedTuple):
    data: datasets.Data
    part: str  # the split to score, or all
    label: str  # what the result calls it


def record_of(run: Trained) -> Seen | None:
    """A run that keeps no record of what it saw gets one from its data, if that is as it was."""
    if run.seen is not None:
        return run.seen
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", Notice)
            return Seen.of(datasets.for_run(run, None, {}))
    except InputError:
        datasets.announce(
            [
                f"{run.name} keeps no record of its events, and its own data is gone or has changed. "
                "Any of this data that it was trained on is scored too. To mend that, fit it again"
            ]
        )
        return None


def _without(data: AnyData, seen: Seen, split: str, whole: bool = False) -> AnyData:
    """With only what is new in `split`. With `whole`, all that is new becomes that split."""
    if isinstance(data, EventData):
        events = seen.new_events(data, data.sequences if whole else data.splits[split])
        return replace(data, splits=data.splits | {split: events})
    assert isinstance(data, SeriesData)
    windows = data.windows("all" if whole else split)
    new = windows[np.flatnonzero(seen.new_windows(data, windows.origins))]
    return replace(data, splits=data.splits | {split: new})


def validating(data: AnyData, seen: Seen | None) -> AnyData:
    """With only what is new in the validation split, unless nothing is."""
    if seen is None:
        return data
    new = _without(data, seen, "valid")
    return new if new.splits["valid"].count else data


def _with_seen_training(data: datasets.Data, seen: Seen) -> datasets.Data:
    """The trivial predictors learn from what the run saw, if this data holds enough of that."""
    if not isinstance(data, EventData):
        return data
    old = seen.seen_events(data)
    return replace(data, splits=data.splits | {"train": old}) if old.gaps().any() else data


def to_score(run: Trained, data: datasets.Data, part: str) -> Scored:
    """The run's own data keeps its splits. Of any other, only what is new to the run is scored."""
    is_own = data.hash() == run.manifest.data.hash
    if is_own and not (run.manifest.continued and part == "test"):
        return Scored(data, part, part)
    seen = record_of(run)
    if seen is None or (not is_own and seen.has_same_events(Seen.of(data))):
        return Scored(data, part, part)
    keeps_test = is_own or (isinstance(data, EventData) and data.came_split)
    whole = part == "all" or (part == "test" and not keeps_test)
    split = "test" if whole else part
    new = _without(data, seen, split, whole)
    if not new.splits[split].count:
        raise InputError(f"{run.name} was trained on all that there is to score in this data")
    if not is_own:
        datasets.announce(
            [
                f"this is not the data that {run.name} was fitted on, so only what is new to it is scored"
            ]
        )
    if whole:
        return Scored(_with_seen_training(new, seen), split, UNSEEN)
    return Scored(new, split, split)
