"""Small operations on flat arrays."""

import numpy as np
from numpy.typing import NDArray

Times = NDArray[np.float64]
Places = NDArray[np.int64]


def ranges(starts: Places, stops: Places) -> Places:
    """All of arange(start, stop), one after another."""
    sizes = np.maximum(stops - starts, 0)
    return np.arange(sizes.sum()) + np.repeat(starts - (np.cumsum(sizes) - sizes), sizes)


def sort_keys(groups: Places, times: Times) -> NDArray[np.complex128]:
    """Numbers that sort by group and then by time, as complex ones do."""
    groups, times = np.broadcast_arrays(groups, times)
    keys = groups.astype(np.complex128)
    keys.imag = times
    return keys


def differ(first: Times, second: Times) -> NDArray[np.bool_]:
    """Like `!=`, but a missing value equals another."""
    return (first != second) & ~(np.isnan(first) & np.isnan(second))
