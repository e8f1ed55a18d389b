"""Keeps what a run has learned from out of what it is scored on."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from python_models import notes
from python_models.data.events.dataset import EventData
from python_models.data.fingerprint import Fingerprint
from python_models.data.series.dataset import SeriesData
from python_models.errors import InputError
from python_models.jobs import data as datasets
from python_models.jobs.data import AnyData
from python_models.jobs.reader import RunReader
from python_models.training.run import Trained

UNSEEN = "unseen"  # the name of the part that is scored on changed data


class Scored(NamedTuple):
    data: datasets.Data
    part: str  # the split to score, or all
    label: str  # what the result calls it


def record_of(run: Trained) -> Fingerprint | None:
    """What the run has seen. One that keeps no record gets it from its data, if that is unchanged."""
    if run.seen is not None:
        return run.seen
    try:
        with notes.discarded():
            return Fingerprint.of(RunReader.of(run).read())
    except InputError:
        notes.warn(
            f"{run.name} keeps no record of its events, and its own data is gone or has changed. "
            "Any of this data that it was trained on is scored too. To mend that, fit it again"
        )
        return None


def _only_new(data: AnyData, seen: Fingerprint, split: str) -> AnyData:
    """The data with only what is new in `split`."""
    if isinstance(data, EventData):
        events = seen.new_events(data, data.splits[split])
        return replace(data, splits=data.splits | {split: events})
    assert isinstance(data, SeriesData)
    windows = data.splits[split]
    new = windows[np.flatnonzero(seen.new_windows(data, windows.origins))]
    return replace(data, splits=data.splits | {split: new})


def _as_one_test_split(data: AnyData) -> AnyData:
    if isinstance(data, EventData):
        return replace(data, splits=data.splits | {"test": data.sequences})
    assert isinstance(data, SeriesData)
    return replace(data, splits=data.splits | {"test": data.windows("all")})


def validating(data: AnyData, seen: Fingerprint | None) -> AnyData:
    """The data with only what is new in its validation split, unless nothing is."""
    if seen is None:
        return data
    new = _only_new(data, seen.for_data(data), "valid")
    return new if new.splits["valid"].count else data


def _with_seen_training(data: datasets.Data, seen: Fingerprint) -> datasets.Data:
    """The trivial predictors learn from what the run saw, if this data holds enough of that."""
    if not isinstance(data, EventData):
        return data
    old = seen.seen_events(data)
    return replace(data, splits=data.splits | {"train": old}) if old.gaps().any() else data


def _note_left_out(run: Trained, before: int, after: int) -> None:
    if after < before:
        what = f"only what is new to it is scored: {after:,} of {before:,}"
    else:
        what = "all of it is new to the run, unless ids or times were rewritten or rounded"
    notes.remark(f"this is not the data and split that {run.name} was fitted on; {what}")


def _require_some(run: Trained, data: datasets.Data, split: str) -> None:
    if not data.splits[split].count:
        advice = ". A `final` run needs later or other `data`" if run.manifest.final else ""
        raise InputError(
            f"{run.name} was trained on all that there is to score in this data{advice}"
        )


def _new_in_split(run: Trained, data: datasets.Data, seen: Fingerprint, split: str) -> Scored:
    new = _only_new(data, seen, split)
    _require_some(run, new, split)
    return Scored(new, split, split)


def _all_that_is_new(run: Trained, data: datasets.Data, seen: Fingerprint) -> Scored:
    all_as_test = _as_one_test_split(data)
    new = _only_new(all_as_test, seen, "test")
    _require_some(run, new, "test")
    _note_left_out(run, all_as_test.splits["test"].count, new.splits["test"].count)
    return Scored(_with_seen_training(new, seen), "test", UNSEEN)


def to_score(run: Trained, data: datasets.Data, part: str) -> Scored:
    """The run's own data keeps its splits. Of any other, only what is new to the run is scored."""
    if run.manifest.final and run.seen is not None:  # none of its splits is held out
        return _all_that_is_new(run, data, run.seen.for_data(data))
    unchanged = Scored(data, part, part)
    if data.hash() == run.manifest.data.hash:
        # The run that this one began from may have seen some of its test split.
        seen = record_of(run) if run.manifest.continued and part == "test" else None
        return unchanged if seen is None else _new_in_split(run, data, seen, part)
    seen = record_of(run)
    if seen is None or seen.has_same_events(Fingerprint.of(data)):
        return unchanged
    seen = seen.for_data(data)
    if isinstance(data, EventData) and data.came_split and part != "all":
        scored = _new_in_split(run, data, seen, part)
        _note_left_out(run, data.splits[part].count, scored.data.splits[part].count)
        return scored
    return _all_that_is_new(run, data, seen)
