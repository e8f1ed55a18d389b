"""The result of `evaluate` as rows, for the terminal and the report."""

from typing import Any


def score_rows(result: dict[str, Any]) -> list[list[Any]]:
    """A header, then one row per metric: the model, and the trivial predictors beside it."""
    baselines = result["baselines"]
    rows: list[list[Any]] = [[f"{result['part']} split", result["model"], *baselines]]
    for name in next(iter(baselines.values())):
        own = "not available" if name in result["unavailable"] else result[name]
        rows.append([name, own, *(scores[name] for scores in baselines.values())])
    return rows
