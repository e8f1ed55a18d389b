"""How the jobs get their data."""

import datetime
import inspect
import numbers
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from python_models import notes
from python_models.data import splits
from python_models.data.calendar import DAYS_OF_WEEK, NO_CALENDAR, Calendar
from python_models.data.events.dataset import EventData
from python_models.data.events.load import load_events
from python_models.data.events.observation import LAST_EVENT, LOG, as_text
from python_models.data.events.timing import RunTiming
from python_models.data.formats.opening import as_pandas
from python_models.data.formats.source import HUB, ArrowFrame, Source, exists, locate
from python_models.data.options import ReadOptions
from python_models.data.series.dataset import SeriesData
from python_models.data.series.load import load_series
from python_models.data.tables.conventions import Conventions
from python_models.errors import InputError
from python_models.events.base import EventModel
from python_models.model import Model
from python_models.progress import errors
from python_models.reporting import reading
from python_models.settings import check_known, parse
from python_models.training import processes
from python_models.training.run import DataRecord, Manifest, Trained

MOST_OUTSIDE = 0.2  # the share of new amounts outside a run's range, above which there is a note
Data = EventData | SeriesData
AnyData = TypeVar("AnyData", bound=Data)


def check_keywords(job: Callable[..., object], read: Iterable[str]) -> None:
    """Refuses unknown keywords. A misspelt one of the job's own arrives in `read` too."""
    known = [*inspect.signature(job).parameters, *ReadOptions.model_fields]
    check_known(read, [name for name in known if name != "read"], "option")


def without_none(values: Mapping[str, object]) -> dict[str, object]:
    """The keywords that were given. None stands for one that was not."""
    return {keyword: value for keyword, value in values.items() if value is not None}


def read_options(values: Mapping[str, object]) -> ReadOptions:
    given = {
        keyword: str(value) if isinstance(value, Path) else value
        for keyword, value in without_none(values).items()
    }
    if isinstance(covariates := given.get("covariates"), str):
        given["covariates"] = _absolute(covariates)
    if isinstance(end_time := given.get("end_time"), numbers.Real | datetime.date | np.datetime64):
        given["end_time"] = as_text(end_time)
    return parse(ReadOptions, given, "option")


def _absolute(source: str | Path) -> str:
    """A hub address stays as it is."""
    if str(source).startswith(HUB):
        return str(source)
    return str(Path(source).expanduser().absolute())


def title(source: Source | None) -> str:
    """What a page calls the data."""
    return Path(source).name if isinstance(source, str | Path) else "a DataFrame"


def checked(source: object) -> str | Path | pd.DataFrame:
    """A path that exists, or a frame as pandas has it. An Arrow stream can be read only once."""
    if isinstance(source, pd.DataFrame | ArrowFrame):
        return as_pandas(source)
    if not isinstance(source, str | Path):
        hint = ". Call its collect() first" if hasattr(source, "collect") else ""
        raise InputError(f"`data` must be a path or a DataFrame, got {type(source).__name__}{hint}")
    if not str(source).startswith(HUB):
        locate(source)
    return source


def load(
    source: Source,
    kind: type[Model],
    options: ReadOptions,
    vocabulary: dict[str, Any] | None = None,
    run_timing: RunTiming | None = None,
) -> Data:
    source = checked(source)
    if issubclass(kind, EventModel):
        return load_events(source, options, vocabulary, run_timing)
    for flag in ("calendar", "timezone"):
        if getattr(options, flag):
            raise InputError(f"`{flag}` is for event models, and not for series")
    return load_series(source, options, vocabulary)


def timing_of(manifest: Manifest, end_time: str | None = None) -> RunTiming:
    return RunTiming(manifest.format == 1, manifest.data.tick, end_time)


def calendar_of(manifest: Manifest, data: EventData) -> Calendar:
    """The run's calendar, on the wall clock of `data`."""
    calendar = manifest.data.calendar
    if calendar.flat or data.wall is None:
        return NO_CALENDAR
    if calendar.as_written or data.time_style.is_local or data.week_slots == DAYS_OF_WEEK:
        return Calendar(pace=calendar.pace, wall=data.wall)
    return calendar


def on_model_clock(run: Trained, data: AnyData) -> AnyData:
    """Event data as the run's model sees it. A series is as it was."""
    if not isinstance(data, EventData):
        return data
    return cast(AnyData, data.on_model_clock(calendar_of(run.manifest, data)))


def show_reading(data: Data, progress: bool) -> None:
    """Tells the notes of its reading. With `progress`, what was read is shown first, on standard error."""
    if progress and processes.rank() == 0:
        lines = reading.lines(data.reading.first_rows, data.span(), data.reading.unused_columns)
        for line in lines:
            errors.print(line)
    data.notes.tell()


def record(source: Source, options: ReadOptions, data: Data, calendar: Calendar) -> DataRecord:
    path = _absolute(source) if isinstance(source, str | Path) else None
    return DataRecord(
        source=path,
        options=options.given(),
        hash=data.hash(),
        vocabulary=data.vocabulary(),
        tick=data.tick if isinstance(data, EventData) else None,
        calendar=calendar,
        end=data.latest_end if isinstance(data, EventData) else None,
        sizes=data.sizes(),
    )


def _in_fitted_order(fitted: list[str], given: list[str]) -> list[str]:
    """Names that the run was fitted with keep their places. New ones take the others', in order."""
    new_names = iter([name for name in given if name not in fitted])
    return [name if name in given else next(new_names, name) for name in fitted]


def _note_renamed_columns(run: Trained, fitted: list[str], given: list[str]) -> None:
    for old, new in zip(fitted, given, strict=True):
        if new != old:
            notes.warn(
                f"the column {new!r} is taken for what {run.name} knows as {old!r}. If it holds "
                "something else, fit afresh"
            )


