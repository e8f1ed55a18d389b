"""What the jobs that forecast share: the data as of now, and the time that is asked about."""

from dataclasses import replace

import numpy as np

from python_models import notes
from python_models.data.durations import Length, has_unit, is_duration, read_duration
from python_models.data.events.dataset import EventData
from python_models.data.events.observation import LOG, as_text
from python_models.data.pauses import Pauses
from python_models.errors import InputError
from python_models.forecasting import doubts
from python_models.forecasting.forecaster import Forecaster
from python_models.forecasting.period import Period
from python_models.jobs import ignored, pace_checks
from python_models.jobs.reader import RunReader, leaves_covariates_to_pace
from python_models.pace.common_clock import watched_span
from python_models.pace.following import Followed, follow
from python_models.pace.future import draw_paths
from python_models.training.run import Trained

TINY_WINDOW = 1e-3  # of the mean gap: a bare number below it was probably meant in another unit


def check_level(level: float) -> None:
    if not (isinstance(level, int | float) and 0 < level < 1):
        raise InputError(f"`level` must be between 0 and 1, got {level!r}")


def as_of(reader: RunReader, data: EventData, now: object) -> EventData:
    """The data as watched until `now`: a time, own or log. None keeps its end of observation."""
    if now is None:
        return data
    ends = reader.observation(data).ends(as_text(now), "`now`", data.sequences)
    log_end = data.latest_end or np.inf
    if data.end_time == LOG and ends is not None and np.nanmax(ends) > log_end:
        notes.warn(
            f"`now` is after the log's end, {data.observed_until()}. Every sequence is taken to "
            "have been silent since then"
        )
    sequences = data.sequences
    if data.stated_ends is not None and ends is not None:  # nothing is known of the time in between
        stated = np.nan_to_num(data.stated_ends, nan=np.inf)
        if (stated < ends).any():
            pauses = sequences.pauses or Pauses.none(len(sequences))
            sequences = replace(sequences, pauses=pauses.and_one_more(stated, ends))
    return replace(data, sequences=replace(sequences, ends=ends))


def _earliest_now(data: EventData) -> float:
    sequences = data.sequences
    has_events = sequences.lengths > 0
    now = np.min(sequences.until(), where=has_events, initial=np.inf, keepdims=True)
    if sequences.tick is not None and sequences.ends is None:
        now = sequences.tick.end(now)
    return float(now[0])


def note_tiny_window(data: EventData, window: Length, mean_gap: float) -> None:
    size = read_duration(window, data.time_style).size
    unit = data.time_style.unit or "the data's unit"
    lacks_unit = not has_unit(window) and data.time_style.unit is not None
    hint = f". For days, write it as {size:g}d" if lacks_unit else ""
    if data.tick is not None and size < data.tick.size and not data.tick.monthly:
        what = f"one {data.tick.describe(unit)}"
    elif lacks_unit and size < TINY_WINDOW * mean_gap:
        what = "a thousandth of the mean gap"
    else:
        return
    notes.warn(f"`window={size:g}` is in {unit}, and is less than {what}{hint}")


def _warn_if_far_ahead(reader: RunReader, data: EventData, asked: float, keyword: str) -> None:
    """A short history is no cause, if the run learned from a long log."""
    span = max(watched_span(data.sequences).length, reader.run.manifest.data.span or 0)
    doubts.warn_if_far_ahead(asked, span, data.time_style, keyword)


def _warn_of_unlisted_time(data: EventData, period: Period) -> None:
    """Past the last session that `observed` lists, nothing says when a market is shut."""
    if data.last_session_end is None or (now := data.latest_end) is None:
        return
    stop = period.until or np.nextafter(now, np.inf)
    if period.window is not None:
        [stop] = period.window.moved(np.array([now]), 1, data.tick, data.wall)
    if stop > data.last_session_end:
        notes.warn(
            f"`observed` lists nothing after {data.time_style.show(data.last_session_end)}, so the "
            "forecast takes all later time as watched. If it is not, list the intervals to come"
        )


def period_of(reader: RunReader, data: EventData, window: Length | None, until: object) -> Period:
    """The time that is asked about. Without `window` and `until`, it has no end."""
    period = _period(reader, data, window, until)
    _warn_of_unlisted_time(data, period)
    return period


def _period(reader: RunReader, data: EventData, window: Length | None, until: object) -> Period:
    if window is not None:
        note_tiny_window(data, window, reader.run.model.statistics.mean_gap)
        duration = read_duration(window, data.time_style)
        if duration.size < np.spacing(np.abs(data.sequences.times).max()):
            raise InputError(f"`window={window}` is too short to tell from 0 at these times")
        _warn_if_far_ahead(reader, data, duration.size, "window")
        return Period(window=duration)
    if until is None:
        return Period()
    if is_duration(until):
        raise InputError(f"`until={until!r}` is a duration, and not a time. Pass it as `window`.")
    end = reader.time(data, until, "until")
    if end <= (now := _earliest_now(data)):
        raise InputError(
            "`until` is not after the last event of any sequence, or the silence that followed "
            f"it: now is {data.time_style.show(now)} at the earliest. For a duration, pass `window`."
        )
    _warn_if_far_ahead(reader, data, end - np.nanmax(data.sequences.until()), "until")
    return Period(until=end)


def note_limits(run: Trained, data: EventData) -> None:
    """Warns of what the run cannot take into account in this data."""
    ignored.warn_of_silence(run.manifest.model, run.model, data)
    if run.manifest.format == 1 and data.time_style.is_dated:
        notes.warn(
            f"{run.name} is a format 1 run, which knows nothing of endings, coarse clocks or "
            "calendars. Its forecasts of a dated log can be far off: fit it again"
        )
    never_learned = run.model.heeds_silence and run.model.statistics.silence is None
    if never_learned and data.sequences.open_ended().any() and not data.sequences.terminal:
        notes.warn(
            f"{run.name} was fitted without silence, so it takes no sequence for ended. "
            "To learn that, fit with `end_time='log'`"
        )


def pace_of(run: Trained, data: EventData, period: Period) -> Followed:
    """The run's pace for a forecast from this data."""
    shared = run.manifest.data.shared_pace
    if leaves_covariates_to_pace(type(run.model)):
        pace_checks.check_covariates_last(data, period)
        pace_checks.check_covariate_values(data, shared)
    pace_checks.warn_of_past_holidays(data, shared)
    return follow(run.manifest.data.pace, data, run.model, run.model_counts)


def window_forecaster(
    run: Trained,
    data: EventData,
    period: Period,
    samples: int,
    seed: int,
    max_events: int | None = None,
) -> Forecaster:
    """For a period that has an end. It has paths of the level until that end."""
    pace, ahead = pace_of(run, data, period)
    paths = draw_paths(ahead, np.nanmax(period.stops(data)), samples, seed)
    return Forecaster(run.model, pace, period, samples, seed, max_events, paths=paths)
