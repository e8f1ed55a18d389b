"""The plain numba loops that thinning and OTD are measured against. One thread each."""

import math

import numba
import numpy as np


@numba.njit
def _rates(base, slope, start, end, out):
    """Each type's largest rate on [start, end]. Returns their sum."""
    total = 0.0
    for k in range(len(base)):
        x = base[k] + slope[k] * (end if slope[k] > 0 else start)
        out[k] = max(x, 0.0) + math.log1p(math.exp(-abs(x)))
        total += out[k]
    return total


@numba.njit
def thinning(base, slope):
    """Exact, on windows of length 1. The rates must not die out."""
    gaps, types, rates = np.empty(len(base)), np.full(len(base), -1), np.empty(base.shape[1])
    for row in range(len(base)):
        t = 0.0
        while types[row] < 0:
            end = t + 1
            bound = _rates(base[row], slope[row], t, end, rates)
            while types[row] < 0:
                t += np.random.exponential(1 / bound)
                if t >= end:
                    t = end
                    break
                level = np.random.random() * bound
                if level < _rates(base[row], slope[row], t, t, rates):
                    k = 0
                    while level >= rates[k]:
                        level, k = level - rates[k], k + 1
                    gaps[row], types[row] = t, k
    return gaps, types


@numba.njit
def otd(times_a, types_a, times_b, types_b, costs, num_types):
    """One edit table per pair, type and cost."""
    out, row = np.zeros((len(times_a), len(costs))), np.empty(times_b.shape[1] + 1)
    for pair in range(len(times_a)):
        for kind in range(num_types):
            a, b = times_a[pair][types_a[pair] == kind], times_b[pair][types_b[pair] == kind]
            for c, cost in enumerate(costs):
                for j in range(len(b) + 1):
                    row[j] = j * cost
                for i in range(len(a)):
                    diagonal, row[0] = row[0], (i + 1) * cost
                    for j in range(len(b)):
                        best = min(diagonal + abs(a[i] - b[j]), min(row[j], row[j + 1]) + cost)
                        diagonal, row[j + 1] = row[j + 1], best
                out[pair, c] += row[len(b)]
    return out