def overrides(run: Trained, read: dict[str, object]) -> dict[str, object]:
    """`read` in the run's terms. It refuses options that contradict how the run was fitted."""
    stored = run.manifest.data
    settled = {"calendar": stored.options.get("calendar", "auto")}
    if not (stored.calendar.flat or stored.calendar.as_written):
        settled["timezone"] = stored.calendar.wall.zone
    for flag, value in settled.items():
        if read.get(flag, value) != value:
            raise InputError(f"`{flag}` was settled as {value} when {run.name} was fitted")
    given = read_options(read)
    if given.amount is not None:
        if "amount" not in stored.options:
            raise InputError(f"{run.name} was fitted without an `amount`")
        _note_renamed_columns(run, [stored.options["amount"]], [given.amount])
    features = stored.options.get("features", [])
    if not (given.features and isinstance(run.model, EventModel)):
        return read
    if len(given.features) != len(features):
        raise InputError(f"{run.name} was fitted with the `features` {features}")
    placed = _in_fitted_order(features, list(given.features))
    _note_renamed_columns(run, features, placed)
    return read | {"features": placed}


def _note_differences(stored: DataRecord, data: EventData) -> None:
    """Notes on where new data would be understood differently from the run's own."""
    calendar = stored.calendar
    zone_is_implied = not (calendar.flat or calendar.as_written or "timezone" in stored.options)
    if data.time_style.is_local and zone_is_implied:
        notes.warn(f"the dates have no UTC offset, and are taken as time in {calendar.wall.zone}")
    end = data.latest_end
    if data.end_time == LOG and end is not None and stored.end is not None and end < stored.end:
        notes.warn(
            f"this data ends at {data.observed_until()}, and the run's ended at "
            f"{data.time_style.show(stored.end)}. If it is only some of the same log's sequences, "
            "pass that as `end_time`"
        )


def lasting_options(options: dict[str, Any]) -> dict[str, Any]:
    """The options without an end of observation at a fixed time, which new data may go past."""
    lasting = dict(options)
    if lasting.get("end_time") not in (LOG, LAST_EVENT):
        lasting.pop("end_time", None)
    return lasting


def _note_other_amounts(run: Trained, data: EventData) -> None:
    bins = run.model.statistics.amounts
    if bins is None or not data.has_amounts:
        return
    if (share := bins.share_outside(data.sequences.amounts())) > MOST_OUTSIDE:
        notes.warn(
            f"{share:.0%} of the amounts lie outside the range that {run.name} learned and "
            "draws from. If their unit or level has changed, fit afresh"
        )


def _kind_of_times(dated: bool | None, unit: str | None) -> str:
    if dated:
        return f"{unit}, as dates"
    return "plain numbers" if unit is None else f"plain numbers of {unit}"


def _check_same_kind_of_times(stored: DataRecord, data: Data) -> None:
    fitted_unit = stored.vocabulary.get("time_unit")
    conventions = parse(Conventions, stored.vocabulary.get("habits", {}), "key")
    was_dated = conventions.with_dated(fitted_unit).dated
    time_style = data.time_style
    if time_style.is_dated != was_dated or (fitted_unit and time_style.unit != fitted_unit):
        now = _kind_of_times(time_style.is_dated, time_style.unit)
        before = _kind_of_times(was_dated, fitted_unit)
        raise InputError(f"times are in {now}, but the run's were in {before}. See `time_format`.")


def read_as(run: Trained, source: Source, options: ReadOptions) -> Data:
    """Data in the run's own terms: its types, features, time unit and tick."""
    stored = run.manifest.data
    end_time = stored.options.get("end_time")
    run_timing = timing_of(run.manifest, None if end_time in (LOG, LAST_EVENT) else end_time)
    data = load(source, type(run.model), options, stored.vocabulary, run_timing)
    if isinstance(data, EventData):
        _note_other_amounts(run, data)
    _check_same_kind_of_times(stored, data)
    return data


def _fitted_source(run: Trained) -> Source:
    source = run.manifest.data.source
    if run.frame is not None:
        return run.frame
    if source is None:
        raise InputError(f"{run.name} was fitted on a DataFrame. Pass it again, as `data`.")
    if not exists(source):
        raise InputError(
            f"{run.name} was fitted on {source}, which is no longer there. If the data or the run "
            "has moved, pass the data's new place as `data`."
        )
    return source


def for_run(
    run: Trained, source: Source | None, read: dict[str, object], same_split: bool = True
) -> Data:
    """The run's own data, checked against its hash, or other data read in the same way.

    Without `same_split`, other data is not split as the run's was, which it may be too small for.
    """
    stored = run.manifest.data
    origin = _fitted_source(run) if source is None else source
    read = overrides(run, without_none(read))
    kept = lasting_options(stored.options)
    if source is not None and not same_split:
        kept.pop("split", None)
        kept.pop("split_by", None)
    data = read_as(run, origin, read_options(kept | read))
    if source is not None:
        if isinstance(data, EventData):
            _note_differences(stored, data)
        data.notes.without(splits.TOPIC).tell()
    elif not read and run.frame is None and data.hash() != stored.hash:
        raise InputError(
            f"{origin} has changed since {run.name} was fitted, or was misread then. To use it "
            "anyway, pass it as `data`."
        )
    return data


def events_for_run(
    run: Trained, source: Source | None, read: dict[str, object], job: str
) -> EventData:
    if not isinstance(run.model, EventModel):
        raise InputError(f"{job} is for event models, and {run.name} is a series model")
    data = for_run(run, source, read, same_split=False)
    assert isinstance(data, EventData)
    return data
