"""The log-likelihood of whole training sequences, as a function of one vector.

Time is in mean gaps, on the model's clock.
"""

import copy
from typing import NamedTuple

import numpy as np
import torch

from python_models.data.sequences import Array, Sequences, ranges
from python_models.data.statistics import EventStatistics
from python_models.events.baselines.hawkes.endings import Endings
from python_models.events.baselines.hawkes.layout import steps_of
from python_models.events.baselines.hawkes.model import LOG_DECAYS
from tppkernels.ops.hawkes_likelihood.function import likelihood
from tppkernels.ops.hawkes_likelihood.process import Process
from tppkernels.ops.hawkes_likelihood.steps import NO_TARGET

# In all the time watched. At a base rate of 0, a later event could be impossible.
LEAST_BASE_EVENTS = 0.01
LONGEST_MEMORY = 100  # 1 / decay, in multiples of the longest sequence
MOST_ENDING_ODDS = 14  # as a logarithm, and likewise for their slopes


class Point(NamedTuple):
    """Views of a vector of parameters, or of anything that has a number for each.

    `children` is `branching` times about the share of a kernel that lies within the time watched.
    The data pins that down even where a decay is too slow to be seen.
    """

    vector: Array
    columns: Array  # [K + 2, K]: the next three
    base: Array  # [K]
    children: Array  # [K, K]
    log_decay: Array  # [K]
    ending: Array  # the parameters of `Ending`, if sequences can end

    @classmethod
    def of(cls, vector: Array, num_types: int) -> "Point":
        size = (num_types + 2) * num_types
        columns = vector[:size].reshape(-1, num_types)
        return cls(vector, columns, columns[0], columns[1:-1], columns[-1], vector[size:])

    def with_vector(self, vector: Array) -> "Point":
        return Point.of(vector, len(self.base))

    def copy(self) -> "Point":
        return self.with_vector(self.vector.copy())


class Value(NamedTuple):
    total: float
    by_type: Array  # [K]: the part that each type's column decides
    gradient: Point
    has_ended: Array  # [S], or [0] without endings: the chance, given each last silence


