"""A forecast as a list of times within a horizon, each with a score for every type."""

import math

import torch
from torch import Tensor

from python_models.events.outputs import ScoredSlots
from python_models.forecasting.futures import Futures

MOST_PLACES = 64


def least_tolerance(horizon: float) -> float:
    """With a smaller one, `MOST_PLACES` places leave parts of the horizon out of reach."""
    return horizon / (2 * MOST_PLACES)


def _shares_with_at_least(cells: Tensor, counted: Tensor, num_cells: int) -> Tensor:
    """[N, num_cells]: the share of futures that have at least 1, 2... N events in each cell.

    `cells` [S, N] has the cell of each event in one history's futures, and `counted` says which count.
    """
    samples, depth = cells.shape
    counts = cells.new_zeros(samples, num_cells).scatter_add(1, cells, counted.long())
    ones = torch.ones(1).expand_as(counts)
    futures_by_count = torch.zeros(depth + 1, num_cells).scatter_add(0, counts, ones)
    return (samples - futures_by_count[:-1].cumsum(0)) / samples


def slots_of(futures: Futures, horizon: float, tolerance: float, num_types: int) -> ScoredSlots:
    """A place's j-th slot scores the share of futures with j or more events of a type near it.

    The places divide the horizon evenly, and an event counts for the nearest.
    """
    places = min(math.ceil(horizon / (2 * tolerance)), MOST_PLACES)
    width = horizon / places
    futures = futures.padded(1)
    batch, _, depth = futures.times.shape
    place = (futures.times / width).long().clamp(0, places - 1)
    counted = futures.real() & (futures.times < horizon) & (futures.types < num_types)
    cells = place * num_types + futures.types.clamp(max=num_types - 1)
    by_history = [
        _shares_with_at_least(cells[row], counted[row], places * num_types) for row in range(batch)
    ]
    scores = torch.stack(by_history)
    times = (torch.arange(places).double() + 0.5) * width
    return ScoredSlots(times.repeat(batch, depth), scores.view(batch, -1, num_types))
