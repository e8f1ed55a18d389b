"""The order of events that have one time stamp."""

from typing import NamedTuple

import numpy as np

from python_models import notes
from python_models.data import hashing
from python_models.data.sequences import Array


class Rows(NamedTuple):
    """A table's events, in the file's order."""

    owners: Array  # into ids
    times: Array
    types: Array  # into type_names
    carried: list[Array]  # the features, and the amount
    ids: list[str]
    type_names: list[str]


def _by_type(rows: Rows) -> Array:
    return np.lexsort([*rows.carried, rows.types, rows.times, rows.owners])


def _by_hash(rows: Rows) -> Array:
    """An order that depends on no row's place, and tells nothing of an event's type."""
    order = _by_type(rows)
    owners = rows.owners[order]
    times = rows.times[order]
    types = rows.types[order]
    draws = hashing.uniform(
        hashing.of_names(rows.ids)[owners],
        times,
        hashing.of_names(rows.type_names)[types],
        hashing.ranks_among_equals(owners, times, types),
    )
    return order[np.lexsort([draws, times, owners])]


def _by_owner(rows: Rows) -> Array:
    """As a stable `argsort` of the owners, in a fraction of its time."""
    count = len(rows.owners)
    return np.sort(rows.owners.astype(np.int64) * count + np.arange(count)) % count


def _as_written(rows: Rows) -> Array | None:
    """The file's order if it is the order of time in every sequence, or its reverse if that is."""
    order = _by_owner(rows)
    steps = np.diff(rows.times[order])[np.diff(rows.owners[order]) == 0]
    if (steps >= 0).all():
        return order
    if (steps <= 0).all():
        return np.lexsort([-np.arange(len(order)), rows.owners])
    return None


def event_order(rows: Rows, rule: str) -> Array:
    """The rows by sequence and time, with ties settled by `rule`: auto, type or file."""
    if rule == "type":
        return _by_type(rows)
    if rule == "file":
        return np.lexsort([rows.times, rows.owners])
    if (order := _as_written(rows)) is not None:
        return order
    order = _by_hash(rows)
    tied = (np.diff(rows.times[order]) == 0) & (np.diff(rows.owners[order]) == 0)
    if (tied & (np.diff(rows.types[order]) != 0)).any():
        notes.guess(
            "ties: the rows are not in time order, so events at one time get a random order (`ties`)"
        )
    return order
