"""What an event model must know of its training data. Stored with the run."""

import numpy as np
from pydantic import Field

from python_models.data.sequences import Array, Sequences, ranges
from python_models.errors import InputError
from python_models.settings import Record

LEVELS = 512


class EventStatistics(Record):
    num_types: int = Field(ge=1)
    mean_gap: float = Field(gt=0)  # the models' unit of time
    max_gap: float
    resolution: float  # the smallest step between distinct gaps, or between 0 and a gap
    has_ties: bool
    # Just under the quantiles 1/LEVELS, 2/LEVELS, ... of the positive gaps, and never at an
    # observed gap: a piece that starts at a common value could take an unbounded rate.
    cuts: list[float]
    first_types: list[int]  # how many training sequences open with each type
    feature_mean: list[float] = Field(default_factory=list)
    feature_scale: list[float] = Field(default_factory=list)

    @classmethod
    def of(cls, train: Sequences, num_types: int) -> "EventStatistics":
        gaps = np.sort(train.gaps())
        if not len(gaps) or gaps[-1] == 0:
            raise InputError(
                "the training split needs a sequence with events at two different times"
            )
        # Gaps that differ only by the rounding of their times are one value.
        noise = min(8 * np.spacing(np.abs(train.times[train.scored()]).max()), gaps[-1] / 2)
        padded = np.concatenate([[0], gaps])
        steps = np.diff(padded)
        rises = np.flatnonzero(steps > noise) if steps.max() > noise else np.array([steps.argmax()])
        levels = rises[0] + (len(gaps) - rises[0]) * np.arange(1, LEVELS) // LEVELS
        below = rises[np.searchsorted(rises, levels, side="right") - 1]
        return cls(
            num_types=num_types,
            mean_gap=gaps.mean(),
            max_gap=gaps[-1],
            resolution=steps[rises].min(),
            has_ties=bool(rises[0] > 0),
            cuts=(gaps[below] - steps[below] / 2).tolist(),
            first_types=np.bincount(
                train.types[train.starts[train.lengths > 0]], minlength=num_types
            ).tolist(),
            **_feature_scales(train),
        )

    @property
    def top_log_rate(self) -> float:
        """No model needs to place an event more finely than this, in events per mean gap.

        A predictable tie would otherwise pay for ever higher rates.
        """
        return min(float(np.log(4 * self.mean_gap / self.resolution)), 20)

    def knots(self, pieces: int) -> Array:
        """Up to `pieces` left edges from 0, in mean gaps, at quantiles of the gaps.

        The first and last few halve the tails again and again. No piece that holds data is finer
        than the data's resolution.
        """
        tail = min(pieces // 8, 3)
        even = pieces - 2 * tail
        halves = 0.5 ** np.arange(1, tail + 1) / even
        levels = [*halves[::-1], *(np.arange(1, even) / even), *(1 - halves)]
        knots = [0.0]
        for level in levels:
            cut = self.cuts[min(max(round(level * LEVELS), 1), LEVELS - 1) - 1]
            empty = len(knots) == 1 and not self.has_ties
            # The second test keeps knots apart in float32.
            if (empty or cut - knots[-1] > 0.99 * self.resolution) and cut > knots[-1] * 1.00001:
                knots.append(cut)
        return np.array(knots) / self.mean_gap


def _feature_scales(train: Sequences) -> dict[str, list[float]]:
    if train.features is None:
        return {}
    values = np.ma.masked_invalid(train.features[ranges(train.starts, train.stops)].astype(float))
    scale = values.std(0).filled(1)
    return {
        "feature_mean": values.mean(0).filled(0).tolist(),
        "feature_scale": np.where(scale > 0, scale, 1).tolist(),
    }
