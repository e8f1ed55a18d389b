"""Which plots a report has, and how the page is laid out."""

from collections.abc import Callable
from typing import Any

from matplotlib.figure import Figure

from python_models.data.events.dataset import EventData
from python_models.evaluation.horizon import LEVEL
from python_models.evaluation.parameters import parameters_if_any
from python_models.evaluation.tables import score_rows
from python_models.events.baselines.hawkes import Hawkes
from python_models.reporting import events, figures, learned, page, series, week
from python_models.training.run import Trained

Plots = dict[str, Callable[[Trained, Any], Figure | None]]  # a plot's docstring is its caption
FOR_EVENTS: Plots = {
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
FOR_SERIES: Plots = {
    "Forecast against truth": series.series_forecast,
    "Confusion matrix": series.confusion,
    "GSM kernel": series.gsm_kernel,
    "Lag kernels": series.series_lag_kernels,
}


def draw(run: Trained, data: Any) -> dict[str, tuple[Figure, str]]:
    """Every plot that applies, with its caption, by title."""
    kept = "The weights of the best validation epoch are kept."
    if isinstance(run.model, Hawkes) and run.model.standard_errors is not None:
        kept = "An epoch is a round of the optimiser, and the last is kept."
    drawn = {"Learning curves": (figures.learning_curves(run), kept)}
    for title, plot in (FOR_EVENTS if isinstance(data, EventData) else FOR_SERIES).items():
        if (figure := plot(run, data)) is not None:
            drawn[title] = figure, " ".join((plot.__doc__ or "").split())
    return drawn


def render(run: Trained, data: Any, scores: dict[str, Any], source: str) -> str:
    title, summary = f"{run.manifest.model} on {source}", data.summary()
    sizes = ", ".join(
        f"{name}: {summary[name]:,}"
        for name in ("sequences", "events", "types", "ties", "rows", "missing")
        if name in summary
    )
    lacking = (f"{name} is not available: {why}." for name, why in scores["unavailable"].items())
    likelihood = (
        ""
        if scores.get("log_likelihood") is None
        else f"The log-likelihood is {scores['likelihood']}."
    )
    parts = [
        page.heading(title, sizes, level=1),
        page.heading(
            "Scores",
            "Beside trivial predictors. Likelihood and accuracy are better when higher, "
            f"coverage when nearer {LEVEL}, and the rest when lower.",
        ),
        page.table(score_rows(scores)) + page.paragraphs(likelihood, *lacking),
    ]
    if found := parameters_if_any(run):
        parts += [page.heading("Parameters", found.headline()), *map(page.table, found.tables())]
        parts.append(page.paragraphs(*found.notes))
    for name, (figure, caption) in draw(run, data).items():
        parts += [page.heading(name, caption), page.image(figure, name)]
    if "type_counts" in summary:
        counts = sorted(summary["type_counts"].items(), key=lambda item: -item[1])
        parts += [
            page.heading("Commonest types"),
            page.table([["type", "events"], *map(list, counts[:30])]),
        ]
    settings = {"seed": run.manifest.seed, **run.manifest.settings}
    guesses = summary["guesses"] or ["Nothing had to be guessed."]
    parts += [
        page.heading("How the data was read", *guesses),
        page.heading("Settings", ", ".join(f"{key}={value}" for key, value in settings.items())),
    ]
    return page.document(title, parts)
