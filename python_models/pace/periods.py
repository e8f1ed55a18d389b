"""The periods in which events are counted, and sums of time over them."""

import math
from dataclasses import replace

import numpy as np

from python_models.clock.calendar import DAYS_OF_WEEK, MONDAY_TO_1970
from python_models.clock.ticks import Tick
from python_models.data.events.dataset import EventData
from python_models.data.events.observation import FILE
from python_models.data.sequences import Array, Sequences, ranges

FEWEST_PERIODS = 8
USUAL_PERIODS = 192  # of a log with enough events
EVENTS_IN_A_PERIOD = 5
LAST_EVENTS = 6


def has_common_clock(data: EventData) -> bool:
    """Whether a time means the same moment in every sequence, and silence is known until one."""
    whole = data.sequences
    if np.count_nonzero(whole.lengths) == 1:
        return True
    if whole.ends is None:
        return False
    # Plain numbers in records, or since known starts, count from each sequence's own beginning.
    return data.time_style.is_dated or not (data.end_time == FILE or whole.opens)


def watched_span(sequences: Sequences) -> tuple[float, float]:
    """From the first event or start until the latest end."""
    present = sequences[np.flatnonzero(sequences.lengths)]
    return float(present.times[present.starts].min()), float(present.until().max())


def evidence_end(sequences: Sequences, trusts_silence: bool = False) -> float:
    """Until when the sequences tell of the level: their latest end, or else their last event's tick.

    If all of them fall silent at once, the export is more likely stale than the level 0. So unless
    it `trusts_silence`, a last silence counts only for as long as the last few events took.
    """
    _, now = watched_span(sequences)
    times = sequences.times[ranges(sequences.starts, sequences.stops)]
    latest = np.partition(times, max(len(times) - LAST_EVENTS, 0))[-LAST_EVENTS:]
    last = latest.max(keepdims=True)
    after_last = float((last if sequences.tick is None else sequences.tick.end(last))[0])
    if sequences.ends is None:
        return after_last
    return now if trusts_silence else min(now, after_last + float(np.ptp(latest)))


def watched_until(data: EventData, end: float) -> EventData:
    """With no silence after a time that follows all events."""

    def cut(spans: Sequences) -> Sequences:
        return spans if spans.ends is None else replace(spans, ends=np.minimum(spans.ends, end))

    return replace(
        data,
        sequences=cut(data.sequences),
        splits={name: cut(x) for name, x in data.splits.items()},
    )


def _whole_days(days: float) -> int:
    """Whole weeks from four days on, so that all periods have the same weekdays."""
    return math.ceil(days) if days <= 3 else DAYS_OF_WEEK * math.ceil(days / DAYS_OF_WEEK)


def choose_periods(data: EventData, learned: Sequences) -> Tick:
    """Whole days, weeks or ticks if they can be. The period with the number 0 holds the first time."""
    first, last = watched_span(learned)
    count = np.clip(learned.count / EVENTS_IN_A_PERIOD, FEWEST_PERIODS, USUAL_PERIODS)
    size = (last - first) / count or 1.0
    tick = data.tick
    wall = data.wall
    if tick is not None and tick.hides_weekdays:
        periods = Tick(**tick.model_dump() | {"size": tick.size * math.ceil(size / tick.size)})
    elif wall is not None and (size > wall.day / 2 or (tick is not None and tick.dates_only)):
        days = _whole_days(size / wall.day)
        periods = Tick(size=days * wall.day, origin=-MONDAY_TO_1970 * wall.day, wall=wall)
    elif tick is not None:
        periods = Tick(**tick.model_dump() | {"size": tick.size * math.ceil(size / tick.size)})
    else:
        return Tick(size=size, origin=first)
    start = periods.start(np.floor(periods.place(np.array([first]))))
    return periods.model_copy(update={"origin": float(periods.wall.shown(start)[0])})


def periods_begun(periods: Tick, now: float) -> int:
    """How many have begun before `now`, from the one with the number 0."""
    return max(math.ceil(periods.place(np.array([now]))[0] - 1e-9), 1)


def periods_over(periods: Tick, now: float) -> int:
    """How many have ended by `now`."""
    return max(math.floor(periods.place(np.array([now]))[0] + 1e-9), 0)


def edges_of(periods: Tick, count: int) -> Array:
    """[count + 1]: of the first periods."""
    return periods.start(np.arange(count + 1.0))


def cell_of(edges: Array, times: Array) -> Array:
    """The cell between the edges that holds each time. Outside them, it is the first or the last."""
    return np.searchsorted(edges[1:-1], times, side="right")


class Overlaps:
    """How long each of some stretches of time lies in each cell between rising `edges`.

    The first cell has no beginning, and the last has no end.
    """

    def __init__(self, edges: Array, starts: Array, stops: Array) -> None:
        self._widths = np.diff(edges)
        self._first = cell_of(edges, starts)
        self._last = cell_of(edges, stops)
        self._before_start = starts - edges[self._first]
        self._before_stop = stops - edges[self._last]

    def by_stretch(self, of_cells: Array) -> Array:
        """The integral over each stretch of a rate that has a value in each cell."""
        before = np.append(0, (of_cells * self._widths).cumsum())
        whole_cells = before[self._last] - before[self._first]
        of_last = of_cells[self._last] * self._before_stop
        of_first = of_cells[self._first] * self._before_start
        return (whole_cells + (of_last - of_first)).clip(min=0)

    def by_cell(self, of_stretches: Array) -> Array:
        """The integral over each cell of the rates that the stretches have."""
        cells = len(self._widths)

        def summed(places: Array, values: Array) -> Array:
            return np.bincount(places, values, cells)

        at_cell_ends = (
            summed(self._first, of_stretches) - summed(self._last, of_stretches)
        ).cumsum()
        of_last = summed(self._last, of_stretches * self._before_stop)
        of_first = summed(self._first, of_stretches * self._before_start)
        return (at_cell_ends * self._widths + (of_last - of_first)).clip(min=0)
