"""The events of all sequences together, old and new, by period and by type or segment."""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy
import torch

from python_models.clock.ticks import SLACK
from python_models.data.events.dataset import EventData
from python_models.data.sequences import AMOUNT, Array, Sequences
from python_models.forecasting import newcomers as new
from python_models.forecasting.forecaster import Drawn, Forecaster
from python_models.forecasting.newcomers import Newcomers
from python_models.forecasting.period import Period
from python_models.forecasting.spread import Sums, with_level
from python_models.pace.future import LevelPaths
from python_models.pace.overlaps import cell_of


class Grid(NamedTuple):
    """The *cells* of a table of totals: each period has one for each group."""

    edges: Array  # of the periods, in real time
    groups: int = 1
    segments: Array | None = None  # the group of each sequence. With None, any groups are the types
    slack: float = 0.0  # by which rounding may have put a stamp before its period

    @classmethod
    def of(
        cls, data: EventData, edges: Array, groups: int = 1, segments: Array | None = None
    ) -> "Grid":
        return cls(
            edges, groups, segments, slack=0 if data.tick is None else SLACK * data.tick.size
        )

    @property
    def size(self) -> int:
        return (len(self.edges) - 1) * self.groups

    def cells(self, stamps: Array, types: Array, owners: Array) -> Array:
        groups = types.clip(max=self.groups - 1) if self.segments is None else self.segments[owners]
        return cell_of(self.edges, stamps + self.slack) * self.groups + groups

    def counted(self, sequences: Sequences) -> Array:
        """[periods, groups]: the events that these sequences have had."""
        events = sequences.events()
        owners = np.repeat(sequences.owners, (sequences.lengths - sequences.opens).clip(min=0))
        stamps = sequences.times[events]
        cells = self.cells(stamps, sequences.types[events], owners)
        inside = stamps + self.slack >= self.edges[0]
        return np.bincount(cells[inside], minlength=self.size).reshape(-1, self.groups)


class _Events(NamedTuple):
    """Drawn events, one after another."""

    rows: Array  # of their histories, among those that were drawn together
    futures: Array  # of those histories
    cells: Array
    amounts: Array
    mean_amounts: Array  # of the laws that they were drawn from
    are_arrivals: Array  # the first events of new sequences

    @classmethod
    def of(cls, drawn: Drawn, grid: Grid) -> "_Events":
        futures = drawn.futures
        histories = drawn.cohort.histories
        real = futures.real()
        rows, samples, _ = real.numpy().nonzero()
        stamps = histories.last_stamps[rows] + futures.times[real].numpy()
        cells = grid.cells(
            stamps, futures.types[real].numpy(), drawn.block.first + histories.owners[rows]
        )
        amounts, mean_amounts = (
            np.zeros(len(rows)) if x is None else x[real].numpy()
            for x in (futures.amounts, futures.mean_amounts)
        )
        return cls(rows, samples, cells, amounts, mean_amounts, np.zeros(len(rows), bool))

    @classmethod
    def first_of(cls, drawn: Drawn, grid: Grid) -> "_Events":
        """The one event that each of these histories has, in each of its futures."""
        histories = drawn.cohort.histories
        rows, samples = np.ones(drawn.futures.lengths.shape, bool).nonzero()
        events = histories.starts[rows]
        owners = drawn.block.first + histories.owners[rows]
        cells = grid.cells(histories.as_stamped[events], histories.types[events], owners)
        amounts = np.zeros(len(rows))
        if drawn.block.data.has_amounts and histories.features is not None:
            amounts = histories.features[events, AMOUNT]
        return cls(rows, samples, cells, amounts, amounts, np.ones(len(rows), bool))


class _Part(NamedTuple):
    """What some sequences add. It is sparse, since a table may have far more cells than they fill."""

    cells: Array  # those that they have events in
    counts: "scipy.sparse.csr_array"  # [those, S]
    amounts: "scipy.sparse.csr_array"
    expected: Array  # [those]
    expected_amounts: Array
    expected_arrivals: Array


