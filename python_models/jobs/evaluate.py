"""The job `evaluate`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from python_models.data.durations import Length, read_duration
from python_models.data.events.dataset import EventData
from python_models.data.formats.source import Source
from python_models.data.sequences import Sequences
from python_models.data.splits import SPLITS
from python_models.data.statistics import EventStatistics
from python_models.errors import InputError
from python_models.evaluation import amounts, hotpp, next_event, series
from python_models.evaluation import horizon as horizons
from python_models.evaluation.options import ForecastOptions
from python_models.events.base import IntensityModel
from python_models.events.baselines.trivial import TRIVIAL, markov
from python_models.forecasting.request import MAX_EVENTS, Request
from python_models.jobs import data as datasets
from python_models.jobs import keywords, running, unseen
from python_models.jobs.reader import RunReader
from python_models.settings import check_count
from python_models.training import memory, processes
from python_models.training.run import Trained, open_run

# Public JSON. Its keys are mostly metrics, which differ with the model and the protocol.
Scores = dict[str, Any]


def _part(data: EventData, part: str) -> Sequences:
    return data.sequences if part == "all" else data.splits[part]


def _trivial_statistics(run: Trained, real: EventData) -> EventStatistics:
    """The run's statistics, unless they are of another clock or another rule for silence."""
    fitted = run.model.statistics
    same_rule = (fitted.silence is None) == (real.sequences.ends is None)
    same_clock = run.manifest.data.pace.is_steady
    if (same_rule and same_clock) or run.manifest.format == 1:
        return fitted
    has_gaps_to_measure = real.splits["train"].gaps().any()
    return real.statistics() if has_gaps_to_measure else fitted


def _score_events(
    run: Trained,
    data: EventData,
    part: str,
    request: Request | hotpp.Protocol | None,
    batch_size: int,
) -> Scores:
    """The trivial predictors know no calendar, so they score the same beside every run."""
    model = run.model
    sequences = _part(datasets.on_model_clock(run, data), part)
    if not sequences.count:
        raise InputError(
            f"the {part} split has no event to score. Give other `data`, or fit with another `split`."
        )
    result = next_event.score(model, sequences, batch_size)
    real = data.on_model_clock()  # in real time, without a calendar
    real_sequences = _part(real, part)
    train = real.splits["train"]
    statistics = _trivial_statistics(run, real)
    baselines = {
        name: next_event.score(build(train, statistics).to(model.device), real_sequences)
        for name, build in TRIVIAL.items()
    }
    if isinstance(model, IntensityModel) and (bins := model.statistics.amounts) is not None:
        result[amounts.METRIC] = amounts.rmse(model, sequences, batch_size)
        for name, error in amounts.trivial_rmses(bins, train, real_sequences).items():
            baselines.setdefault(name, {})[amounts.METRIC] = error
    if request is not None:
        # These histories are known to go on, so the chain is one of gaps alone.
        chain = markov(replace(train, ends=None), statistics)
        if isinstance(request, Request):
            of_model, of_trivial = horizons.score(model, chain, sequences, request)
        else:
            of_model, of_trivial = hotpp.score(model, chain, sequences, request)
        result |= of_model
        for name, scores in of_trivial.items():
            baselines.setdefault(name, {}).update(scores)
    return {**result, "baselines": baselines}


def _likelihood_of(data: EventData) -> str:
    times = "the events' times"
    if data.tick is not None:
        times += f", spread at random within their {data.tick.describe(data.time_style.unit)}"
    if data.sequences.ends is None:
        return f"of {times}, up to each sequence's last event"
    return f"of {times}, and of the silence until the end of observation"


def _check_forecast_options(asked: ForecastOptions, protocol: str | None) -> None:
    if asked.horizon is not None:
        check_count("horizon", asked.horizon, 1, MAX_EVENTS)
    if protocol not in (None, "hotpp"):
        raise InputError(f"`protocol` must be hotpp, got {protocol!r}")
    if protocol:
        if asked.horizon is not None or asked.decoder is not None:
            raise InputError(
                "`protocol='hotpp'` takes no `horizon` or `decoder`; `window` is its horizon"
            )
        return
    if asked.tolerance is not None:
        raise InputError("`tolerance` needs `protocol='hotpp'`")
    if asked.horizon is None and asked.decoder is not None:
        raise InputError("`decoder` needs `horizon`")
    if asked.horizon is None and (asked.window is not None or asked.samples is not None):
        raise InputError("`window` and `samples` need `horizon`, or `protocol='hotpp'`")


def _hotpp_request(
    data: datasets.Data, part: str, asked: ForecastOptions, seed: int
) -> hotpp.Protocol:
    if not isinstance(data, EventData):
        raise InputError("`protocol` is for event models, and not for series")
    request = hotpp.Protocol.of(data.time_style, asked.window, asked.tolerance, asked.samples, seed)
    hotpp.check_fits(request, _part(data, part), data.time_style)
    return request


