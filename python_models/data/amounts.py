"""The amounts of the training data, in bins. No shape is assumed of them."""

import itertools
from typing import Self

import numpy as np
from pydantic import model_validator

from python_models.data.sequences import Array
from python_models.settings import Record

EVEN_BINS = 32
EXAMPLES = 16  # kept of each bin
FEWEST_JUDGED = 20  # amounts; fewer count as this many


def _cut_ranks(count: int) -> Array:
    """Evenly spaced, and then halving each tail until its bin is no larger than its examples."""
    even = np.arange(1, EVEN_BINS) * count // EVEN_BINS
    tails = (count // EVEN_BINS) >> np.arange(1, 32)
    tails = tails[tails >= EXAMPLES // 2]
    return np.concatenate([even, tails, count - 1 - tails])


def _edges(ordered: Array) -> Array:
    """Zero and every common value get a bin of their own, and no bin has two signs."""
    values, counts = np.unique(ordered, return_counts=True)
    alone = (counts >= len(ordered) / EVEN_BINS) | (len(values) <= EVEN_BINS)
    ends_bin = np.isin(values, ordered[_cut_ranks(len(ordered))])[:-1]
    ends_bin |= alone[:-1] | alone[1:] | (np.diff(np.sign(values)) != 0)
    return values[:-1][ends_bin] / 2 + values[1:][ends_bin] / 2


class AmountBins(Record):
    edges: list[float]  # between the bins
    counts: list[int]
    means: list[float]
    examples: list[list[float]]  # true amounts from all over each bin

    @model_validator(mode="after")
    def _check_sizes(self) -> Self:
        sizes = {len(self.edges) + 1, len(self.counts), len(self.means), len(self.examples)}
        if len(sizes) > 1 or any(len(examples) != EXAMPLES for examples in self.examples):
            raise ValueError(f"every bin of amounts needs a count, a mean and {EXAMPLES} examples")
        return self

    def share_outside(self, amounts: Array) -> float:
        """The share of the amounts other than 0 that lie outside the range that can be drawn."""
        amounts = amounts[amounts != 0]
        outside = (amounts < self.examples[0][0]) | (amounts > self.examples[-1][-1])
        return float(outside.sum() / max(len(amounts), FEWEST_JUDGED))

    @classmethod
    def of(cls, amounts: Array) -> Self:
        ordered = np.sort(amounts)
        edges = _edges(ordered)
        bounds = [0, *np.searchsorted(ordered, edges, side="right"), len(ordered)]
        bins = [ordered[start:stop] for start, stop in itertools.pairwise(bounds)]
        levels = (np.arange(EXAMPLES) + 0.5) / EXAMPLES
        return cls(
            edges=edges.tolist(),
            counts=[len(part) for part in bins],
            means=[part.mean() for part in bins],
            examples=[part[(levels * len(part)).astype(np.int64)].tolist() for part in bins],
        )
