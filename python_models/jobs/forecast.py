"""The job `forecast`."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from python_models.data import export
from python_models.data.events.dataset import EventData
from python_models.data.events.observation import Observation, as_text
from python_models.data.options import ReadOptions
from python_models.data.sequences import Array, Sequences
from python_models.data.table import Source
from python_models.errors import InputError, Notice
from python_models.forecasting import series, stamps, tables
from python_models.forecasting.decoders import COST_IN_GAPS, Forecast, decode
from python_models.forecasting.request import Request
from python_models.forecasting.rollout import roll_out
from python_models.jobs import data as datasets
from python_models.training import processes
from python_models.training.run import Run, load_run

SUSPECT_GROWTH = 3  # a forecast of this many times the data's own rate gets a note


def _note(message: str) -> None:
    warnings.warn(message, Notice, stacklevel=4)


def _from_now(data: EventData, now: Any, options: ReadOptions) -> EventData:
    """The data as watched until `now`: a time, own or log. None keeps its end of observation."""
    if now is None:
        return data
    reading = Observation(data.clock, data.tick, data.wall, options)
    ends = reading.ends(as_text(now), "`now`", data.sequences)
    return replace(data, sequences=replace(data.sequences, ends=ends))


def _note_limits(run: Run, data: EventData, window: float | None) -> None:
    if run.manifest.format == 1 and data.clock.unit is not None:
        _note(
            f"{run.path} is a format 1 run, which knows nothing of endings, coarse clocks or "
            "calendars. Its forecasts of a dated log can be far off: fit it again"
        )
    never_learned = run.model.heeds_silence and run.model.statistics.silence is None
    if never_learned and data.sequences.ends is not None:
        _note(
            f"{run.path} was fitted without silence, so it takes no sequence for ended. "
            "To learn that, fit with `end_time='log'`"
        )
    if window is not None and data.tick is not None and window < data.tick.size:
        unit = data.clock.unit or "the data's unit"
        _note(f"`window` {window:g} is in {unit}, and is less than one {data.tick.describe(unit)}")
    datasets.note_ignored_silence(run.manifest.model, run.model, data)


def _after_last_ticks(histories: Sequences) -> Sequences:
    """Where nothing else is known, the tick of each last event is taken to be over."""
    if histories.tick is None or histories.ends is not None:
        return histories
    ends = histories.tick.end(histories.as_stamped[histories.stops - 1])
    return replace(histories, ends=histories.calendar.to_model(ends))


def _durations(histories: Sequences, window: float | None, until: float | None) -> Array:
    """From each history's last stamp to where its forecast stops; 0 if that is not after now."""
    last = histories.as_stamped[histories.stops - 1]
    now = histories.now()
    if window is None:
        durations = np.asarray(until) - last
    elif histories.tick is not None:  # a day is a day, though summer time makes it 23 hours
        wall = histories.tick.wall
        durations = wall.instant(wall.shown(now) + window) - last
    else:
        durations = now - last + window
    return np.where(durations > now - last, durations, 0)


def _on_ticks(one: Forecast, histories: Sequences, durations: Array | None) -> Forecast:
    """The forecast, under the rules for ticks that its futures keep."""
    windows = np.full(len(histories), np.inf) if durations is None else durations
    times, types, lengths = (x[:, None] for x in one)
    return Forecast(*(x[:, 0] for x in stamps.on_ticks(times, types, lengths, histories, windows)))


def _note_growth(histories: Sequences, durations: Array, expected: float) -> None:
    """Compares the forecast with the events that as much time has held so far."""
    last = histories.as_stamped[histories.stops - 1]
    now = histories.now()
    watched = (now - histories.as_stamped[histories.starts]).sum()
    ahead = (last + durations - now).sum()
    usual = histories.lengths.sum() * ahead / watched if watched > 0 else np.inf
    if expected > SUSPECT_GROWTH * usual + 10:
        _note(
            f"the forecast expects {expected:,.0f} events, where the data's own rate gives "
            f"{usual:,.0f}. Check it on a part of the data whose future you know"
        )


def _forecast_events(
    run: Run, data: EventData, request: Request, until: float | None, raw: bool, level: float
) -> pd.DataFrame:
    present = np.flatnonzero(data.sequences.lengths)
    histories = _after_last_ticks(datasets.on_model_clock(run, data).sequences[present])
    durations = None
    if not request.events:
        in_real_time = _after_last_ticks(data.on_model_clock().sequences[present])
        durations = _durations(in_real_time, request.window, until)
        if not durations.any():
            raise InputError(
                "`until` is not after the last event of any sequence, or the silence that followed "
                f"it: now is {data.clock.show(histories.now().min())} at the earliest. "
                "For a duration, pass `window`."
            )
        histories, durations = histories[np.flatnonzero(durations)], durations[durations > 0]
    if skipped := len(data.sequences) - len(histories):
        _note(f"no forecast for {skipped:,} sequences: empty, or past `until`")

    statistics = run.model.statistics
    cost = COST_IN_GAPS * statistics.mean_gap
    limit = request.events or request.max_events
    parts = []
    expected = 0.0
    for rows, futures in roll_out(
        run.model, histories, request.samples, limit, durations, request.seed
    ):
        expected += int(futures.lengths.sum()) / request.samples
        if raw:
            parts.append(tables.samples_table(data, histories[rows], futures))
            continue
        one = decode(futures, request.decoder, request.events, cost, statistics.num_types)
        one = _on_ticks(one, histories[rows], None if durations is None else durations[rows])
        steps = None if request.decoder == "free" else request.events
        parts.append(tables.forecast_table(data, histories[rows], futures, one, level, steps))
    if durations is not None:
        _note_growth(histories, durations, expected)
    frame = pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)
    frame.attrs = {"now": data.observed_until(), "expected_total": expected}
    return frame


def forecast(
    run: str | Path | Run,
    data: Source,
    *,
    events: int | None = None,
    until: Any = None,
    window: float | None = None,
    now: Any = None,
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

    Ask for the next `events`, or all events `until` a time or date, or all within a `window`.
    The forecast begins `now`, given the silence so far: a time, "own" for each sequence's last
    event, or by default the data's end of observation. `raw` gives the samples and not their
    consensus. The table's `attrs` has `now`, and the `expected_total` of events.

    A series run forecasts its own horizon, or the first `events` rows of it.
    """
    if out is not None:
        export.check_target(Path(out), overwrite)
    if not 0 < level < 1:
        raise InputError(f"`level` must be between 0 and 1, got {level}")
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
        if raw or any(x is not None for x in (until, window, now, samples, decoder)):
            raise InputError(
                "a series forecast takes no `until`, `window`, `now`, `samples`, `decoder` or `raw`"
            )
        frame = series.forecast_table(opened.model, dataset, events)
    elif sum(x is not None for x in (events, until, window)) != 1:
        raise InputError("pass one of `events`, `until` and `window`")
    else:
        options = datasets.read_options(read)
        dataset = _from_now(dataset, now, options)
        end = None if until is None else dataset.clock.read(until, "`until`", options, dataset.wall)
        _note_limits(opened, dataset, request.window)
        frame = _forecast_events(opened, dataset, request, end, raw, level)
    if out is not None:
        processes.on_first(lambda: export.write(frame, Path(out)))
    return frame
