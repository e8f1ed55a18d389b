"""The events that a log would have at a level of 1, from who has come, who has gone and who is busy.

The level must be in the clock before any model is trained, so it is measured against this simple
law. A sequence's rate is a factor for its last type and the length of its silence, which explains
bursts and stages, times its own *frailty*, which is Gamma distributed. It may end at an event, or
lapse at any time.
"""

from typing import NamedTuple

import numpy as np
from pydantic import Field

from python_models.clock.effect import Effect
from python_models.data import batching
from python_models.data.sequences import Array, Sequences
from python_models.pace.overlaps import Overlaps, cell_of
from python_models.pace.waits import Segments, Waits
from python_models.settings import Record

FEWEST_SEQUENCES = 20  # with fewer, what they share cannot be told from what each does
SAMPLED_EVENTS = 2**17  # of a larger log, a sample of the sequences is counted
COUNT_KNOTS = (1, 2, 4, 8, 16)
TURNS = 6


class Baseline(Record):
    """With no `knots`, every sequence has the one `steady_rate`."""

    rates: list[list[float]]  # [types + 1, pieces of the silence]
    knots: list[float] = Field(default_factory=list)  # of the silence
    types: list[int] = Field(default_factory=list)  # with rows of their own. Row 0 is the others'
    shape: float = Field(1.0, gt=0)  # of the frailty, whose mean is 1
    ending_odds: list[list[float]] = Field(default_factory=list)  # [types + 1, counts so far]
    age_knots: list[float] = Field(default_factory=list)
    lapse_rates: list[float] = Field(default_factory=list)  # in the pieces of age
    scale: float = Field(1.0, gt=0)  # makes the mean level of the training data 1

    @property
    def steady_rate(self) -> float:
        """Of a baseline without `knots`."""
        return self.rates[0][0] * self.scale


class Counts(NamedTuple):
    """For each of some cells of time."""

    actual: Array
    expected: Array  # at a level of 1

    def of(self, cells: slice) -> "Counts":
        return Counts(self.actual[cells], self.expected[cells])

    def ratios(self) -> Array:
        return (self.actual + 0.5) / (self.expected + 0.5)


def total_before(values: Array, groups: Array) -> Array:
    """Of the values before each one in its group. Groups are rising."""
    before = values.cumsum() - values
    is_first = np.diff(groups, prepend=-1) != 0
    return (before - before[is_first][is_first.cumsum() - 1]).clip(min=0)


class Silences(NamedTuple):
    """For each segment, the odds of the ways to be silent from the last event until its end."""

    ended: Array  # at that event
    lapsed_before: Array  # the segment
    lapsed_within: Array
    waiting: Array
    came_within: Array  # the odds that an event would have come in it

    @property
    def total(self) -> Array:
        return self.ended + self.lapsed_before + self.lapsed_within + self.waiting


class TablePlaces(NamedTuple):
    """Where each segment lies in the tables of a `Baseline`."""

    of_rates: Array
    of_endings: Array
    of_lapses: Array

    @classmethod
    def of(cls, baseline: Baseline, segments: Segments, types: Array) -> "TablePlaces":
        row_of_type = np.zeros(max([types.max(), *baseline.types]) + 1, np.int64)
        row_of_type[baseline.types] = 1 + np.arange(len(baseline.types))
        rows = row_of_type[types]
        counts = np.searchsorted(COUNT_KNOTS, segments.repeats, side="right")
        return cls(
            of_rates=rows * (len(baseline.knots) + 1) + segments.pieces,
            of_endings=rows * (len(COUNT_KNOTS) + 1) + counts,
            of_lapses=np.searchsorted(baseline.age_knots, segments.ages),
        )


def sampled_rows(spans: Sequences, most_events: int = SAMPLED_EVENTS) -> Array:
    """Of enough spans to fit or to count a baseline on."""
    return batching.sample(spans.lengths, most_events, fewest=FEWEST_SEQUENCES)


