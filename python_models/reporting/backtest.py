"""The page of a backtest."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from python_models.data.sequences import Array
from python_models.evaluation.backtest import MODEL, Fold, Result
from python_models.evaluation.remaining import caption, remaining_rows
from python_models.evaluation.rules import RULES
from python_models.evaluation.verdict import score_rows, shown_cut
from python_models.reporting import page
from python_models.reporting.figures import canvas, legend

COLOURS = {name: f"C{n}" for n, name in enumerate([MODEL, *RULES])}
GROUPS = 10  # of sequences, in a plot of calibration


class Column(NamedTuple):
    heading: str
    is_share: bool = False

    def shown(self, value: object) -> str | None:
        if not isinstance(value, int | float):
            return None
        if self.is_share:
            return f"{value:.0%}"
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


EVENTS = Column("Events")
COLUMNS = {
    "total": EVENTS,
    "count_rmse": Column("Error of a count (RMSE)"),
    "count_correlation": Column("Correlation"),
    "brier": Column("Error of a chance (Brier)"),
    "auc": Column("Ranking (AUC)"),
    "coverage": Column("Intervals that held", is_share=True),
    "claimed_coverage": Column("As claimed", is_share=True),
    "amount_total": Column("Amount"),
    "amount_rmse": Column("Error of an amount (RMSE)"),
}
RULE_NAMES = {
    "own_rate": "Own rate",
    "pooled_rate": "Pooled rate",
    "bg_nbd": "BG/NBD",
    "last_window": "Last window",
    "pareto_nbd": "Pareto/NBD",
}


def _plain_names(names: Iterable[str]) -> list[str]:
    return [RULE_NAMES.get(name, name) for name in names]


def _thickness(name: str) -> float:
    return 2.2 if name == MODEL else 1.0


def over_time(folds: list[Fold]) -> Figure:
    """The events since each cut: as they happened, and as the model and the rules forecast them."""
    figure, [axis] = canvas()
    lines = []
    courses = [fold.course for fold in folds if fold.course is not None]
    for course in courses:
        lines = axis.plot(course.times, course.true, color="black", linewidth=2.2)
        for name, totals in course.totals.items():
            lines += axis.plot(
                course.times, totals, color=COLOURS[name], linewidth=_thickness(name)
            )
    axis.set(ylabel="events since the cut", ylim=(0, None))
    for label in axis.get_xticklabels():
        label.set(rotation=30, horizontalalignment="right")
    legend(figure, lines, ["actual", *_plain_names(COLOURS)])
    return figure


def _group_means(forecasts: Array, happened: Array) -> tuple[list[float], list[float]]:
    """The mean forecast and outcome in groups of like forecasts.

    Groups are smaller at the top, where sequences differ most.
    """
    levels = 1 - np.linspace(1, 0, GROUPS + 1)[1:-1] ** 2
    groups = np.searchsorted(np.quantile(forecasts, levels), forecasts)
    members = [groups == group for group in np.unique(groups)]
    mean_forecasts = [forecasts[rows].mean() for rows in members]
    mean_outcomes = [happened[rows].mean() for rows in members]
    return mean_forecasts, mean_outcomes


def _against_truth(axis: Axes, forecasts: dict[str, Array], happened: Array, what: str) -> None:
    for name, values in forecasts.items():
        means = _group_means(values, happened)
        axis.plot(*means, ".-", color=COLOURS[name], linewidth=_thickness(name))
    axis.axline((0, 0), slope=1, color="grey", linestyle=":")
    axis.set(xlabel=f"forecast {what}", ylabel="actual")


def calibration(fold: Fold) -> Figure:
    """Forecast against actual: for the chance of an event, the count, and any amount."""
    answers = fold.answers
    figure, axes = canvas(columns=2 if fold.amounts is None else 3, height=3)
    chances = {name: answer.chance for name, answer in answers.items()}
    counts = {name: answer.expected for name, answer in answers.items()}
    _against_truth(axes[0], chances, fold.counts > 0, "chance")
    _against_truth(axes[1], counts, fold.counts, "count")
    if fold.amounts is not None:
        amounts = {name: x.amount for name, x in answers.items() if x.amount is not None}
        _against_truth(axes[2], amounts, fold.amounts, "amount")
    legend(figure, axes[0].get_lines()[: len(answers)], _plain_names(answers))
    return figure


def _open_cases(result: Result) -> list[str]:
    if (remaining := result["remaining"]) is None:
        return []
    rows = remaining_rows(remaining, result["model"])
    return [page.heading("Open cases", caption(remaining)), page.table(rows)]


def _plain_scores(result: Result) -> list[list[object]]:
    """`score_rows` with words for its keys, and with the digits that matter."""
    (_, *keys), *body = score_rows(result)
    columns = [COLUMNS[str(key)] for key in keys]
    rows: list[list[object]] = [["", *(column.heading for column in columns)]]
    for name, *values in body:
        cells = [column.shown(value) for column, value in zip(columns, values, strict=True)]
        rows.append([RULE_NAMES.get(str(name), name), *cells])
    return rows


def _totals(result: Result) -> list[list[object]]:
    interval = f"{100 * result['level']:g}% interval"
    rows: list[list[object]] = [
        ["Cut", "Actual", "Forecast", interval, "New sequences: actual", "New sequences: forecast"]
    ]
    for fold in result["folds"]:
        counts = fold["true_total"], fold["total"]
        of_new = fold["true_new_total"], fold["new_total"]
        bounds = f"{fold['total_low']:,} to {fold['total_high']:,}"
        rows.append(
            [shown_cut(fold["now"]), *map(EVENTS.shown, counts), bounds, *map(EVENTS.shown, of_new)]
        )
    return rows


def render(result: Result, folds: list[Fold], title: str) -> str:
    parts = [
        page.heading(title, result["verdict"], level=1),
        page.heading(
            "Totals",
            "The events after each cut: of the sequences that had begun by then, and of new ones.",
        ),
        page.table(_totals(result)),
        page.heading(
            "Scores",
            f"Of {result['sequences']:,} forecasts, one for each sequence that began before a cut. "
            "The errors are better when lower, and the correlation and AUC when higher. The "
            "intervals should hold about as often as they claim.",
        ),
        page.table(_plain_scores(result)),
        *_open_cases(result),
        page.heading(
            "Actual against forecast", "The events of those sequences, added up over time."
        ),
        page.image(over_time(folds), "Actual against forecast over time"),
        page.heading(
            "Calibration",
            "Each point is a group of sequences with like forecasts. On the dotted line, what was "
            "forecast happened on average.",
        ),
        page.image(calibration(Fold.pooled(folds)), "Calibration"),
    ]
    return page.document(title, parts)
