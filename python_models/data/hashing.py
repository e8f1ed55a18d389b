"""Random numbers that depend on what an event is, and not on where its row stands."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Values = NDArray[Any]  # of any numeric dtype


def of_names(names: list[str]) -> Values:
    return pd.util.hash_array(np.array(names, dtype=object), categorize=False)


def uniform(*columns: Values) -> Values:
    """A number in (0, 1) for each row of these numeric columns."""
    mixed = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        mixed = pd.util.hash_array(mixed + pd.util.hash_array(column) + np.uint64(1))
    return ((mixed >> np.uint64(12)) + 0.5) / 2**52


def ranks_among_equals(*columns: Values) -> Values:
    """0, 1, 2... along each run of rows that are equal in all the columns."""
    rows = np.arange(len(columns[0]))
    starts_run = np.ones(len(rows), bool)
    starts_run[1:] = np.any([column[1:] != column[:-1] for column in columns], axis=0)
    return rows - np.maximum.accumulate(np.where(starts_run, rows, 0))