class Objective:
    """Of training sequences, which have no `begins`. A given `decay` is held fixed."""

    def __init__(
        self,
        train: Sequences,
        statistics: EventStatistics,
        can_end: bool,
        decay: float | None,
        device: torch.device,
    ) -> None:
        spans = train[np.flatnonzero(train.lengths)]
        events = ranges(spans.starts, spans.stops)
        steps = steps_of(spans, statistics, can_end)
        num_types = statistics.num_types
        self.num_types = num_types
        self.steps = steps.to(device)
        self.endings = Endings(spans, statistics) if can_end else None

        time_left = np.repeat(spans.at_risk_until(), spans.lengths) - spans.times[events]
        self.watched_time = max(float((steps.gap * steps.watched).sum()), 1e-9)
        self.mean_time_left = max(time_left.mean() / statistics.mean_gap, 1e-9)
        self.longest_span = max(time_left.max() / statistics.mean_gap, 1)

        # Of each type: the events whose effect can be seen, and those that are scored.
        source_types = spans.types[events[time_left > 0]]
        self.source_counts = np.bincount(source_types, minlength=num_types)[:num_types]
        targets = np.bincount(steps.target.numpy() - NO_TARGET, minlength=num_types + 2)[1:]
        self.target_counts = targets[:num_types]
        self.has_unknown_targets = bool(targets[num_types])

        gaps = steps.gap.numpy()
        self.gaps = gaps[gaps > 0] if gaps.any() else np.ones(1)
        # A kernel that is over before the shortest gap excites nothing.
        decays = (1 / (LONGEST_MEMORY * self.longest_span), 1 / min(self.gaps.min(), 1))
        self.is_decay_fixed = decay is not None
        decay_bounds = decays if decay is None else (decay, decay)
        self.log_decay_bounds = np.log(decay_bounds).clip(*LOG_DECAYS)

    @property
    def is_separable(self) -> bool:
        """Whether each type's column is a problem of its own."""
        return self.endings is None and not self.has_unknown_targets

    def filled(self, value: float) -> Point:
        num_types = self.num_types
        endings = 0 if self.endings is None else self.endings.size
        return Point.of(np.full((num_types + 2) * num_types + endings, value, float), num_types)

    def bounds(self) -> tuple[Point, Point]:
        low = self.filled(0)
        high = self.filled(np.inf)
        low.base[:] = LEAST_BASE_EVENTS / self.watched_time
        high.children[self.source_counts == 0] = 0
        low.log_decay[:], high.log_decay[:] = self.log_decay_bounds
        low.ending[:] = -MOST_ENDING_ODDS
        high.ending[:] = MOST_ENDING_ODDS
        return low, high

    def stretch(self, log_decay: Array) -> Array:
        """[K]: branching / children."""
        return 1 + np.exp(-log_decay) / self.mean_time_left

    def branching(self, point: Point) -> Array:
        return point.children * self.stretch(point.log_decay)

    def __call__(self, point: Point) -> Value:
        stretch = self.stretch(point.log_decay)
        decay = np.exp(point.log_decay)
        log_odds = last_odds = np.zeros(0)
        if self.endings is not None:
            log_odds = self.endings.log_odds(point.ending)
            last_odds = self.endings.at_last_events(log_odds)
        parts = (point.base, point.children * stretch, decay, last_odds)
        process = Process(*(torch.from_numpy(x).to(self.steps.gap.device) for x in parts))
        found = likelihood(self.steps, process)
        terms = found.terms.cpu().numpy()
        of_base, of_branching, of_decay, of_odds = (x.cpu().numpy() for x in found.gradient)

        gradient = self.filled(0)
        gradient.base[:] = of_base
        gradient.children[:] = of_branching * stretch
        of_stretch = (of_branching * point.children).sum(0)
        gradient.log_decay[:] = of_decay * decay + of_stretch * (1 - stretch)
        if self.endings is not None:
            gradient.ending[:] = self.endings.gradient(log_odds, of_odds)
        total = float(terms.sum() - np.logaddexp(0, log_odds).sum())
        return Value(total, terms[:-1], gradient, of_odds)

    def without_endings(self, point: Point) -> "Objective":
        """With each last silence weighted by the chance, at `point`, that its sequence goes on.

        As in expectation-maximisation, whatever gains here from `point` gains in the likelihood.
        """
        if self.endings is None:
            return self
        goes_on = torch.from_numpy(1 - self(point).has_ended).to(self.steps.gap.device)
        watched = self.steps.watched.masked_scatter(self.steps.is_last, goes_on)
        simpler = copy.copy(self)
        simpler.endings = None
        simpler.steps = self.steps._replace(watched=watched)
        return simpler

    def offspring(self, point: Point) -> Array:
        """[K, K]: how many of the scored events each excitation accounts for."""
        rates_alone = copy.copy(self)
        rates_alone.endings = None
        rates_alone.steps = self.steps._replace(watched=torch.zeros_like(self.steps.watched))
        return point.children * rates_alone(point).gradient.children

    def scales(self, point: Point) -> Point:
        """A rough standard error of each parameter, were the others known.

        Only the speed of the climb depends on them. Each count has half an event added, so none is 0.
        """
        rates = (self.target_counts + 0.5) / self.watched_time
        sources = self.source_counts[:, None] + 0.5
        peak = np.exp(point.log_decay) / 2 + 0.5 / self.mean_time_left
        information = self.filled(1)
        # Time over the rate at events, which lies between the base rate and the mean rate.
        base = np.maximum(point.base, 1 / self.watched_time)
        information.base[:] = self.watched_time / np.sqrt(rates * base)
        # The kernels' summed square, alone and overlapping, over the rate that they meet.
        summed_square = sources * (peak + sources / self.watched_time)
        information.children[:] = summed_square / (rates + point.children * peak)
        # A change of the log decay moves a kernel about half as much as one of its log size.
        information.log_decay[:] += (information.children * point.children**2).sum(0) / 4
        if self.endings is not None:
            information.ending[:] = self.endings.information(point.ending) + 0.1
        return point.with_vector(information.vector**-0.5)
