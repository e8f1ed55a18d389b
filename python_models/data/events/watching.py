"""Turns what is stated of a log's observation into its `Watched`."""

from dataclasses import replace

import numpy as np

from python_models import notes
from python_models.data.arrays import differ, sort_keys
from python_models.data.events.intervals import Intervals
from python_models.data.events.listing import owners_in, places_of, with_all_listed, with_own_list
from python_models.data.events.log import FeatureChanges, Log, Watched
from python_models.data.events.observed_table import read_observed
from python_models.data.events.outlines import check_events_inside, outline_of_log
from python_models.data.events.vocabulary import Vocabulary
from python_models.data.options import ReadOptions
from python_models.data.sequences import Array


def _changes_without_events(log: Log, rows: Intervals) -> FeatureChanges | None:
    """The rows whose features are new, though no event came at their start."""
    is_new = np.zeros(len(rows.owners), bool)
    for column in rows.features.values():
        is_new |= differ(column.values, np.roll(column.values, 1))
    is_new[rows.firsts()] = False
    new = np.flatnonzero(is_new)
    if not len(new):
        return None
    owners = places_of(rows.ids or [], log.ids)[rows.owners[new]]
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
        owners = owners_in(log, intervals)
        for place, column in intervals.features.items():
            at_starts[place] = column.values[intervals.firsts()[owners]]
        if holds_for_events and intervals.features:
            following = intervals.after(owners[log.owners], log.times)
            for place, column in intervals.features.items():
                features[place] = column.take(following)
    return replace(log, features=features), at_starts


def _watched(log: Log, observed: Intervals | None, options: ReadOptions) -> Log:
    outline = outline_of_log(log, observed, options)
    check_events_inside(log, outline)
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
        ends_are_rows=log.stated is not None and log.stated.ends_are_rows,
        changes=changes,
        last_session_end=observed.ends[-1] if observed and has_sessions else None,
    )
    return replace(log, ends=outline.ends, watched=watched, stated=None)


def with_observation(logs: list[Log], options: ReadOptions, known: Vocabulary | None) -> list[Log]:
    """Each log with all its sequences, and with `watched` if anything states when they were."""
    logs = [with_own_list(log) for log in logs]
    observed = None
    if options.observed is not None:
        observed, columns = read_observed(options, logs[0], known)
        logs = [replace(log, columns=log.columns | columns) for log in logs]
    if observed is not None and observed.ids is not None:
        logs = with_all_listed(logs, observed)
    is_stated = options.start_time is not None or observed is not None
    return [_watched(log, observed, options) if is_stated or log.stated else log for log in logs]