class BaselineCounter:
    """Counts the events of some sequences, and those that a baseline expects, period by period.

    `edges` are those of the periods, on the sequences' clock.
    """

    def __init__(
        self, baseline: Baseline, spans: Sequences, edges: Array, own_effects: tuple[Effect, ...]
    ) -> None:
        self.baseline = baseline
        self.edges = edges
        self.waits = Waits.of(spans, baseline.knots, own_effects)
        self.segments = self.waits.segments
        self.cells = TablePlaces.of(baseline, self.segments, spans.types[self.segments.after])
        watched = self.waits.watched
        self._overlaps = Overlaps(edges, watched.starts, watched.stops)
        self._actual = self._events_between(edges)
        self.time_watched = self._by_segment(watched.stops - watched.starts)

    def _by_segment(self, of_stretches: Array) -> Array:
        return np.bincount(self.waits.watched.rows, of_stretches, len(self.segments.owners))

    def _events_between(self, edges: Array) -> Array:
        cells = cell_of(edges, self.waits.event_times)
        return np.bincount(cells, minlength=len(edges) - 1).astype(np.float64)

    def exposures(self, levels: Array) -> Array:
        """The time watched in each segment, on a clock that has these levels in the periods."""
        return self._by_segment(self._overlaps.by_stretch(levels) * self.waits.own_paces)

    def usual_rates(self) -> Array:
        """In each segment, for a frailty and a level of 1."""
        return np.ravel(self.baseline.rates)[self.cells.of_rates]

    def silences(self, usual: Array, rows: Array | slice = slice(None)) -> Silences:
        """Of the segments `rows`, which are whole waits. All have `usual` events at a frailty of 1."""
        baseline = self.baseline
        waits = self.segments.after[rows]
        shapes = baseline.shape + self.segments.repeats[rows]
        scales = baseline.shape + total_before(usual, self.segments.owners)[rows]
        hazards = shapes * np.log1p(usual[rows] / scales)
        lapses = (
            np.array(baseline.lapse_rates)[self.cells.of_lapses[rows]] * self.time_watched[rows]
        )
        both = np.maximum(hazards + lapses, 1e-300)
        reached = np.exp(-total_before(both, waits))
        stopped = reached * -np.expm1(-both)
        lapsed = stopped * lapses / both
        return Silences(
            ended=np.ravel(baseline.ending_odds)[self.cells.of_endings[rows]],
            lapsed_before=total_before(lapsed, waits),
            lapsed_within=lapsed,
            waiting=reached * np.exp(-both),
            came_within=stopped - lapsed,
        )

    def expected_rates(self, levels: Array) -> Array:
        """In each segment at a level of 1, given the events before it and the `levels` until then."""
        rates = self.usual_rates()
        if not self.baseline.knots:
            return rates * self.baseline.scale
        exposures = self.exposures(levels)
        silences = self.silences(rates * exposures)
        expected = np.log1p(silences.came_within / silences.total)
        return self.baseline.scale * expected / np.maximum(exposures, 1e-300)

    def counts(self, rates: Array, edges: Array | None = None) -> Counts:
        """In the periods, or between other `edges`, if the segments have these rates."""
        watched = self.waits.watched
        of_stretches = rates[watched.rows] * self.waits.own_paces
        if edges is None:
            return Counts(self._actual, self._overlaps.by_cell(of_stretches))
        overlaps = Overlaps(edges, watched.starts, watched.stops)
        return Counts(self._events_between(edges), overlaps.by_cell(of_stretches))

    def counts_after(self, known_levels: Array) -> Counts:
        """The first periods have these levels. Each later one has the level that its events show.

        A frailty is learned on the level's clock, so the two are found in turns.
        """
        later = len(self.edges) - 1 - len(known_levels)
        levels = np.append(known_levels, np.ones(later) * known_levels[-1:].prod())
        for _ in range(TURNS if self.baseline.knots and later > 1 else 1):
            counts = self.counts(self.expected_rates(levels))
            levels = np.append(known_levels, counts.ratios()[len(known_levels) :])
        return counts
