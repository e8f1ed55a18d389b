"""Gives a log the sequences that are listed for it, whether they have events or not."""

from dataclasses import replace

import numpy as np
import pandas as pd

from python_models.data import hashing
from python_models.data.events.intervals import Intervals
from python_models.data.events.log import Log
from python_models.data.sequences import Array
from python_models.data.source_dtypes import by_name
from python_models.errors import InputError


def places_of(names: list[str], among: list[str]) -> Array:
    return pd.Index(among, dtype="str").get_indexer(pd.Index(names, dtype="str"))


def _with_ids(log: Log, ids: list[str], listing: Intervals) -> Log:
    """With these sequences, in this order. Those that the log lacks have no events."""
    places = places_of(log.ids, ids)
    owners = places[log.owners]
    ordered = log.keeping(np.argsort(owners, kind="stable"))
    ends = None
    if log.ends is not None:
        ends = np.full(len(ids), np.nan)
        ends[places] = log.ends
    dtypes = ordered.source_dtypes
    if dtypes is not None:
        has_new_ids = len(ids) > len(log.ids)
        values = by_name(listing.ids or [], listing.id_values) if has_new_ids else dtypes.ids
        dtypes = replace(dtypes, ids=values.loc[ids])
    lengths = np.bincount(owners, minlength=len(ids))
    return replace(ordered, ids=ids, lengths=lengths, ends=ends, source_dtypes=dtypes)


def with_own_list(log: Log) -> Log:
    """With the sequences of its rows that are no events."""
    if log.stated is None or (ids := log.stated.intervals.ids) is None:
        return log
    return _with_ids(log, ids, log.stated.intervals)


def with_all_listed(logs: list[Log], observed: Intervals) -> list[Log]:
    """Sequences that no file has are dealt out to the files, in proportion to their sizes."""
    assert observed.ids is not None
    is_in_a_log = np.zeros(len(observed.ids), bool)
    for log in logs:
        places = places_of(log.ids, observed.ids)
        if (places < 0).any():
            raise InputError(
                f"{log.where_sequence(int(places.argmin()))}: the id {log.ids[places.argmin()]!r} "
                f"is not in {observed.cited.name}, which must list every sequence (`observed`)"
            )
        is_in_a_log[places] = True
    unplaced = np.flatnonzero(~is_in_a_log)
    sizes = np.cumsum([len(log.ids) for log in logs])
    draws = hashing.uniform(hashing.of_names([observed.ids[n] for n in unplaced]))
    dealt = np.searchsorted(sizes, draws * sizes[-1])
    listed = []
    for number, log in enumerate(logs):
        places = np.union1d(places_of(log.ids, observed.ids), unplaced[dealt == number])
        listed.append(_with_ids(log, [observed.ids[n] for n in places], observed))
    return listed


def owners_in(log: Log, intervals: Intervals) -> Array:
    """Of the intervals that each of the log's sequences has."""
    if intervals.ids is None:
        return np.zeros(len(log.ids), np.int64)
    return (
        np.arange(len(log.ids)) if intervals.ids is log.ids else places_of(log.ids, intervals.ids)
    )
