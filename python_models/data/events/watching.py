"""Joins a log's events with all that says when they were watched, and checks that the two agree."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from python_models import notes
from python_models.clock.zones import WallClock
from python_models.data import hashing
from python_models.data.events.intervals import Intervals, Outline, are_dates
from python_models.data.events.log import FeatureChanges, Log, Watched
from python_models.data.events.observation import LOG
from python_models.data.events.observed_table import read_observed
from python_models.data.events.vocabulary import Vocabulary
from python_models.data.options import ReadOptions
from python_models.data.pauses import sort_keys
from python_models.data.sequences import Array
from python_models.data.source_dtypes import by_name
from python_models.data.tables.times import read_time
from python_models.errors import InputError

MANY_MISSED = 25  # events that a log's own rate expects. A silence this long is no chance


def _places(names: list[str], among: list[str]) -> Array:
    return pd.Index(among, dtype="str").get_indexer(pd.Index(names, dtype="str"))


def _with_ids(log: Log, ids: list[str], listing: Intervals) -> Log:
    """With these sequences, in this order. Those that the log lacks have no events."""
    places = _places(log.ids, ids)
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


def _with_own_list(log: Log) -> Log:
    """With the sequences of its rows that are no events."""
    if log.stated is None or (ids := log.stated.intervals.ids) is None:
        return log
    return _with_ids(log, ids, log.stated.intervals)


def _with_all_listed(logs: list[Log], observed: Intervals) -> list[Log]:
    """Sequences that no file has are dealt out to the files, in proportion to their sizes."""
    assert observed.ids is not None
    is_in_a_log = np.zeros(len(observed.ids), bool)
    for log in logs:
        places = _places(log.ids, observed.ids)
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
        places = np.union1d(_places(log.ids, observed.ids), unplaced[dealt == number])
        listed.append(_with_ids(log, [observed.ids[n] for n in places], observed))
    return listed


def _owners(log: Log, intervals: Intervals) -> Array:
    """Of the intervals that each of the log's sequences has."""
    if intervals.ids is None:
        return np.zeros(len(log.ids), np.int64)
    return np.arange(len(log.ids)) if intervals.ids is log.ids else _places(log.ids, intervals.ids)


def _time_watched(outline: Outline, begins: Array, ends: Array) -> float:
    ends = np.maximum(ends, begins)
    owners = np.arange(len(begins))
    paused = 0 if outline.pauses is None else outline.pauses.time_between(owners, begins, ends)
    return float(np.nansum(ends - begins - paused))


def _outlasts_the_events(log: Log, outline: Outline) -> bool:
    """Whether the stated ends lie too long after the log's last event for all to have been watched."""
    if not len(log.times):
        return False
    last = log.times.max()
    starts = np.nan_to_num(outline.starts, nan=log.times.min())
    ends = np.nan_to_num(outline.ends, nan=last)
    before = _time_watched(outline, starts, np.minimum(ends, last))
    after = _time_watched(outline, np.maximum(starts, last), ends)
    return len(log.times) * after > MANY_MISSED * before > 0


def _without_future(log: Log, outline: Outline, options: ReadOptions, is_shared: bool) -> Outline:
    """Sessions that all sequences share may be listed ahead. Any other far end is doubtful."""
    if is_shared and options.end_time == LOG:
        return outline._replace(ends=np.full(len(log.ids), np.nan))
    has_fixed_end = options.end_time is not None and "end" not in log.columns
    if has_fixed_end or not _outlasts_the_events(log, outline):
        return outline
    last = log.time_style.show(log.times.max())
    if is_shared:
        notes.guess(f"`observed` goes on long after the last event, {last}, so the rest is to come")
        return outline._replace(ends=np.full(len(log.ids), np.nan))
    if options.observed is not None or "end" in log.columns:
        notes.warn(
            f"the last event is at {last}, but sequences count as watched until as late as "
            f"{log.time_style.show(np.nanmax(outline.ends))}. If the export ends earlier, leave "
            "such ends empty, or pass its time as `end_time` beside `observed`"
        )
    return outline


class _Outside(NamedTuple):
    events: Array  # whether each lies outside in this way
    place: str  # for a message, which goes on with the limit
    limits: Array  # of each event


def _problems(log: Log, outline: Outline) -> list[_Outside]:
    starts = outline.starts[log.owners]
    ends = outline.ends[log.owners]
    resumed = log.times
    if outline.pauses is not None:
        resumed = outline.pauses.resumed(log.owners, log.times)
    return [
        _Outside(log.times < starts, "before its sequence's start,", starts),
        _Outside(log.times > ends, "after its sequence's end,", ends),
        _Outside(resumed > log.times, "in a time that was not watched, which lasts until", resumed),
    ]


def _check_events_inside(log: Log, outline: Outline) -> None:
    show = log.time_style.show
    for is_outside, place, limits in _problems(log, outline):
        if is_outside.any():
            at = int(is_outside.argmax())
            others = f". So are {is_outside.sum() - 1:,} more" if is_outside.sum() > 1 else ""
            raise InputError(
                f"{log.where(at)}: the event at {show(log.times[at])} is {place} "
                f"{show(limits[at])}{others} (`start_time`, `end_time`, `observed`)"
            )
    if (backwards := outline.ends < outline.starts).any():
        at = int(backwards.argmax())
        raise InputError(
            f"sequence {log.ids[at]!r} ends at {show(outline.ends[at])}, before it starts at "
            f"{show(outline.starts[at])} (`start_time`)"
        )


