"""The part of the likelihood that says whether sequences end."""

import numpy as np
import scipy

from python_models.data.events.waits import Waits
from python_models.data.sequences import Array, Sequences
from python_models.data.statistics import EventStatistics

SLOPES = 3  # of `Ending`


class Endings:
    """The log odds of `Ending`, at every event that a scored wait follows."""

    def __init__(self, spans: Sequences, statistics: EventStatistics) -> None:
        self.size = 2 * statistics.num_types + 2 + SLOPES
        waits = Waits.of(spans, statistics.mean_gap)
        gaps = (spans.times[waits.after] - spans.times[waits.after - 1]) / statistics.mean_gap
        self.kinds = waits.kinds()
        self.clocks = np.log1p([waits.repeats, waits.ages, np.where(waits.repeats > 0, gaps, 0)])
        self.silences = np.flatnonzero(~waits.came)
        self.is_silent = spans.open_ended()

    def log_odds(self, parameters: Array) -> Array:
        return parameters[self.kinds] + np.einsum("s,sn->n", parameters[-SLOPES:], self.clocks)

    def at_last_events(self, log_odds: Array) -> Array:
        """[S]. Without a last silence, a sequence counts as going on."""
        last = np.full(len(self.is_silent), -np.inf)
        last[self.is_silent] = log_odds[self.silences]
        return last

    def gradient(self, log_odds: Array, of_last_events: Array) -> Array:
        of_odds = -scipy.special.expit(log_odds)
        of_odds[self.silences] += of_last_events[self.is_silent]
        return self._summed(of_odds, self.clocks)

    def information(self, parameters: Array) -> Array:
        """About minus the second derivative in each parameter."""
        chances = scipy.special.expit(self.log_odds(parameters))
        return self._summed(chances * (1 - chances), self.clocks**2)

    def _summed(self, of_odds: Array, clocks: Array) -> Array:
        by_kind = np.bincount(self.kinds, of_odds, self.size - SLOPES)
        return np.append(by_kind, np.einsum("sn,n->s", clocks, of_odds))
