"""The job `forecast`."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from python_models.data import export
from python_models.data.events.dataset import EventData
from python_models.data.table import Source
from python_models.errors import InputError, Notice
from python_models.forecasting import series, tables
from python_models.forecasting.decoders import COST_IN_GAPS, decode
from python_models.forecasting.request import Request
from python_models.forecasting.rollout import roll_out
from python_models.jobs import data as datasets
from python_models.training import processes
from python_models.training.run import Run, load_run


def _forecast_events(
    run: Run, data: EventData, request: Request, end: float | None, raw: bool, level: float
) -> pd.DataFrame:
    histories = data.sequences[np.flatnonzero(data.sequences.lengths)]
    statistics = run.model.statistics
    last = histories.times[histories.stops - 1]
    windows = None
    if not request.events:
        windows = np.full(len(last), request.window) if end is None else end - last
        histories, windows = histories[np.flatnonzero(windows > 0)], windows[windows > 0]
    if not len(histories):
        raise InputError(
            "--until is not after the last event of any sequence. For a duration, pass --window."
        )
    if skipped := len(data.sequences) - len(histories):
        warnings.warn(
            f"no forecast for {skipped:,} sequences: empty, or past --until", Notice, stacklevel=3
        )
    if histories.ends is not None:
        warnings.warn(
            "forecasts start at the last event, not at the end of observation", Notice, stacklevel=3
        )
    parts = []
    for rows, futures in roll_out(
        run.model,
        histories,
        request.samples,
        request.events or request.max_events,
        windows,
        request.seed,
    ):
        if raw:
            parts.append(tables.samples_table(data, histories[rows], futures))
        else:
            one = decode(
                futures,
                request.decoder,
                request.events,
                COST_IN_GAPS * statistics.mean_gap,
                statistics.num_types,
            )
            parts.append(tables.forecast_table(data, histories[rows], futures, one, level))
    return pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)


def forecast(
    run: str | Path | Run,
    data: Source,
    *,
    events: int | None = None,
    until: Any = None,
    window: float | None = None,
    samples: int | None = None,
    decoder: str | None = None,
    raw: bool = False,
    level: float = 0.8,
    max_events: int | None = None,
    seed: int = 0,
    sampling: dict[str, Any] | None = None,
    out: str | Path | None = None,
    overwrite: bool = False,
    device: str | None = None,
    **read: Any,
) -> pd.DataFrame:
    """What follows each sequence of `data`, as a table that is also written to `out` if given.

    Ask for the next `events`, or all events `until` a time or date, or all within a `window`
    after each last event. `raw` gives the samples and not their consensus. A series run forecasts
    its own horizon, or the first `events` rows of it.
    """
    if out is not None:
        export.check_target(Path(out), overwrite)
    if not 0 < level < 1:
        raise InputError(f"--level must be between 0 and 1, got {level}")
    request = Request.of(
        events=events,
        window=window,
        samples=samples,
        decoder=decoder,
        seed=seed,
        max_events=max_events,
    )
    opened = load_run(run, processes.start(device), sampling)
    dataset = datasets.for_run(opened, data, read, splits=False)
    if not isinstance(dataset, EventData):
        if raw or (until, window, samples, decoder) != (None,) * 4:
            raise InputError(
                "a series forecast takes no --until, --window, --samples, --decoder or --raw"
            )
        frame = series.forecast_table(opened.model, dataset, events)
    elif sum(x is not None for x in (events, until, window)) != 1:
        raise InputError("pass one of --events, --until and --window")
    else:
        end = (
            None
            if until is None
            else dataset.clock.read(until, "--until", datasets.read_options(read))
        )
        frame = _forecast_events(opened, dataset, request, end, raw, level)
    if out is not None:
        processes.on_first(lambda: export.write(frame, Path(out)))
    return frame
