"""Tests of whether models differ. Scores are paired by position."""

import itertools
import math
from typing import Any

import numpy as np
import scipy


def is_higher_better(metric: str) -> bool:
    return metric.startswith(("log_likelihood", "accuracy", "t_map"))


def paired(a: list[float], b: list[float]) -> dict[str, Any]:
    """The mean of a - b, and two-sided p-values. None where a test has no answer."""
    differences = np.subtract(a, b)
    varied = len(differences) > 1 and np.ptp(differences) > 1e-12 * np.abs(differences).max()
    return {
        "pairs": len(differences),
        "difference": float(differences.mean()),
        "t_test_p": float(scipy.stats.ttest_rel(a, b).pvalue) if varied else None,
        "wilcoxon_p": float(scipy.stats.wilcoxon(differences).pvalue)
        if len(a) > 1 and differences.any()
        else None,
    }


def friedman(scores: dict[str, list[float]], higher_is_better: bool) -> dict[str, Any] | None:
    """Friedman's test and Nemenyi's, at 5%. They need three models and two blocks."""
    table = np.array(list(scores.values())).T
    if len(scores) < 3 or len(table) < 2 or not np.ptp(table, axis=1).any():
        return None
    (blocks, count), test = table.shape, scipy.stats.friedmanchisquare(*table.T)
    means = scipy.stats.rankdata(-table if higher_is_better else table, axis=1).mean(0)
    ranks = dict(zip(scores, means.tolist(), strict=True))
    error = math.sqrt(count * (count + 1) / (12 * blocks))
    law = scipy.stats.studentized_range(count, np.inf)
    return {
        "blocks": blocks,
        "statistic": float(test.statistic),
        "p": float(test.pvalue),
        "ranks": ranks,
        "critical_difference": float(law.ppf(0.95)) * error,
        "nemenyi": [
            {"a": a, "b": b, "p": float(law.sf(abs(ranks[a] - ranks[b]) / error))}
            for a, b in itertools.combinations(scores, 2)
        ],
    }
