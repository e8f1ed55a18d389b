"""The results of `evaluate` and `compare` as rows, for the terminal, Markdown and the report."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from python_models import text

if TYPE_CHECKING:  # `--help` imports this module, and must not wait for NumPy
    from python_models.evaluation.significance import FriedmanTest

Rows = list[list[object]]  # the first is the header
JobResult = Mapping[str, Any]  # JSON, whose keys depend on the metrics that were asked for


def score_rows(result: JobResult) -> Rows:
    """A header, then one row per metric: the model, and the trivial predictors beside it."""
    baselines = result["baselines"]
    metrics = next(iter(baselines.values()))
    rows: Rows = [[f"{result['part']} split", result["model"], *baselines]]
    for metric in metrics:
        of_model = "not available" if metric in result["unavailable"] else result[metric]
        of_baselines = [scores[metric] for scores in baselines.values()]
        rows.append([metric, of_model, *of_baselines])
    return rows


def _mean_and_spread(cell: Mapping[str, float | None] | None) -> str | None:
    if cell is None:
        return None
    mean = text.cell(cell["mean"])
    return mean if cell["std"] is None else f"{mean} ± {cell['std']:.2g}"


def _mean_score_rows(result: JobResult) -> Rows:
    metrics = result["metrics"]
    rows: Rows = [["data", "model", "runs", *metrics]]
    for row in result["rows"]:
        scores = [_mean_and_spread(row[metric]) for metric in metrics]
        rows.append([row["data"], row["model"], row["runs"] or "trivial", *scores])
    return rows


def _paired_test_rows(result: JobResult) -> Rows:
    difference = f"{result['metric']}: a - b"
    rows: Rows = [["data", "a", "b", "pairs", difference, "paired t p", "Wilcoxon p"]]
    rows += [list(pair.values()) for pair in result["paired"]]
    return rows


def _rank_rows(friedman: FriedmanTest) -> Rows:
    critical_difference = friedman["critical_difference"]
    title = f"Friedman p = {friedman['p']:.3g}, critical difference {critical_difference:.2f}"
    rows: Rows = [[title, "mean rank"]]
    rows += [[model, rank] for model, rank in friedman["ranks"].items()]
    return rows


def _nemenyi_rows(friedman: FriedmanTest) -> Rows:
    rows: Rows = [["a", "b", "Nemenyi p"]]
    rows += [[pair["a"], pair["b"], pair["p"]] for pair in friedman["nemenyi"]]
    return rows


def comparison_tables(result: JobResult) -> list[Rows]:
    """Scores as mean ± standard deviation, then whichever tests could be run."""
    tables = [_mean_score_rows(result)]
    if result["paired"]:
        tables.append(_paired_test_rows(result))
    if friedman := result["friedman"]:
        tables += [_rank_rows(friedman), _nemenyi_rows(friedman)]
    return tables


def markdown(rows: Iterable[Iterable[object]]) -> str:
    """A Markdown table, whose first row is the header."""
    header, *body = [[text.for_markdown(text.cell(value)) for value in row] for row in rows]
    rule = ["---"] * len(header)
    return "\n".join(f"| {' | '.join(cells)} |" for cells in [header, rule, *body])