def _changes_without_events(log: Log, rows: Intervals) -> FeatureChanges | None:
    """The rows whose features are new, though no event came at their start."""
    is_new = np.zeros(len(rows.owners), bool)
    for column in rows.features.values():
        is_new |= np.diff(np.nan_to_num(column.values, nan=1e300), prepend=0) != 0
    is_new[rows.firsts()] = False
    new = np.flatnonzero(is_new)
    if not len(new):
        return None
    owners = _places(rows.ids or [], log.ids)[rows.owners[new]]
    at_event = np.isin(sort_keys(owners, rows.starts[new]), sort_keys(log.owners, log.times))
    if at_event.all():
        return None
    new = new[~at_event]
    notes.warn(
        f"in {len(new):,} rows the `features` change without an event, as at "
        f"{rows.cited.cell(new[0])}. Effects take that into account, but a model sees it only from the "
        "next event on"
    )
    columns = {place: column.take(new) for place, column in rows.features.items()}
    return FeatureChanges(owners[~at_event], rows.starts[new], columns)


def _with_features(log: Log, observed: Intervals | None) -> tuple[Log, list[Array]]:
    """The log with what is known at each event, and the features' values at each sequence's start."""
    features = list(log.features)
    at_starts = [np.full(len(log.ids), np.nan) for _ in features]
    sources = [] if log.stated is None else [(log.stated.intervals, log.stated.has_row_features)]
    sources += [] if observed is None else [(observed, True)]
    for intervals, holds_for_events in sources:
        owners = _owners(log, intervals)
        for place, column in intervals.features.items():
            at_starts[place] = column.values[intervals.firsts()[owners]]
        if holds_for_events and intervals.features:
            following = intervals.after(owners[log.owners], log.times)
            for place, column in intervals.features.items():
                features[place] = column.take(following)
    return replace(log, features=features), at_starts


def _outline_of(intervals: Intervals, log: Log, wall: WallClock | None) -> Outline:
    """Ends that are dates stand for their days' ends, if events have only dates or lie on those days."""
    owners = _owners(log, intervals)
    outline = intervals.outline(owners)
    if wall is None or (log.stated is not None and log.stated.tick is not None):
        return outline
    if are_dates(log.times, wall):
        _check_events_inside(log, outline)
    elif not any(problem.events.any() for problem in _problems(log, outline)):
        return outline
    return intervals.through_last_days(wall).outline(owners)


def _outline(log: Log, observed: Intervals | None, options: ReadOptions) -> Outline:
    wall = log.time_style.wall(options.timezone)
    outline = Outline.unknown(len(log.ids))
    if log.ends is not None:
        outline = outline._replace(ends=log.ends)
    if options.start_time is not None and "start" not in log.columns:
        start = read_time(log.time_style, options.start_time, "`start_time`", options, wall)
        outline = outline._replace(starts=np.full(len(log.ids), start))
    for intervals in (log.stated and log.stated.intervals, observed):
        if intervals is not None:
            stated = _outline_of(intervals, log, wall)
            _check_events_inside(log, stated)
            is_shared = intervals.ids is None
            outline = outline.within(_without_future(log, stated, options, is_shared))
    return outline


def _watched(log: Log, observed: Intervals | None, options: ReadOptions) -> Log:
    outline = _outline(log, observed, options)
    _check_events_inside(log, outline)
    opens = not np.isnan(outline.starts).any()
    if not opens and (empty := int((log.lengths == 0).sum())):
        notes.warn(
            f"{empty:,} sequences have no event and no start, so nothing is learned from them, and "
            "they get no forecast. Say when watching began with `start_time`"
        )
    changes = None
    if log.stated is not None and log.stated.has_row_features:
        changes = _changes_without_events(log, log.stated.intervals)
    log, at_starts = _with_features(log, observed)
    has_sessions = observed is not None and observed.ids is None and outline.pauses is not None
    watched = Watched(
        starts=outline.starts if opens else None,
        features_at_starts=at_starts,
        pauses=outline.pauses,
        tick=None if log.stated is None else log.stated.tick,
        changes=changes,
        last_session_end=observed.ends[-1] if observed and has_sessions else None,
    )
    return replace(log, ends=outline.ends, watched=watched, stated=None)


def with_observation(logs: list[Log], options: ReadOptions, known: Vocabulary | None) -> list[Log]:
    """Each log with all its sequences, and with `watched` if anything states when they were."""
    logs = [_with_own_list(log) for log in logs]
    observed = None if options.observed is None else read_observed(options, logs[0], known)
    if observed is not None and observed.ids is not None:
        logs = _with_all_listed(logs, observed)
    is_stated = options.start_time is not None or observed is not None
    return [_watched(log, observed, options) if is_stated or log.stated else log for log in logs]
