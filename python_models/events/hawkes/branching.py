"""The branching ratio: by what factor each generation of events outnumbers the one before."""

import numpy as np
import scipy

from python_models.data.sequences import Array


def branching_ratio(branching: Array) -> float:
    """The spectral radius."""
    return float(np.abs(np.linalg.eigvals(branching)).max())


def ratio_gradient(branching: Array) -> Array | None:
    """[K, K]; or None where the largest eigenvalue is 0 or repeated, and so has no derivative."""
    values, left, right = scipy.linalg.eig(branching, left=True)
    top = values.real.argmax()
    ratio = values[top].real
    if ratio <= 0 or np.count_nonzero(np.abs(values - ratio) < 1e-6 * ratio) > 1:
        return None
    left, right = left[:, top].real, right[:, top].real
    return np.outer(left, right) / (left @ right)
