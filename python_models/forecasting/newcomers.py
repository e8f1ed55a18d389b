"""Sequences that have not begun yet.

A pool of them is drawn like the others. Each future then takes as many from it as arrive in it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from python_models.data.events.dataset import EventData
from python_models.data.sequences import Array
from python_models.pace.arrivals import Arrivals
from python_models.pace.future import LevelPaths, draw_paths

FUTURES = 4  # of each sequence in the pool
FEWEST = 128  # sequences in the pool
USUALLY_MOST = 2048
USUAL_FOR_EACH = 16  # sequences in the pool for each arrival
FEWEST_FOR_EACH = 1  # in a large log, where more would take longer than the old sequences do
NEGLIGIBLE = 1e-3  # arrivals


def _begun_like(data: EventData, donors: Array, stamps: Array) -> EventData:
    """Sequences with the first event or start of these donors, at other times."""
    begun = data.part(donors, most_events=1)
    ids = [str(number) for number in range(len(donors))]  # which seed their times within a tick
    return replace(begun, sequences=replace(begun.sequences, times=stamps, ends=stamps), ids=ids)


class Newcomers(NamedTuple):
    pool: EventData
    donors: Array  # the sequence of the data that each began like
    arrivals_each: float  # how many arrivals one future of one of them stands for
    paths: LevelPaths  # of the level of arrivals, one for each future of the others
    seed: int

    @classmethod
    def until(
        cls, stop: float, data: EventData, arrivals: Arrivals | None, samples: int, seed: int
    ) -> "Newcomers | None":
        """None if next to none will come."""
        if arrivals is None or stop <= arrivals.now:
            return None
        expected = arrivals.expected_until(stop)
        if expected < NEGLIGIBLE:
            return None
        usual = min(USUAL_FOR_EACH * expected, USUALLY_MOST)
        count = int(max(FEWEST, FEWEST_FOR_EACH * expected, usual))
        rng = np.random.default_rng([seed, count])
        donors = np.resize(rng.permutation(arrivals.donors), count)
        times = arrivals.even_times(stop, count)
        is_watched = np.ones(count, bool)
        if (pauses := data.sequences.pauses) is not None:
            is_watched = pauses.resumed(donors, times) == times
        if not is_watched.any():
            return None
        stamps = times if data.tick is None else data.tick.floor(times)
        return cls(
            pool=_begun_like(data, donors[is_watched], stamps[is_watched]),
            donors=donors[is_watched],
            arrivals_each=expected / count / FUTURES,
            paths=draw_paths(arrivals.ahead, stop, samples, seed + 1).first(samples),
            seed=seed,
        )

    def taken(self, owners: Array) -> Array:
        """[owners x FUTURES, S]: how many times each future of these of the pool is in each total."""
        rng = np.random.default_rng([self.seed, owners[0]])
        means = self.arrivals_each * self.paths.at(self.pool.sequences.times[owners])
        return rng.poisson(means.repeat(FUTURES, 0))
