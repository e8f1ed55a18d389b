"""Sums over the cells of time between some edges."""

import numpy as np

from python_models.data.sequences import Array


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