def _summed(events: _Events, futures: Array, taken: "scipy.sparse.csr_array", each: float) -> _Part:
    """Each event is of one of the `futures`, which are `taken` [futures, S] so often into each total.

    On average, that is `each` time.
    """
    cells, places = np.unique(events.cells, return_inverse=True)

    def in_totals(values: Array) -> "scipy.sparse.csr_array":
        shape = len(cells), taken.shape[0]
        return scipy.sparse.csr_array((values, (places, futures)), shape) @ taken

    return _Part(
        cells=cells,
        counts=in_totals(np.ones(len(places))),
        amounts=in_totals(events.amounts),
        expected=each * np.bincount(places, minlength=len(cells)),
        expected_amounts=each * np.bincount(places, events.mean_amounts, len(cells)),
        expected_arrivals=each * np.bincount(places, events.are_arrivals, len(cells)),
    )


def _part_of_old(drawn: Drawn, grid: Grid) -> _Part:
    events = _Events.of(drawn, grid)
    samples = drawn.futures.lengths.shape[1]
    return _summed(
        events, events.futures, scipy.sparse.eye(samples, format="csr"), each=1 / samples
    )


def _part_of_new(drawn: Drawn, grid: Grid, newcomers: Newcomers) -> _Part:
    histories = drawn.cohort.histories
    events = _Events.of(drawn, grid)
    if not histories.opens:
        events = _Events._make(map(np.append, events, _Events.first_of(drawn, grid)))
    taken = scipy.sparse.csr_array(newcomers.taken(drawn.block.first + histories.owners))
    return _summed(
        events, events.rows * new.FUTURES + events.futures, taken, newcomers.arrivals_each
    )


@dataclass
class CellSums:
    """Of the events of some sequences in each cell, at the forecast level."""

    counts: Array  # [cells, S]
    amounts: Array
    expected: Array  # [cells]
    expected_amounts: Array
    expected_arrivals: Array  # among those events. They have had a level of their own

    @classmethod
    def empty(cls, grid: Grid, samples: int) -> "CellSums":
        return cls(*np.zeros((2, grid.size, samples)), *np.zeros((3, grid.size)))

    def add(self, part: _Part) -> None:
        for sums, more in ((self.counts, part.counts), (self.amounts, part.amounts)):
            entries = more.tocoo()
            sums[part.cells[entries.row], entries.col] += entries.data
        self.expected[part.cells] += part.expected
        self.expected_amounts[part.cells] += part.expected_amounts
        self.expected_arrivals[part.cells] += part.expected_arrivals

    def drawn(self, cells: slice, factors: Array) -> Sums:
        """[cells, paths], if the level's paths have these `factors` [cells, paths] in them."""
        arrivals = self.expected_arrivals[cells] / self.expected[cells].clip(min=1e-300)
        factors = factors + arrivals[:, None] * (1 - factors)
        sums = Sums(torch.from_numpy(self.counts[cells]), torch.from_numpy(self.amounts[cells]))
        return with_level(sums.repeated(factors.shape[1]), torch.from_numpy(factors))

    def as_one_cell(self) -> "CellSums":
        return CellSums(*(field.sum(0, keepdims=True) for field in vars(self).values()))

    def drawn_in_all(self, grid: Grid, paths: LevelPaths) -> Sums:
        """[1, paths]"""
        by_period = self.expected.reshape(-1, grid.groups).sum(1) + 1e-300
        factors = np.average(paths.means(grid.edges[:-1], grid.edges[1:]), 0, by_period)
        return self.as_one_cell().drawn(slice(None), factors[None])


def sums_of_old(forecaster: Forecaster, data: EventData, grid: Grid, label: str | None) -> CellSums:
    sums = CellSums.empty(grid, forecaster.samples)
    for parts in forecaster.answers(data, functools.partial(_part_of_old, grid=grid), label):
        for part in parts:
            sums.add(part)
    return sums


def sums_of_new(forecaster: Forecaster, newcomers: Newcomers | None, grid: Grid) -> CellSums:
    """With the model, pace and number of futures that the `forecaster` has for the old ones."""
    sums = CellSums.empty(grid, forecaster.samples)
    if newcomers is None:
        return sums
    if grid.segments is not None:
        grid = grid._replace(segments=grid.segments[newcomers.donors])
    of_pool = replace(
        forecaster,
        period=Period(until=grid.edges[-1]),
        samples=new.FUTURES,
        seed=forecaster.seed + 1,
    )
    answer = functools.partial(_part_of_new, grid=grid, newcomers=newcomers)
    for parts in of_pool.answers(newcomers.pool, answer, label=None):
        for part in parts:
            sums.add(part)
    forecaster.doubts.cut_off += of_pool.doubts.cut_off
    return sums
