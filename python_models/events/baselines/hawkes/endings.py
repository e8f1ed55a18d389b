"""The part of the likelihood that says whether sequences end."""

import numpy as np
import scipy
import torch

from python_models.data.events.gap_table import GapTable
from python_models.data.sequences import Array, Sequences
from python_models.data.statistics import EventStatistics
from python_models.events.parts.ending import SLOPES, ending_inputs


class Endings:
    """The log odds of `Ending`, at every event that a scored wait follows."""

    def __init__(self, spans: Sequences, statistics: EventStatistics) -> None:
        self.size = 2 * statistics.num_types + 2 + SLOPES
        table = GapTable.of(spans, statistics.mean_gap)
        before = (spans.times[table.after] - spans.times[table.after - 1]) / statistics.mean_gap
        columns = table.repeats, table.ages, np.where(table.repeats > 0, before, 0)
        self.kinds = table.kinds()
        self.inputs = ending_inputs(*map(torch.from_numpy, columns)).T.contiguous().numpy()
        self.silences = np.flatnonzero(~table.came)
        self.is_silent = spans.open_ended()

    def log_odds(self, parameters: Array) -> Array:
        return parameters[self.kinds] + np.einsum("s,sn->n", parameters[-SLOPES:], self.inputs)

    def at_last_events(self, log_odds: Array) -> Array:
        """[S]. Without a last silence, a sequence counts as going on."""
        last = np.full(len(self.is_silent), -np.inf)
        last[self.is_silent] = log_odds[self.silences]
        return last

    def gradient(self, log_odds: Array, of_last_events: Array) -> Array:
        of_odds = -scipy.special.expit(log_odds)
        of_odds[self.silences] += of_last_events[self.is_silent]
        return self._summed(of_odds, self.inputs)

    def information(self, parameters: Array) -> Array:
        """About minus the second derivative in each parameter."""
        chances = scipy.special.expit(self.log_odds(parameters))
        return self._summed(chances * (1 - chances), self.inputs**2)

    def _summed(self, of_odds: Array, inputs: Array) -> Array:
        by_kind = np.bincount(self.kinds, of_odds, self.size - SLOPES)
        return np.append(by_kind, np.einsum("sn,n->s", inputs, of_odds))
