"""Finds the maximum of an `Objective` within bounds, which let an excitation be exactly 0."""

from typing import NamedTuple

import numpy as np

from python_models.data.sequences import Array
from python_models.events.baselines.hawkes.objective import Objective, Point, Value
from python_models.events.baselines.hawkes.quasi_newton import Ascent, Position

LEAST_GAIN = 1e-4  # in log-likelihood: a climb that gains less is at the top
LEAST_SLOPE = 1e-3  # a slope, in log-likelihood for each rough standard error
EVALUATIONS = 40  # of a climb, after which the scales are out of date
CLIMBS = 25  # in a round
SCOUT_EVALUATIONS = (3, 3, 3)  # the evaluations of the climbs from each starting decay
DECAYS_APART = 2.5  # as a logarithm
FEW_EVENTS_OF_A_TYPE = 1000  # with fewer, a few close pairs can make a peak of their own
MOST_CELLS_TO_LOOK_CLOSER = 10**6  # events times types


class Reached(NamedTuple):
    point: Point
    value: Value

    @classmethod
    def at(cls, objective: Objective, point: Point) -> "Reached":
        low, high = objective.bounds()
        inside = point.with_vector(point.vector.clip(low.vector, high.vector))
        return cls(inside, objective(inside))


def _merged(old: Reached, new: Reached, is_new: Array) -> Reached:
    """With the columns of `new` where `is_new` [K], or with all or none of it if that is [1]."""
    if is_new.all():
        return new
    if not is_new.any():
        return old
    point = old.point.with_vector(np.where(is_new, new.point.columns, old.point.columns).ravel())
    slopes = np.where(is_new, new.value.gradient.columns, old.value.gradient.columns)
    by_type = np.where(is_new, new.value.by_type, old.value.by_type)
    value = old.value._replace(
        total=float(by_type.sum()), by_type=by_type, gradient=point.with_vector(slopes.ravel())
    )
    return Reached(point, value)


def climb(objective: Objective, start: Reached, evaluations: int) -> Reached:
    """On the parameters that no bound holds back at the start, each in its own scale."""
    low, high = (bound.vector for bound in objective.bounds())
    origin = start.point.vector
    slope = start.value.gradient.vector
    free = np.flatnonzero(((origin > low) | (slope > 0)) & ((origin < high) | (slope < 0)))
    # Powers of two, so that a bound is still met exactly.
    scale = np.exp2(np.log2(objective.scales(start.point).vector[free]).round())

    def position(reached: Reached) -> Position:
        point, value = reached
        heights = value.by_type if objective.is_separable else np.array([value.total])
        return Position(point.vector[free] / scale, value.gradient.vector[free] * scale, heights)

    problems = free % objective.num_types if objective.is_separable else np.zeros_like(free)
    ascent = Ascent(position(start), low[free] / scale, high[free] / scale, problems)
    reached = start
    for _ in range(evaluations):
        if ascent.steepness().max() < LEAST_SLOPE:
            break
        point = start.point.copy()
        point.vector[free] = ascent.propose() * scale
        trial = Reached(point, objective(point))
        reached = _merged(reached, trial, ascent.learn(position(trial)))
    return reached


def _pruned(objective: Objective, top: Reached) -> Reached:
    """Zeroes the excitations that explain nothing. After a type that ends sequences, they are flat."""
    if objective.endings is None:
        return top
    point = top.point.copy()
    point.children[objective.offspring(point) < LEAST_GAIN] = 0
    pruned = Reached.at(objective, point)
    return pruned if pruned.value.total > top.value.total - LEAST_GAIN else top


def climb_to_top(objective: Objective, reached: Reached) -> tuple[Reached, bool]:
    """Where a round of climbs ends, and whether that is the top."""
    for _ in range(CLIMBS):
        before = reached.value.total
        reached = climb(objective, reached, EVALUATIONS)
        if reached.value.total - before < LEAST_GAIN:
            return _pruned(objective, reached), True
    return reached, False


def _starting_log_decays(objective: Objective) -> Array:
    """From the longest sequence to the shortest of the common gaps."""
    slowest, fastest = -np.log([objective.longest_span, np.quantile(objective.gaps, 0.002)])
    targets = objective.target_counts
    looks_closer = (
        targets.min() < FEW_EVENTS_OF_A_TYPE
        and targets.sum() * len(targets) < MOST_CELLS_TO_LOOK_CLOSER
    )
    apart = DECAYS_APART / 2 if looks_closer else DECAYS_APART
    count = max(round((fastest - slowest) / apart), 0) + 1
    return np.unique(np.linspace(slowest, fastest, count).clip(*objective.log_decay_bounds))


def _scout(objective: Objective, log_decay: float) -> Reached:
    point = objective.filled(0)
    point.base[:] = objective.target_counts / objective.watched_time / 2
    sources = max(float(objective.source_counts.sum()), 1)
    point.children[:] = objective.target_counts / sources / 2
    point.log_decay[:] = log_decay
    reached = Reached.at(objective, point)
    for evaluations in SCOUT_EVALUATIONS:
        reached = climb(objective, reached, evaluations)
    return reached


def with_best_decays(objective: Objective, start: Reached) -> Reached:
    """Gives each type the best column that is found from any starting decay, if that is a better one.

    The likelihood is concave in the rates, but may have several peaks in a decay.
    """
    if objective.is_decay_fixed:
        return start
    separable = objective.without_endings(start.point)
    best = start.point.copy()
    heights = start.value.by_type
    for log_decay in _starting_log_decays(objective):
        point, value = _scout(separable, log_decay)
        is_higher = value.by_type > heights
        best.columns[:, is_higher] = point.columns[:, is_higher]
        heights = np.maximum(heights, value.by_type)
    found = Reached.at(objective, best)
    return found if found.value.total > start.value.total else start