def _horizon_request(data: datasets.Data, asked: ForecastOptions, seed: int) -> Request:
    window = None if asked.window is None else read_duration(asked.window, data.time_style).size
    return Request.of(
        events=asked.horizon, window=window, samples=asked.samples, decoder=asked.decoder, seed=seed
    )


def _check_metrics(metrics: Sequence[str], scores: Scores, unavailable: dict[str, str]) -> None:
    for name in metrics:
        if scores.get(name) is None:
            offered = ", ".join(key for key, value in scores.items() if value is not None)
            reason = unavailable.get(name, f"it has {offered}")
            raise InputError(f"no metric {name!r} for this run: {reason}")


@running.job
@memory.advising(memory.FEWER_DRAWS)
def evaluate(
    run: str | Path | Trained,
    data: Source | datasets.Data | None = None,
    *,
    part: str = "test",
    horizon: int | None = None,
    window: Length | None = None,
    protocol: str | None = None,
    tolerance: Length | None = None,
    samples: int | None = None,
    decoder: str | None = None,
    seed: int = 0,
    metrics: Sequence[str] | None = None,
    sampling: Mapping[str, object] | None = None,
    batch_size: int = 64,
    device: str | None = None,
    **read: object,
) -> Scores:
    """Scores a run beside the trivial predictors.

    Args:
        run: A run, or its folder.
        data: By default, the data that the run was fitted on. Of any other, only what the run has
            not seen is scored.
        part: The split to score: `train`, `valid`, `test` or `all`.
        horizon: Also scores forecasts of each sequence's last N events.
        window: With `horizon`, the forecast is instead of all events within this duration.
        protocol: `"hotpp"` also scores forecasts from many origins in each sequence, by `t_map` and
            `otd`. Its horizon is `window`, which is 10 by default if times are plain numbers.
        tolerance: With that protocol, how far a forecast may be from its event: a fifth of `window`.
        samples: The futures drawn for each history (128).
        decoder: From the futures to one forecast: `consensus` (the default), `free` or `mean`.
        seed: The seed of the random draws.
        metrics: The names of the scores to return. By default, all.
        sampling: Overrides the model's sampling settings.
        batch_size: The sequences that are scored at once. It changes no score.
        device: `cpu`, `cuda` or `cuda:N`. By default, CUDA if there is one.
        **read: Overrides how the run reads data, with the keywords of `fit`.

    Returns:
        The scores that Metrics in the manual lists. `baselines` has the trivial predictors'.

    Raises:
        InputError: There is nothing to score, or the data or an argument cannot be used.

    Examples:
        Every gap is 1, and the model learns a rate of 1. The log-likelihood of an event is then
        `log(1) - 1`, and a constant rate does as well:

        >>> log = pd.DataFrame({"id": np.repeat(range(20), 10), "time": np.tile(range(10), 20)})
        >>> run = models.fit(log, model="hawkes")
        >>> scores = models.evaluate(run)
        >>> scores["part"], round(scores["log_likelihood"], 2)
        ('test', -1.0)
        >>> round(scores["baselines"]["constant"]["log_likelihood"], 2)
        -1.0
    """
    keywords.check_keywords(evaluate, read)
    if part not in (*SPLITS, "all"):
        raise InputError(f"`part` must be train, valid, test or all, got {part!r}")
    asked = ForecastOptions(horizon, window, tolerance, samples, decoder)
    _check_forecast_options(asked, protocol)
    opened = open_run(run, processes.start(device), sampling)
    dataset = data if isinstance(data, datasets.Data) else RunReader.of(opened, read).read(data)
    dataset, part, label = unseen.to_score(opened, dataset, part)

    request: Request | hotpp.Protocol | None = None
    if protocol:
        request = _hotpp_request(dataset, part, asked, seed)
    elif horizon is not None:
        request = _horizon_request(dataset, asked, seed)
    if isinstance(dataset, EventData):
        result = _score_events(opened, dataset, part, request, batch_size)
    else:
        result = series.score(opened.model, dataset, part, horizon)

    baselines = result.pop("baselines")
    unavailable = dict(opened.model.unavailable)
    _check_metrics(metrics or (), result, unavailable)
    kept = list(metrics or result)
    return {
        "model": opened.manifest.model,
        "part": label,
        "time_unit": dataset.time_style.unit,
        **{name: result[name] for name in kept},
        "forecast": None if request is None else request.model_dump(),
        "likelihood": _likelihood_of(dataset) if isinstance(dataset, EventData) else None,
        "unavailable": unavailable,
        "baselines": {
            name: {key: scores.get(key) for key in kept} for name, scores in baselines.items()
        },
    }
