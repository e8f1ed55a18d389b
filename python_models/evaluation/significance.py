"""Tests of whether models differ. Scores are paired by position."""

import itertools
import math
from typing import TypedDict

import numpy as np
import scipy


class PairedTests(TypedDict):
    pairs: int
    difference: float
    t_test_p: float | None
    wilcoxon_p: float | None


class NemenyiTest(TypedDict):
    a: str
    b: str
    p: float


class FriedmanTest(TypedDict):
    blocks: int  # data sets or seeds
    statistic: float
    p: float
    ranks: dict[str, float]  # each model's mean rank, 1 being best
    critical_difference: float  # of two mean ranks
    nemenyi: list[NemenyiTest]


def is_higher_better(metric: str) -> bool:
    return metric.startswith(("log_likelihood", "accuracy", "t_map"))


def paired(a: list[float], b: list[float]) -> PairedTests:
    """The mean of a - b, and two-sided p-values. None where a test has no answer."""
    differences = np.subtract(a, b)
    pairs = len(differences)
    has_spread = pairs > 1 and np.ptp(differences) > 1e-12 * np.abs(differences).max()
    has_signs = pairs > 1 and differences.any()
    return PairedTests(
        pairs=pairs,
        difference=float(differences.mean()),
        t_test_p=float(scipy.stats.ttest_rel(a, b).pvalue) if has_spread else None,
        wilcoxon_p=float(scipy.stats.wilcoxon(differences).pvalue) if has_signs else None,
    )


def friedman(scores: dict[str, list[float]], higher_is_better: bool) -> FriedmanTest | None:
    """Friedman's test and Nemenyi's, at 5%. They need three models and two blocks."""
    table = np.array(list(scores.values())).T
    if len(scores) < 3 or len(table) < 2 or not np.ptp(table, axis=1).any():
        return None
    blocks, models = table.shape
    test = scipy.stats.friedmanchisquare(*table.T)
    mean_ranks = scipy.stats.rankdata(-table if higher_is_better else table, axis=1).mean(0)
    ranks = dict(zip(scores, mean_ranks.tolist(), strict=True))
    standard_error = math.sqrt(models * (models + 1) / (12 * blocks))
    law = scipy.stats.studentized_range(models, np.inf)
    return FriedmanTest(
        blocks=blocks,
        statistic=float(test.statistic),
        p=float(test.pvalue),
        ranks=ranks,
        critical_difference=float(law.ppf(0.95)) * standard_error,
        nemenyi=[
            NemenyiTest(a=a, b=b, p=float(law.sf(abs(ranks[a] - ranks[b]) / standard_error)))
            for a, b in itertools.combinations(scores, 2)
        ],
    )
