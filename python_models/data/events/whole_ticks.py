"""Moves stated intervals onto the ticks that they hold.

A stamp stands for the tick that follows it. So an interval (0, 4] of times that were rounded up
holds the stamps 1 to 4, which is the time from 1 to 5. One whose times were rounded down holds
0 to 3, and stays. The events show which it is: they lie on the ends, or on the starts.
"""

from dataclasses import replace

import numpy as np

from python_models.clock.ticks import Tick
from python_models.data.arrays import sort_keys
from python_models.data.events.log import Watched
from python_models.data.sequences import Array, Sequences


def _after(edges: Array, tick: Tick) -> Array:
    is_time = np.isfinite(edges)
    return np.where(is_time, tick.end(np.where(is_time, edges, tick.origin)), edges)


def on_whole_ticks(whole: Sequences, tick: Tick | None, watched: Watched) -> Sequences:
    """Of sequences with their stated ends. Dates have been widened to whole days before."""
    assert whole.ends is not None
    if tick is None:
        return whole
    if watched.ends_are_rows:
        return replace(whole, ends=_after(whole.ends, tick))
    if tick.dates_only:
        return whole
    events = whole.events()
    owners = np.repeat(whole.owners, whole.lengths)[events]
    stamps = whole.times[events]
    on_starts = not whole.opens or bool((stamps == whole.times[whole.starts[owners]]).any())
    on_ends = bool((stamps == whole.ends[owners]).any())
    pauses = whole.pauses
    if pauses is not None:
        keys = sort_keys(pauses.group_of_owner[owners], stamps)
        on_starts |= bool(np.isin(keys, sort_keys(pauses.groups, pauses.stops)).any())
        on_ends |= bool(np.isin(keys, sort_keys(pauses.groups, pauses.starts)).any())
    moves_starts = not on_starts and watched.tick is None  # a first count is of its whole tick

    times = whole.times.copy()
    if moves_starts:
        times[whole.starts] = _after(times[whole.starts], tick)
    if pauses is not None:
        starts = _after(pauses.starts, tick) if on_ends else pauses.starts
        stops = _after(pauses.stops, tick) if moves_starts else pauses.stops
        real = np.isfinite(starts)
        pauses = pauses.of(
            pauses.group_of_owner, pauses.groups[real], starts[real], stops[real]
        ).if_any()
    ends = _after(whole.ends, tick) if on_ends else whole.ends
    return replace(whole, times=times, ends=ends, pauses=pauses)
