"""Whether an optional part of a model gains more than chance would give it."""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

CLEAR = 2.5  # standard errors
NEGLIGIBLE = 0.1  # in log-likelihood
FEWEST_GROUPS = 8  # from which a standard error can be told


class Gain(NamedTuple):
    """What a part adds to the log-likelihood."""

    total: float
    standard_errors: float  # by which that lies beyond chance

    @classmethod
    def held_out(cls, gains: NDArray[np.float64], largest_error: float = math.inf) -> "Gain":
        """From its gains in independent groups of data that it was not fitted to.

        With a `largest_error`, a large gain is clear however noisy it is.
        """
        error = math.inf
        if len(gains) >= FEWEST_GROUPS:
            error = float(gains.std(ddof=1)) * math.sqrt(len(gains))
        total = float(gains.sum())
        return cls(total, total / max(min(error, largest_error), 1e-300))

    @classmethod
    def fitted(cls, total: float, numbers: int = 1, tries: int = 1) -> "Gain":
        """From its gain on the data that its `numbers` were fitted to, as the best of `tries` parts.

        This is a likelihood-ratio test. It suits a part of few numbers that takes all the
        training data to show.
        """
        half_freedom, gain = torch.tensor([numbers / 2, max(total, 0)], dtype=torch.float64)
        by_chance = (tries * torch.special.gammaincc(half_freedom, gain)).clamp(max=1)
        return cls(total, float(-torch.special.ndtri(by_chance / 2)))

    @classmethod
    def foreseen(cls, total: float) -> "Gain":
        """From its gain in predicting each moment from the time before, which is a log Bayes factor."""
        return cls(total, math.copysign(math.sqrt(2 * abs(total)), total))

    @property
    def is_clear(self) -> bool:
        """What a part must show to be kept."""
        return self.standard_errors > CLEAR

    @property
    def is_clear_loss(self) -> bool:
        return self.standard_errors < -CLEAR

    @property
    def is_any(self) -> bool:
        """Enough for a part that is worth more to forecasts than the likelihood can tell."""
        return self.total > NEGLIGIBLE

    @property
    def share(self) -> float:
        """How much to keep of a part that can be scaled, as in the James-Stein estimator."""
        return 1 - (CLEAR / self.standard_errors) ** 2 if self.is_clear else 0.0
