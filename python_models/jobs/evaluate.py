"""The job `evaluate`."""

from collections.abc import Sequence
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
from python_models.events.base import IntensityModel
from python_models.events.baselines.trivial import TRIVIAL, markov
from python_models.forecasting.request import MAX_EVENTS, Request
from python_models.jobs import data as datasets
from python_models.jobs import unseen
from python_models.settings import check_count
from python_models.training import memory, processes
from python_models.training.run import Trained, open_run


def _part(data: EventData, part: str) -> Sequences:
    return data.sequences if part == "all" else data.splits[part]


def _trivial_statistics(run: Trained, real: EventData) -> EventStatistics:
    """The run's own, unless they are of another clock or another rule for silence."""
    own = run.model.statistics
    same_rule = (own.silence is None) == (real.sequences.ends is None)
    alike = same_rule and run.manifest.data.calendar.flat
    if alike or run.manifest.format == 1 or not real.splits["train"].gaps().any():
        return own
    return real.statistics()


def _score_events(
    run: Trained,
    data: EventData,
    part: str,
    request: Request | hotpp.Protocol | None,
    batch_size: int,
) -> dict[str, Any]:
    """The trivial predictors know no calendar, so they score the same beside every run."""
    model = run.model
    sequences = _part(datasets.on_model_clock(run, data), part)
    if not sequences.count:
        raise InputError(
            f"the {part} split has no event to score. Give other `data`, or fit with another `split`."
        )
    result = next_event.score(model, sequences, batch_size)
    real = data.on_model_clock()
    train, statistics = real.splits["train"], _trivial_statistics(run, real)
    baselines = {
        name: next_event.score(build(train, statistics).to(model.device), _part(real, part))
        for name, build in TRIVIAL.items()
    }
    if isinstance(model, IntensityModel) and (bins := model.statistics.amounts) is not None:
        result[amounts.METRIC] = amounts.rmse(model, sequences, batch_size)
        for name, error in amounts.trivial_rmses(bins, train, _part(real, part)).items():
            baselines.setdefault(name, {})[amounts.METRIC] = error
    if request is not None:
        # These histories are known to go on, so the chain is one of gaps alone.
        chain = markov(replace(train, ends=None), statistics)
        if isinstance(request, Request):
            own, others = horizons.score(model, chain, sequences, request)
        else:
            own, others = hotpp.score(model, chain, sequences, request)
        result |= own
        baselines = {
            name: baselines.get(name, {}) | others.get(name, {}) for name in baselines | others
        }
    return {**result, "baselines": baselines}


def _likelihood_of(data: EventData) -> str:
    times = "the events' times"
    if data.tick is not None:
        times += f", spread at random within their {data.tick.describe(data.clock.unit)}"
    if data.sequences.ends is None:
        return f"of {times}, up to each sequence's last event"
    return f"of {times}, and of the silence until the end of observation"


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
    sampling: dict[str, Any] | None = None,
    batch_size: int = 64,
    device: str | None = None,
    **read: Any,
) -> dict[str, Any]:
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
    datasets.check_keywords(evaluate, read)
    if part not in (*SPLITS, "all"):
        raise InputError(f"`part` must be train, valid, test or all, got {part!r}")
    if horizon is not None:
        check_count("horizon", horizon, 1, MAX_EVENTS)
    if protocol not in (None, "hotpp"):
        raise InputError(f"`protocol` must be hotpp, got {protocol!r}")
    if protocol and (horizon, decoder) != (None, None):
        raise InputError(
            "`protocol='hotpp'` takes no `horizon` or `decoder`; `window` is its horizon"
        )
    if not protocol and tolerance is not None:
        raise InputError("`tolerance` needs `protocol='hotpp'`")
    if not horizon and decoder is not None:
        raise InputError("`decoder` needs `horizon`")
    if not (horizon or protocol) and (window, samples) != (None, None):
        raise InputError("`window` and `samples` need `horizon`, or `protocol='hotpp'`")
    opened = open_run(run, processes.start(device), sampling)
    dataset = data if isinstance(data, datasets.Data) else datasets.for_run(opened, data, read)
    dataset, part, label = unseen.to_score(opened, dataset, part)
    request: Request | hotpp.Protocol | None = None
    if protocol:
        if not isinstance(dataset, EventData):
            raise InputError("`protocol` is for event models, and not for series")
        request = hotpp.Protocol.of(dataset.clock, window, tolerance, samples, seed)
        hotpp.check_fits(request, _part(dataset, part), dataset.clock)
    elif horizon is not None:
        size = None if window is None else read_duration(window, dataset.clock).size
        request = Request.of(
            events=horizon, window=size, samples=samples, decoder=decoder, seed=seed
        )
    if isinstance(dataset, EventData):
        result = _score_events(opened, dataset, part, request, batch_size)
    else:
        result = series.score(opened.model, dataset, part, horizon)
    others, unavailable = result.pop("baselines"), dict(opened.model.unavailable)
    for name in metrics or ():
        if result.get(name) is None:
            offered = ", ".join(key for key, value in result.items() if value is not None)
            raise InputError(
                f"no metric {name!r} for this run: {unavailable.get(name, f'it has {offered}')}"
            )
    kept = list(metrics or result)
    return {
        "model": opened.manifest.model,
        "part": label,
        "time_unit": dataset.vocabulary().get("time_unit"),
        **{name: result[name] for name in kept},
        "forecast": None if request is None else request.model_dump(),
        "likelihood": _likelihood_of(dataset) if isinstance(dataset, EventData) else None,
        "unavailable": unavailable,
        "baselines": {
            name: {key: scores.get(key) for key in kept} for name, scores in others.items()
        },
    }
