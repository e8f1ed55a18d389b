"""A table of totals, from the sums of the old sequences and of the new."""

from typing import NamedTuple

import numpy as np
import torch

from python_models.data.sequences import Array
from python_models.forecasting.spread import Sums, central
from python_models.forecasting.totals import CellSums, Grid
from python_models.pace.future import LevelPaths

CELLS_AT_ONCE = 1024


class Totals(NamedTuple):
    """[cells] each. The names are those of the table's columns."""

    expected: Array
    median: Array
    low: Array
    high: Array
    from_new: Array
    amount: Array
    amount_low: Array
    amount_high: Array
    amount_from_new: Array

    def columns(self, with_amounts: bool) -> dict[str, Array]:
        return {
            name: x for name, x in self._asdict().items() if with_amounts or "amount" not in name
        }


def _totals(old: CellSums, new: CellSums, cells: slice, drawn: Sums, level: float) -> Totals:
    assert drawn.amounts is not None
    low, high = central(drawn.counts, level, -1)
    amount_low, amount_high = central(drawn.amounts, level, -1)
    return Totals(
        expected=(old.expected + new.expected)[cells],
        median=torch.median(drawn.counts, -1).values.long().numpy(),
        low=low.long().numpy(),
        high=high.long().numpy(),
        from_new=new.expected[cells],
        amount=(old.expected_amounts + new.expected_amounts)[cells],
        amount_low=amount_low.numpy(),
        amount_high=amount_high.numpy(),
        amount_from_new=new.expected_amounts[cells],
    )


def by_cell(old: CellSums, new: CellSums, grid: Grid, paths: LevelPaths, level: float) -> Totals:
    by_period = paths.means(grid.edges[:-1], grid.edges[1:])
    parts = []
    for first in range(0, grid.size, CELLS_AT_ONCE):
        cells = slice(first, first + CELLS_AT_ONCE)
        factors = by_period[np.arange(grid.size)[cells] // grid.groups]
        parts.append(
            _totals(old, new, cells, old.drawn(cells, factors) + new.drawn(cells, factors), level)
        )
    return Totals._make(map(np.concatenate, zip(*parts, strict=True)))


def in_all(old: CellSums, new: CellSums, grid: Grid, paths: LevelPaths, level: float) -> Totals:
    """Of the whole window, as one cell."""
    drawn = old.drawn_in_all(grid, paths) + new.drawn_in_all(grid, paths)
    return _totals(old.as_one_cell(), new.as_one_cell(), slice(None), drawn, level)
