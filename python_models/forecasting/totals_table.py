"""A table of totals, from the sums of the old sequences and of the new."""

from typing import NamedTuple

import numpy as np
import torch

from python_models.data.sequences import Array
from python_models.forecasting.spread import Sums, central
from python_models.forecasting.totals import CellSums, Grid
from python_models.pace.future import LevelPaths

CELLS_AT_ONCE = 1024


class CountTotals(NamedTuple):
    """[cells] each. The names are those of the table's columns."""

    expected: Array
    median: Array
    low: Array
    high: Array
    from_new: Array


class AmountTotals(NamedTuple):
    amount: Array
    amount_low: Array
    amount_high: Array
    amount_from_new: Array


class Totals(NamedTuple):
    counts: CountTotals
    amounts: AmountTotals

    @classmethod
    def joined(cls, parts: list["Totals"]) -> "Totals":
        counts = zip(*(part.counts for part in parts), strict=True)
        amounts = zip(*(part.amounts for part in parts), strict=True)
        return cls(
            CountTotals._make(map(np.concatenate, counts)),
            AmountTotals._make(map(np.concatenate, amounts)),
        )

    def columns(self, with_amounts: bool) -> dict[str, Array]:
        return self.counts._asdict() | (self.amounts._asdict() if with_amounts else {})


def _totals(old: CellSums, new: CellSums, cells: slice, drawn: Sums, level: float) -> Totals:
    assert drawn.amounts is not None
    low, high = central(drawn.counts, level, -1)
    counts = CountTotals(
        expected=(old.expected + new.expected)[cells],
        median=torch.median(drawn.counts, -1).values.long().numpy(),
        low=low.long().numpy(),
        high=high.long().numpy(),
        from_new=new.expected[cells],
    )
    amount_low, amount_high = central(drawn.amounts, level, -1)
    amounts = AmountTotals(
        amount=(old.expected_amounts + new.expected_amounts)[cells],
        amount_low=amount_low.numpy(),
        amount_high=amount_high.numpy(),
        amount_from_new=new.expected_amounts[cells],
    )
    return Totals(counts, amounts)


def by_cell(old: CellSums, new: CellSums, grid: Grid, paths: LevelPaths, level: float) -> Totals:
    by_period = paths.means(grid.edges[:-1], grid.edges[1:])
    parts = []
    for first in range(0, grid.size, CELLS_AT_ONCE):
        cells = slice(first, first + CELLS_AT_ONCE)
        factors = by_period[np.arange(grid.size)[cells] // grid.groups]
        parts.append(
            _totals(old, new, cells, old.drawn(cells, factors) + new.drawn(cells, factors), level)
        )
    return Totals.joined(parts)


def in_all(old: CellSums, new: CellSums, grid: Grid, paths: LevelPaths, level: float) -> Totals:
    """Of the whole window, as one cell."""
    drawn = old.drawn_in_all(grid, paths) + new.drawn_in_all(grid, paths)
    return _totals(old.as_one_cell(), new.as_one_cell(), slice(None), drawn, level)
