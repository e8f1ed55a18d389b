"""The level in the time to come. Each future has a path of it, which all sequences share."""

from typing import NamedTuple

import numpy as np

from python_models.data.sequences import Array
from python_models.pace.level import Filtered, LevelForecast

PATHS = 1024  # at least this many are drawn for a total, since they cost little


class LevelPaths(NamedTuple):
    """Drawn levels over the forecast one, which is the one in the clock."""

    starts: Array  # [pieces], in real time. The first piece is the past, and the last has no end
    levels: Array  # [pieces]: the forecast
    factors: Array  # [pieces, paths]

    @classmethod
    def certain(cls, paths: int) -> "LevelPaths":
        return cls(np.zeros(1), np.ones(1), np.ones((1, paths)))

    @property
    def size(self) -> int:
        return self.factors.shape[1]

    def first(self, paths: int) -> "LevelPaths":
        return self._replace(factors=self.factors[:, :paths])

    def _pieces(self, times: Array) -> Array:
        return np.searchsorted(self.starts[1:], times, side="right")

    def at(self, times: Array) -> Array:
        """[times, paths]"""
        return self.factors[self._pieces(times)]

    def means(self, begins: Array, ends: Array) -> Array:
        """[stretches, paths]: the mean factor from each begin to its end."""
        rates = self.levels[:, None] * np.column_stack([np.ones(len(self.levels)), self.factors])
        spent = rates[:-1] * np.diff(self.starts)[:, None]
        before = np.pad(spent.cumsum(0), [(1, 0), (0, 0)])

        def until(times: Array) -> Array:
            pieces = self._pieces(times)
            return before[pieces] + rates[pieces] * (times - self.starts[pieces])[:, None]

        integrals = until(ends) - until(begins)
        forecast = integrals[:, :1]
        means = integrals[:, 1:] / np.maximum(forecast, 1e-300)
        return np.where(forecast > 0, means.clip(min=0), 1)


CERTAIN = LevelPaths.certain(1)


class LevelAhead(NamedTuple):
    starts: Array  # now, and then the edges of the periods to come
    log_levels: Array  # from each of those on, as the clock has them
    forecast: LevelForecast  # from which paths are drawn
    centres: Array  # the log levels that those paths are measured against

    @classmethod
    def of(cls, filtered: Filtered, starts: Array, drifts: bool) -> "LevelAhead":
        """A drift that is not clear stays out of the clock, but widens the paths as far as it is likely."""
        if drifts:
            centres = filtered.with_drift.log_levels(len(starts))
            return cls(starts, centres, filtered.with_drift, centres)
        centres = filtered.without_drift.log_levels(len(starts))
        return cls(starts, np.zeros(len(starts)), filtered.either_way, centres)

    def paths(self, until: float, count: int, rng: np.random.Generator) -> LevelPaths:
        periods = max(int(np.searchsorted(self.starts, until)), 1)
        factors = self.forecast.paths(self.centres[:periods], count, rng)
        return LevelPaths(
            starts=np.append(self.starts[0], self.starts[:periods]),
            levels=np.exp(np.append(self.log_levels[0], self.log_levels[:periods]).clip(-30, 30)),
            factors=np.vstack([np.ones(count), factors]),
        )


def draw_paths(ahead: LevelAhead | None, until: float, samples: int, seed: int) -> LevelPaths:
    """For `samples` futures until a time: the same number of paths for each."""
    if ahead is None:
        return LevelPaths.certain(samples)
    count = samples * -(-PATHS // samples)
    return ahead.paths(until, count, np.random.default_rng([seed, count]))
