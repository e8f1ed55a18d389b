"""L-BFGS with bounds, on many independent problems that are evaluated together.

Each problem has its own memory and its own step, so a hard one does not hold up the others. SciPy's
L-BFGS-B has one of each, and its BLAS threads take the cores from the kernel's.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from python_models.data.sequences import Array

MEMORY = 10  # steps
LONGEST_MOVE = 1e6  # of one variable, whose scale should be about 1
SUFFICIENT_RISE = 1e-4  # as a share of what the slope promises
SHRINKING = (0.1, 0.5)  # of a step that failed
GROWTH = 3  # of a step that rose, but met no curvature


class Position(NamedTuple):
    x: Array  # [n]
    slope: Array  # [n]
    heights: Array  # [problems]


class _Pair(NamedTuple):
    move: Array
    fall: Array  # of the slope
    weight: Array  # 1 / (move . fall), or 0 for a problem that learned nothing


class Ascent:
    """Call `propose`, evaluate there, and call `learn`. Variable i belongs to `problems[i]`."""

    def __init__(self, start: Position, low: Array, high: Array, problems: Array) -> None:
        self.at = start
        self.low = low
        self.high = high
        self.problems = problems
        self.pairs: deque[_Pair] = deque(maxlen=MEMORY)
        self.variance = np.ones(len(start.heights))  # the inverse curvature in new directions
        self.step = np.ones(len(start.heights))

    def _dot(self, a: Array, b: Array) -> Array:
        """[problems]"""
        return np.bincount(self.problems, a * b, len(self.step))

    def _is_free(self) -> Array:
        x, slope, _ = self.at
        return ((x > self.low) | (slope > 0)) & ((x < self.high) | (slope < 0))

    def steepness(self) -> Array:
        """[problems]: the length of the slope, in the variables that no bound holds back."""
        slope = self.at.slope * self._is_free()
        return np.sqrt(self._dot(slope, slope))

    def _direction(self) -> Array:
        """The two-loop recursion, on the free variables."""
        is_free = self._is_free()
        direction = self.at.slope * is_free
        shares = []
        for move, fall, weight in reversed(self.pairs):
            shares.append(weight * self._dot(move, direction))
            direction -= shares[-1][self.problems] * fall * is_free
        direction *= self.variance[self.problems]
        for move, fall, weight in self.pairs:
            share = shares.pop() - weight * self._dot(fall, direction)
            direction += share[self.problems] * move * is_free
        return direction

    def propose(self) -> Array:
        move = self.step[self.problems] * self._direction()
        return (self.at.x + move.clip(-LONGEST_MOVE, LONGEST_MOVE)).clip(self.low, self.high)

    def learn(self, trial: Position) -> Array:
        """Moves each problem that rose, and shortens the step of the others. Returns which rose."""
        move = trial.x - self.at.x
        promised = self._dot(self.at.slope, move)
        rise = trial.heights - self.at.heights
        rose = (promised > 0) & (rise >= SUFFICIENT_RISE * promised)

        # A variable that stayed at a bound tells nothing of the curvature among the free ones.
        fall = (self.at.slope - trial.slope) * (move != 0)
        curvature = self._dot(move, fall)
        is_concave = rose & (curvature > 1e-10 * promised)
        weight = np.divide(1, curvature, out=np.zeros_like(curvature), where=is_concave)
        if is_concave.any():
            self.pairs.append(_Pair(move, fall, weight))
        np.divide(curvature, self._dot(fall, fall), out=self.variance, where=is_concave)

        # Where a bound turned the move downhill, the memory misleads.
        for pair in self.pairs:
            pair.weight[promised <= 0] = 0
        to_top_of_parabola = promised / np.maximum(2 * (promised - rise), 1e-300)
        shorter = self.step * np.nan_to_num(to_top_of_parabola).clip(*SHRINKING)
        self.step = np.where(rose, GROWTH * self.step, shorter)
        trusts_direction = is_concave | (promised <= 0)
        self.step[trusts_direction] = 1

        has_moved = rose[self.problems]
        self.at = Position(
            np.where(has_moved, trial.x, self.at.x),
            np.where(has_moved, trial.slope, self.at.slope),
            np.where(rose, trial.heights, self.at.heights),
        )
        return rose
