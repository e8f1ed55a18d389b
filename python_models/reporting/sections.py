"""Which plots a report has, and how the page is laid out."""

from collections.abc import Callable
from typing import TypeVar

from matplotlib.figure import Figure

from python_models.data.events.dataset import EventData
from python_models.data.series.dataset import SeriesData
from python_models.evaluation.horizon import LEVEL
from python_models.evaluation.parameters import parameters_if_any
from python_models.evaluation.tables import JobResult, score_rows
from python_models.events.baselines.hawkes import Hawkes
from python_models.reporting import events, figures, learned, page, series, week
from python_models.training.run import Trained

MOST_TYPES = 30  # in the table of the commonest
SIZES = ("sequences", "events", "types", "ties", "rows", "missing")  # those that the data has

Data = TypeVar("Data", EventData, SeriesData)
Plots = dict[str, Callable[[Trained, Data], Figure | None]]  # a plot's docstring is its caption
FOR_EVENTS: Plots[EventData] = {
    "Forecast against truth": events.forecast_against_truth,
    "The week": week.events_by_hour,
    "Intensity": events.intensity,
    "Time rescaling": events.time_rescaling,
    "Lag kernels": learned.lag_kernels,
    "Excitation matrix": learned.excitation,
    "Attention": learned.token_attention,
    "Period and lags": learned.covariate_lags,
    "Intensity over the covariates": learned.intensity_over_covariates,
}
FOR_SERIES: Plots[SeriesData] = {
    "Forecast against truth": series.series_forecast,
    "Confusion matrix": series.confusion,
    "GSM kernel": series.gsm_kernel,
    "Lag kernels": series.series_lag_kernels,
}


def _learning_caption(run: Trained) -> str:
    # `is_classical` would not tell: earlier versions trained that model by gradient descent too.
    was_maximised = isinstance(run.model, Hawkes) and run.model.standard_errors is not None
    if was_maximised:
        return "An epoch is a round of the optimiser, and the last is kept."
    return "The weights of the best validation epoch are kept."


def _draw_each(plots: Plots[Data], run: Trained, data: Data) -> dict[str, tuple[Figure, str]]:
    drawn = {}
    for title, plot in plots.items():
        if (figure := plot(run, data)) is not None:
            caption = " ".join((plot.__doc__ or "").split())
            drawn[title] = figure, caption
    return drawn


def draw(run: Trained, data: EventData | SeriesData) -> dict[str, tuple[Figure, str]]:
    """Every plot that applies, with its caption, by title."""
    drawn = {"Learning curves": (figures.learning_curves(run), _learning_caption(run))}
    if isinstance(data, EventData):
        return drawn | _draw_each(FOR_EVENTS, run, data)
    return drawn | _draw_each(FOR_SERIES, run, data)


def _scores_section(scores: JobResult) -> list[str]:
    notes = []
    if scores.get("log_likelihood") is not None:
        notes.append(f"The log-likelihood is {scores['likelihood']}.")
    notes += [f"{name} is not available: {why}." for name, why in scores["unavailable"].items()]
    return [
        page.heading(
            "Scores",
            "Beside trivial predictors. Likelihood and accuracy are better when higher, "
            f"coverage when nearer {LEVEL}, and the rest when lower.",
        ),
        page.table(score_rows(scores)) + page.paragraphs(*notes),
    ]


def _parameters_section(run: Trained) -> list[str]:
    fitted = parameters_if_any(run)
    if fitted is None:
        return []
    return [
        page.heading("Parameters", fitted.headline()),
        *map(page.table, fitted.tables()),
        page.paragraphs(*fitted.notes),
    ]


def _types_section(type_counts: dict[str, int]) -> list[str]:
    commonest = sorted(type_counts.items(), key=lambda item: -item[1])[:MOST_TYPES]
    return [page.heading("Commonest types"), page.table([("type", "events"), *commonest])]


def render(run: Trained, data: EventData | SeriesData, scores: JobResult, source: str) -> str:
    """The whole page. `scores` are those of `evaluate`, and `source` names the data."""
    title = f"{run.manifest.model} on {source}"
    summary = data.summary()
    sizes = ", ".join(f"{name}: {summary[name]:,}" for name in SIZES if name in summary)
    parts = [page.heading(title, sizes, level=1)]
    parts += _scores_section(scores)
    parts += _parameters_section(run)
    for name, (figure, caption) in draw(run, data).items():
        parts += [page.heading(name, caption), page.image(figure, name)]
    if "type_counts" in summary:
        parts += _types_section(summary["type_counts"])
    settings = {"seed": run.manifest.seed, **run.manifest.settings}
    guesses = summary["guesses"] or ["Nothing had to be guessed."]
    parts += [
        page.heading("How the data was read", *guesses),
        page.heading("Settings", ", ".join(f"{key}={value}" for key, value in settings.items())),
    ]
    return page.document(title, parts)
