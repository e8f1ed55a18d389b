"""The branching ratio: by what factor each generation of events outnumbers the one before."""

import numpy as np

from python_models.data.sequences import Array


def branching_ratio(branching: Array) -> float:
    """The spectral radius."""
    return float(np.abs(np.linalg.eigvals(branching)).max())


def _leading_vector(matrix: Array) -> Array:
    values, vectors = np.linalg.eig(matrix)
    return vectors[:, values.real.argmax()].real


def ratio_gradient(branching: Array) -> Array | None:
    """[K, K]; or None where the largest eigenvalue is 0 or repeated, and so has no derivative."""
    values = np.linalg.eigvals(branching)
    ratio = values.real.max()
    if ratio <= 0 or np.count_nonzero(np.abs(values - ratio) < 1e-6 * ratio) > 1:
        return None
    left = _leading_vector(branching.T)
    right = _leading_vector(branching)
    return np.outer(left, right) / (left @ right)
