"""What a search makes better: one of `evaluate`'s metrics, on the validation split."""

from typing import Literal

import numpy as np

from python_models.data.durations import read_duration
from python_models.data.events.dataset import EventData
from python_models.data.series.dataset import SeriesData
from python_models.errors import InputError
from python_models.evaluation import amounts, hotpp, next_event
from python_models.evaluation.horizon import hold_out, misfit_of_costs
from python_models.evaluation.options import ForecastOptions
from python_models.evaluation.significance import is_higher_better
from python_models.events.base import IntensityModel
from python_models.forecasting.request import MAX_EVENTS, Request
from python_models.model import Model
from python_models.settings import Record, check_count, check_known

WINDOW_METRICS = ("otd", "type_count_rmse", "count_mae", "count_rmse")
FORECAST_METRICS = (*WINDOW_METRICS, "otd_trimmed", "gap_rmse", "mape", "smape")
USUAL_HORIZON = 10


class Goal(Record):
    """A metric, and the forecasts that it is of, if any."""

    metric: str
    horizon: int | None = None
    window: float | None = None  # in the data's unit
    tolerance: float | None = None  # of `t_map`, in that unit
    samples: int | None = None
    decoder: str | None = None
    protocol: Literal["hotpp"] | None = None

    @property
    def direction(self) -> Literal["maximize", "minimize"]:
        return "maximize" if is_higher_better(self.metric) else "minimize"

    def is_better(self, score: float, other: float) -> bool:
        return score > other if self.direction == "maximize" else score < other


def for_series(data: SeriesData, metric: str | None) -> Goal:
    offered = ["accuracy"] if data.classes else ["mse", "mae"]
    metric = metric or offered[0]
    check_known([metric], offered, "metric")
    return Goal(metric=metric)


def _usual_horizon(data: EventData) -> int:
    """One that at least half of the validation sequences are long enough for."""
    valid = data.splits["valid"]
    return int(np.clip(np.median(valid.stops - valid.firsts), 1, USUAL_HORIZON))


def _check_offered(kind: type[Model], data: EventData, metric: str) -> None:
    if metric in kind.unavailable:
        raise InputError(f"`metric={metric}` is not available: {kind.unavailable[metric]}")
    if metric == amounts.METRIC and not (data.has_amounts and issubclass(kind, IntensityModel)):
        raise InputError(f"`metric={metric}` needs an `amount`")
    offered = [*next_event.METRICS, amounts.METRIC, *FORECAST_METRICS, "t_map"]
    check_known([metric], offered, "metric")


def _for_t_map(data: EventData, asked: ForecastOptions) -> Goal:
    if asked.horizon is not None or asked.decoder is not None:
        raise InputError("`metric=t_map` takes no `horizon` or `decoder`")
    protocol = hotpp.Protocol.of(data.time_style, asked.window, asked.tolerance, asked.samples)
    hotpp.check_fits(protocol, data.splits["valid"], data.time_style)
    return Goal(
        metric="t_map",
        protocol="hotpp",
        window=protocol.window,
        tolerance=None if asked.tolerance is None else protocol.tolerance,
        samples=protocol.samples,
    )


def _leaves_length_free(asked: ForecastOptions) -> bool:
    """Whether the decoder chooses how many of the next events to give."""
    return asked.window is None and asked.decoder == "free"


def _for_forecasts(data: EventData, metric: str, asked: ForecastOptions) -> Goal:
    if asked.window is not None and metric not in WINDOW_METRICS:
        raise InputError(f"with a `window`, `metric` must be one of {', '.join(WINDOW_METRICS)}")
    if metric == "otd" and _leaves_length_free(asked):
        raise InputError("`metric=otd` is of exactly N events, which `decoder=free` does not give")
    if metric.startswith("otd") and (misfit := misfit_of_costs(data.statistics().mean_gap)):
        raise InputError(f"{misfit}, or choose another `metric`, such as count_mae")
    horizon = _usual_horizon(data) if asked.horizon is None else asked.horizon
    check_count("horizon", horizon, 1, MAX_EVENTS)
    hold_out(data.splits["valid"], horizon)  # raises if no sequence is long enough
    window = None if asked.window is None else read_duration(asked.window, data.time_style).size
    request = Request.of(
        events=horizon, window=window, samples=asked.samples, decoder=asked.decoder
    )
    return Goal(
        metric=metric,
        horizon=horizon,
        window=window,
        samples=request.samples,
        decoder=request.decoder,
    )


def for_events(
    kind: type[Model], data: EventData, metric: str | None, asked: ForecastOptions
) -> Goal:
    """Refuses now whatever `evaluate` would refuse after the first trial."""
    if asked.tolerance is not None and metric != "t_map":
        raise InputError("`tolerance` needs `metric=t_map`")
    if metric is None and (asked.is_given or "log_likelihood" in kind.unavailable):
        metric = "otd_trimmed" if _leaves_length_free(asked) else "otd"
    metric = metric or "log_likelihood"
    _check_offered(kind, data, metric)
    if metric == "t_map":
        return _for_t_map(data, asked)
    if metric in FORECAST_METRICS:
        return _for_forecasts(data, metric, asked)
    if asked.is_given:
        raise InputError(
            f"`metric={metric}` is not of forecasts, and takes no `horizon`, `window`, "
            "`samples` or `decoder`"
        )
    return Goal(metric=metric)
