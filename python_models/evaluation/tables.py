"""The results of `evaluate` and `compare` as rows, for the terminal, Markdown and the report."""

from typing import Any

from python_models import text


def score_rows(result: dict[str, Any]) -> list[list[Any]]:
    """A header, then one row per metric: the model, and the trivial predictors beside it."""
    baselines = result["baselines"]
    rows: list[list[Any]] = [[f"{result['part']} split", result["model"], *baselines]]
    for name in next(iter(baselines.values())):
        own = "not available" if name in result["unavailable"] else result[name]
        rows.append([name, own, *(scores[name] for scores in baselines.values())])
    return rows


def _spread(cell: dict[str, Any] | None) -> str | None:
    return (
        None
        if cell is None
        else text.cell(cell["mean"]) + ("" if cell["std"] is None else f" ± {cell['std']:.2g}")
    )


def comparison_tables(result: dict[str, Any]) -> list[list[list[Any]]]:
    """Scores as mean ± standard deviation, then whichever tests could be run."""
    metrics, friedman = result["metrics"], result["friedman"]
    scores = [
        [
            row["data"],
            row["model"],
            row["runs"] or "trivial",
            *(_spread(row[name]) for name in metrics),
        ]
        for row in result["rows"]
    ]
    tables = [[["data", "model", "runs", *metrics], *scores]]
    if result["paired"]:
        header = [
            "data",
            "a",
            "b",
            "pairs",
            f"{result['metric']}: a - b",
            "paired t p",
            "Wilcoxon p",
        ]
        tables.append([header, *(list(pair.values()) for pair in result["paired"])])
    if friedman:
        title = f"Friedman p = {friedman['p']:.3g}, critical difference {friedman['critical_difference']:.2f}"
        tables.append([[title, "mean rank"], *map(list, friedman["ranks"].items())])
        tables.append(
            [["a", "b", "Nemenyi p"], *(list(pair.values()) for pair in friedman["nemenyi"])]
        )
    return tables


def markdown(rows: list[list[Any]]) -> str:
    lines = [[text.for_markdown(text.cell(value)) for value in row] for row in rows]
    return "\n".join(
        f"| {' | '.join(line)} |" for line in (lines[0], ["---"] * len(lines[0]), *lines[1:])
    )
