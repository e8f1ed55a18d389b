"""A backtest in words, and as a table."""

from collections.abc import Mapping

import numpy as np

from python_models.data.sequences import Array
from python_models.evaluation.backtest import MODEL, Comparison, Fold, Result

CLEAR_LEAD = 2  # standard errors
FEWEST_PAIRS = 10  # of errors, from which a lead can be told from chance


def _how_sure(leads: Array) -> str:
    """From the loser's squared errors less the winner's."""
    if len(leads) < FEWEST_PAIRS:
        return ", but with so few sequences and folds that may be luck"
    margin = CLEAR_LEAD * leads.std(ddof=1) / np.sqrt(len(leads))
    return ", a clear lead" if leads.mean() > margin else ", a lead that may be luck"


def _told_apart(first: float, second: float) -> tuple[str, str]:
    """Both numbers with the fewest digits, from 4 to 6, in which they differ."""
    digits = next((n for n in (4, 5) if f"{first:.{n}g}" != f"{second:.{n}g}"), 6)
    return f"{first:,.{digits}g}", f"{second:,.{digits}g}"


def _by_sequence(fold: Fold) -> str:
    winner, loser = fold.ranked()
    lower, higher = _told_apart(fold.scores(winner)["count_rmse"], fold.scores(loser)["count_rmse"])
    how_sure = _how_sure(fold.squared_errors(loser) - fold.squared_errors(winner))
    if winner == MODEL:
        return (
            f"The model won: its count RMSE is {lower}, against {higher} for the best "
            f"simple rule, {loser}{how_sure}."
        )
    return (
        f"The simple rule {winner} won: its count RMSE is {lower}, against {higher} for "
        f"the model{how_sure}."
    )


def _events(count: float) -> str:
    return f"{count:,.0f}" if count >= 10 else f"{count:.1f}"


def _holds(scores: Comparison) -> bool:
    low = scores["total_low"]
    high = scores["total_high"]
    return low is not None and high is not None and low <= scores["true_total"] <= high


def _error(total: float, true: int, holds: bool) -> str:
    if not true:
        return "too high"
    percent = round(100 * abs(total / true - 1))
    if holds and not percent:
        return "right"
    return f"{percent}% too {'high' if total > true else 'low'}"


def _of_total(scores: Comparison, level: float) -> str:
    total = scores["total"]
    true = scores["true_total"]
    error = _error(total, true, _holds(scores))
    interval = (
        f"its {100 * level:g}% interval of {scores['total_low']:,} to {scores['total_high']:,}"
    )
    counts = f"{_events(total)} events for a true {true:,}"
    if _holds(scores):
        return f"The model's total is {error}, at {counts}, which lies inside {interval}."
    return f"The model's total is off: {error}, at {counts}, which lies outside {interval}."


def verdict(pooled: Fold, folds: list[Comparison]) -> str:
    """Who won sequence by sequence, and how the total fared. A total that is off comes first."""
    scores = pooled.comparison
    sentences = [_by_sequence(pooled), _of_total(scores, pooled.level)]
    if not _holds(scores):
        sentences.reverse()
    if len(folds) > 1:
        sentences.append(
            f"The interval held the total in {sum(map(_holds, folds))} of {len(folds)} folds."
        )
    if (new_total := scores["new_total"]) is not None and (
        scores["true_new_total"] or new_total >= 1
    ):
        sentences.append(
            f"New sequences had {scores['true_new_total']:,} more events, and {_events(new_total)} "
            "were expected."
        )
    return " ".join(sentences)


def score_rows(result: Result) -> list[list[object]]:
    """A backtest's result as a table, whose first row is the header."""
    keys = [
        "total",
        "count_rmse",
        "count_correlation",
        "brier",
        "auc",
        "coverage",
        "claimed_coverage",
    ]
    if result["amount_rmse"] is not None:
        keys += ["amount_total", "amount_rmse"]
    truth = {"total": result["true_total"], "amount_total": result["true_amount_total"]}
    by_name: dict[str, Mapping[str, object]] = {
        "(what happened)": truth,
        result["model"]: result,
        **result["baselines"],
    }
    rows: list[list[object]] = [["", *keys]]
    for name, scores in by_name.items():
        rows.append([name, *map(scores.get, keys)])
    return rows


def shown_cut(now: str) -> str:
    """A fold's `now` with the digits that a reader wants."""
    try:
        time = float(now)
    except ValueError:  # it is a date
        return now.removesuffix(" 00:00:00")
    return f"{time:,.0f}" if abs(time) >= 1e4 else f"{time:.5g}"
