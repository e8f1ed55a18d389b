"""The job `evaluate`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from python_models.data.events.dataset import EventData
from python_models.data.splits import SPLITS
from python_models.data.table import Source
from python_models.errors import InputError
from python_models.evaluation import horizon as horizons
from python_models.evaluation import next_event, series
from python_models.events.trivial import TRIVIAL
from python_models.forecasting.request import Request
from python_models.jobs import data as datasets
from python_models.training import processes
from python_models.training.run import Run, load_run


def _score_events(
    run: Run, data: EventData, part: str, request: Request | None, batch_size: int
) -> dict[str, Any]:
    model, train = run.model, data.splits["train"]
    sequences = data.sequences if part == "all" else data.splits[part]
    if not sequences.count:
        raise InputError(f"the {part} split has no event to score")
    result = next_event.score(model, sequences, batch_size)
    trivial = {
        name: build(train, model.statistics).to(model.device) for name, build in TRIVIAL.items()
    }
    baselines = {name: next_event.score(other, sequences) for name, other in trivial.items()}
    if request is not None:
        own, others = horizons.score(model, trivial["markov"], sequences, request)
        result |= own
        baselines = {
            name: baselines.get(name, {}) | others.get(name, {}) for name in baselines | others
        }
    return {**result, "baselines": baselines}


def evaluate(
    run: str | Path | Run,
    *,
    data: Source | datasets.Data | None = None,
    part: str = "test",
    horizon: int | None = None,
    window: float | None = None,
    samples: int | None = None,
    decoder: str | None = None,
    seed: int = 0,
    metrics: Sequence[str] | None = None,
    sampling: dict[str, Any] | None = None,
    batch_size: int = 64,
    device: str | None = None,
    **read: Any,
) -> dict[str, Any]:
    """Scores a run, with the trivial predictors under "baselines". docs/metrics.md has the keys.

    `part` is train, valid, test or all. `horizon` also scores forecasts of each sequence's last
    events. With `window` too, the forecast is instead of all events within that time.
    `sampling` overrides the model's sampling settings. `metrics` keeps only the named ones.
    """
    if part not in (*SPLITS, "all"):
        raise InputError(f"--part must be train, valid, test or all, got {part!r}")
    if not horizon and (window, samples, decoder) != (None,) * 3:
        raise InputError("--window, --samples and --decoder need --horizon")
    opened = load_run(run, processes.start(device), sampling)
    request = (
        None
        if horizon is None
        else Request.of(events=horizon, window=window, samples=samples, decoder=decoder, seed=seed)
    )
    dataset = data if isinstance(data, datasets.Data) else datasets.for_run(opened, data, read)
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
    protocol = {} if request is None else request.model_dump()
    return {
        "model": opened.manifest.model,
        "part": part,
        "time_unit": dataset.vocabulary().get("time_unit"),
        **{name: result[name] for name in kept},
        "forecast": protocol or None,
        "unavailable": unavailable,
        "baselines": {
            name: {key: scores.get(key) for key in kept} for name, scores in others.items()
        },
    }
