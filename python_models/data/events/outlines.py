"""Joins all that says when a log's sequences were watched, and checks the events against it."""

from typing import NamedTuple

import numpy as np

from python_models import notes
from python_models.clock.zones import WallClock
from python_models.data.events.intervals import Intervals, Outline, are_dates
from python_models.data.events.listing import owners_in
from python_models.data.events.log import Log
from python_models.data.events.observation import LOG
from python_models.data.options import ReadOptions
from python_models.data.sequences import Array
from python_models.data.tables.times import read_time
from python_models.errors import InputError

MANY_MISSED = 25  # events that a log's own rate expects. A silence this long is no chance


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


def check_events_inside(log: Log, outline: Outline) -> None:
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


def _outline_of(intervals: Intervals, log: Log, wall: WallClock | None) -> Outline:
    """Ends that are dates stand for their days' ends, if events have only dates or lie on those days."""
    owners = owners_in(log, intervals)
    outline = intervals.outline(owners)
    if wall is None or (log.stated is not None and log.stated.ends_are_rows):
        return outline
    if are_dates(log.times, wall):
        check_events_inside(log, outline)
    elif not any(problem.events.any() for problem in _problems(log, outline)):
        return outline
    return intervals.through_last_days(wall).outline(owners)


def outline_of_log(log: Log, observed: Intervals | None, options: ReadOptions) -> Outline:
    wall = log.time_style.wall(options.timezone)
    outline = Outline.unknown(len(log.ids))
    if log.ends is not None:
        outline = outline._replace(ends=log.ends)
    if options.start_time is not None and "start" not in log.columns:
        start = read_time(log.time_style, options.start_time, "`start_time`", options, wall)
        outline = outline._replace(starts=np.full(len(log.ids), start))
    of_own_columns = None if log.stated is None else log.stated.intervals
    for intervals in (of_own_columns, observed):
        if intervals is not None:
            stated = _outline_of(intervals, log, wall)
            check_events_inside(log, stated)
            is_shared = intervals.ids is None
            outline = outline.within(_without_future(log, stated, options, is_shared))
    return outline
