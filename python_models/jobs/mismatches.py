"""Refuses options and data that contradict how a run was fitted, and warns of lesser differences."""

from collections.abc import Mapping

from python_models import notes
from python_models.data.events.dataset import EventData
from python_models.data.events.observation import LOG
from python_models.data.options import PACE_OPTIONS, ReadOptions
from python_models.data.time_style import TimeStyle
from python_models.errors import InputError
from python_models.pace.baseline import sampled_rows
from python_models.pace.holiday_dates import read_holidays
from python_models.training.run import DataRecord, Trained

MOST_OUTSIDE = 0.2  # the share of new amounts outside a run's range, above which there is a note
FEW_SEEN = 0.25  # of the events from the time of a run's training data


def check_pace(run: Trained, overrides: Mapping[str, object]) -> None:
    stored = run.manifest.data
    settled = {keyword: stored.options.get(keyword, "auto") for keyword in PACE_OPTIONS}
    if not (stored.calendar.flat or stored.calendar.as_written):
        settled["timezone"] = stored.calendar.wall.zone
    for keyword, value in settled.items():
        if overrides.get(keyword, value) != value:
            raise InputError(f"`{keyword}` was settled as {value} when {run.name} was fitted")


def check_holidays(stored: DataRecord, data: EventData, options: ReadOptions) -> None:
    """Those that a caller names again must be the run's own, whose dates it has stored."""
    if options.holidays is None or options.holidays == stored.options.get("holidays"):
        return
    with notes.discarded():
        given = read_holidays(data, options)
    if given != stored.shared_pace.timetable.holidays:
        raise InputError(
            "`holidays` were settled when the run was fitted, and these are others. Fit again, or "
            "give the dates as `covariates`, which may change."
        )


def warn_of_other_level(run: Trained, data: EventData) -> None:
    """The run's level holds for the time of its training data, whatever is asked about."""
    level = run.manifest.data.shared_pace.level
    if level is None or not level.drifts or run.seen is None:
        return
    sample = data.part(sampled_rows(data.sequences))
    earlier = int((sample.sequences.times < level.end).sum())
    seen = run.seen.for_data(sample).seen_events(sample)
    if seen.lengths.sum() < FEW_SEEN * earlier:
        notes.warn(
            f"{run.name} has seen little of this data, but gives it its own drifting level until "
            f"{data.time_style.show(level.end)}. If it is another log, fit a run on it"
        )


def check_covariates(run: Trained) -> None:
    """For a run whose pace is given some."""
    effects = run.manifest.data.shared_pace.covariate_effects
    if "covariates" not in run.manifest.data.options:
        raise InputError(
            f"{run.name} was fitted without `covariates`, so it knows no effect of any"
        )
    if not any(effect.is_kept for effect in effects):
        notes.warn(f"`covariates` change nothing, as {run.name} found no clear effect of them")


def _warn_if_renamed(run: Trained, fitted: str, given: str) -> None:
    if given != fitted:
        notes.warn(
            f"the column {given!r} is taken for what {run.name} knows as {fitted!r}. If it holds "
            "something else, fit afresh"
        )


def check_amount(run: Trained, given: str) -> None:
    fitted = run.manifest.data.options.get("amount")
    if fitted is None:
        raise InputError(f"{run.name} was fitted without an `amount`")
    _warn_if_renamed(run, fitted, given)


def features_in_fitted_order(run: Trained, given: list[str]) -> list[str]:
    """Names that the run was fitted with keep their places. New ones take the others', in order."""
    fitted = run.manifest.data.options.get("features", [])
    if len(given) != len(fitted):
        raise InputError(f"{run.name} was fitted with the `features` {fitted}")
    new_names = iter([name for name in given if name not in fitted])
    placed = [name if name in given else next(new_names, name) for name in fitted]
    for old, new in zip(fitted, placed, strict=True):
        _warn_if_renamed(run, old, new)
    return placed


def _kind_of_times(dated: bool | None, unit: str | None) -> str:
    if dated:
        return f"{unit}, as dates"
    return "plain numbers" if unit is None else f"plain numbers of {unit}"


def check_kind_of_times(style: TimeStyle, was_dated: bool | None, fitted_unit: str | None) -> None:
    if style.is_dated != was_dated or (fitted_unit and style.unit != fitted_unit):
        now = _kind_of_times(style.is_dated, style.unit)
        before = _kind_of_times(was_dated, fitted_unit)
        raise InputError(f"times are in {now}, but the run's were in {before}. See `time_format`.")


def warn_of_other_amounts(run: Trained, data: EventData) -> None:
    bins = run.model.statistics.amounts
    if bins is None or not data.has_amounts:
        return
    if (share := bins.share_outside(data.sequences.amounts())) > MOST_OUTSIDE:
        notes.warn(
            f"{share:.0%} of the amounts lie outside the range that {run.name} learned and "
            "draws from. If their unit or level has changed, fit afresh"
        )


def warn_of_implied_zone(run: Trained, data: EventData) -> None:
    stored = run.manifest.data
    calendar = stored.calendar
    zone_is_implied = not (calendar.flat or calendar.as_written or "timezone" in stored.options)
    if data.time_style.is_local and zone_is_implied:
        notes.warn(f"the dates have no UTC offset, and are taken as time in {calendar.wall.zone}")


def warn_of_earlier_end(run: Trained, data: EventData) -> None:
    end = data.latest_end
    fitted_end = run.manifest.data.end
    if data.end_time == LOG and end is not None and fitted_end is not None and end < fitted_end:
        notes.warn(
            f"this data ends at {data.observed_until()}, and the run's ended at "
            f"{data.time_style.show(fitted_end)}. If it is only some of the same log's sequences, "
            "pass that as `end_time`"
        )


def check_terminal(run: Trained, given: list[str]) -> None:
    names = run.manifest.data.vocabulary["types"]
    fitted = [names[number] for number in run.model.statistics.terminal_types]
    if set(given) != set(fitted):
        raise InputError(f"`terminal` was settled as {fitted} when {run.name} was fitted")


def check_openings(run: Trained, data: EventData) -> None:
    """The law of a first event is learned only from sequences whose start is known."""
    if data.sequences.opens and not run.model.statistics.opens:
        raise InputError(
            f"this data says when watching began, but that of {run.name} did not, so it has no "
            "law for a first event. Fit with the same `start_time`, `event_column` or `observed`."
        )
    if run.model.statistics.opens and not data.sequences.opens:
        raise InputError(f"{run.name} must know when watching began. Pass `start_time`.")


def warn_of_reused_list(run: Trained, data: EventData) -> None:
    """For other data that is read with the run's own `observed`."""
    stored = run.manifest.data
    if "observed" in stored.options and data.sizes()["events"] < stored.sizes["events"]:
        notes.warn(
            f"this data has fewer events than that of {run.name}, but is read with the same "
            "`observed`, so all the rest counts as silence. If it is only a part, pass its own"
        )
