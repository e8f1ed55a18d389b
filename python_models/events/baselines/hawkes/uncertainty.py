"""Standard errors at the maximum, from the observed information.

A parameter at a bound is held there, and has none.
"""

import numpy as np
import torch

from python_models.data.sequences import Array
from python_models.events.baselines.hawkes.branching import ratio_gradient
from python_models.events.baselines.hawkes.model import StandardErrors
from python_models.events.baselines.hawkes.objective import Objective, Point
from python_models.events.baselines.hawkes.search import Reached

NUDGE = 1e-5  # in rough standard errors, for differences of the gradient
LARGEST_BLOCK = 2000  # parameters, each of which costs a pass over the events
MOST_ENTRIES = 5 * 10**7  # of all blocks
ENDING_PRECISION = 0.01  # added for the odds of ending, which are flat where a kind never ends
LEAST_CURVATURE = 1e-6  # in rough standard errors. Below it, rounding decides
MOST_INFLATION = 1e5  # of a variance by the other parameters. Beyond it, it is not identified
CLEAR_EXCITATION = 3  # standard errors, without which a decay is not identified


def _blocks(objective: Objective, point: Point) -> list[Array]:
    """The places of the free parameters, in groups that do not interact."""
    low, high = objective.bounds()
    is_free = point.with_vector((point.vector > low.vector) & (point.vector < high.vector))
    is_free.log_decay[:] &= point.children.any(0)
    if not objective.is_separable:
        return [np.flatnonzero(is_free.vector)]
    num_types = objective.num_types
    return [np.flatnonzero(column) * num_types + k for k, column in enumerate(is_free.columns.T)]


def _information(
    objective: Objective, top: Reached, blocks: list[Array], scales: Array
) -> list[Array]:
    """Minus the Hessian of each block. One pass over the events gives a row of every block."""
    nudges = NUDGE * scales
    matrices = [np.empty((len(block), len(block))) for block in blocks]
    for row in range(max(map(len, blocks))):
        places = [block[row] for block in blocks if row < len(block)]
        point = top.point.copy()
        point.vector[places] += nudges[places]
        fall = top.value.gradient.vector - objective(point).gradient.vector
        for block, matrix in zip(blocks, matrices, strict=True):
            if row < len(block):
                matrix[row] = fall[block] / nudges[block[row]]
    for block, matrix in zip(blocks, matrices, strict=True):
        matrix += np.diag(ENDING_PRECISION * (block >= top.point.columns.size))
    return [(matrix + matrix.T) / 2 for matrix in matrices]


def _root_of_inverse(information: Array, scales: Array) -> Array:
    """R, such that R R' is the covariance. A parameter that is not identified has a row of NaN."""
    is_flat = information.diagonal() * scales**2 < LEAST_CURVATURE
    sizes = np.sqrt(np.where(is_flat, np.inf, information.diagonal()))
    correlation = information / sizes / sizes[:, None]
    values, vectors = np.linalg.eigh(correlation)
    root = vectors / np.sqrt(values.clip(min=0.01 / MOST_INFLATION))
    root[is_flat | (np.square(root).sum(1) > MOST_INFLATION)] = np.nan
    return root / sizes[:, None]


class _Variances:
    """Of what the user is shown, by the delta method. They are NaN until a block gives them."""

    def __init__(self, objective: Objective, point: Point) -> None:
        self.point = point
        self.stretch = objective.stretch(point.log_decay)
        # Where a kernel never fades, only its height is known, and not its area.
        is_slowest = point.log_decay <= objective.log_decay_bounds[0]
        self.never_fades = is_slowest & (not objective.is_decay_fixed)
        self.column_variances = objective.filled(np.nan)  # with branching in the place of children
        self.source_counts = objective.source_counts
        self.offspring_variance = np.full(objective.num_types, np.nan)  # of all that is set off
        self.ratio_gradient = ratio_gradient(objective.branching(point))
        self.ratio_variance = np.nan if self.ratio_gradient is None else 0.0

    def add(self, block: Array, root: Array) -> None:
        num_types = len(self.stretch)
        rows, types = np.divmod(block, num_types)
        ratio_root = np.zeros(len(block))
        self.column_variances.vector[block] = np.square(root).sum(1)
        is_child = (rows >= 1) & (rows <= num_types)
        for k in np.unique(types[is_child]):
            sources = rows[is_child & (types == k)] - 1
            children_root = root[is_child & (types == k)]
            log_decay_root = root[(rows == num_types + 1) & (types == k)].sum(0)
            stretch_root = (np.nan if self.never_fades[k] else 1 - self.stretch[k]) * log_decay_root
            children = self.point.children[sources, k]
            branching_root = self.stretch[k] * children_root + np.outer(children, stretch_root)
            self.column_variances.children[sources, k] = np.square(branching_root).sum(1)
            offspring_root = self.source_counts[sources] @ children_root
            self.offspring_variance[k] = np.square(offspring_root).sum()
            if self.ratio_gradient is not None:
                slopes = self.ratio_gradient[sources, k]
                matters = np.abs(slopes) > 1e-12
                ratio_root += slopes[matters] @ branching_root[matters]
        self.ratio_variance += np.square(ratio_root).sum()

    def standard_errors(self) -> StandardErrors:
        errors = self.point.with_vector(np.sqrt(self.column_variances.vector))
        offspring = self.source_counts @ self.point.children
        is_excited = offspring > CLEAR_EXCITATION * np.sqrt(self.offspring_variance)
        decay_errors = np.where(is_excited, errors.log_decay * np.exp(self.point.log_decay), np.nan)
        parts = (errors.base, errors.children, decay_errors, np.sqrt(self.ratio_variance))
        return StandardErrors(*(torch.tensor(np.where(x > 0, x, np.inf)).float() for x in parts))


def standard_errors(objective: Objective, top: Reached) -> StandardErrors:
    blocks = [block for block in _blocks(objective, top.point) if len(block)]
    sizes = np.array([len(block) for block in blocks])
    if not blocks or sizes.max() > LARGEST_BLOCK or np.square(sizes).sum() > MOST_ENTRIES:
        return StandardErrors.unknown(objective.num_types)
    variances = _Variances(objective, top.point)
    scales = objective.scales(top.point).vector
    informations = _information(objective, top, blocks, scales)
    for block, information in zip(blocks, informations, strict=True):
        variances.add(block, _root_of_inverse(information, scales[block]))
    return variances.standard_errors()
