"""Whether the covariates and holidays of a run's pace can carry a forecast."""

import numpy as np

from python_models import notes
from python_models.data.events.dataset import EventData
from python_models.errors import InputError
from python_models.forecasting.period import Period
from python_models.pace.common_clock import watched_span
from python_models.pace.learned import SharedPace
from python_models.pace.timetable import day_starts

MOST_EXTRAPOLATED = 100  # the factor on the pace, beyond that at any value in training


def check_covariates_last(data: EventData, period: Period) -> None:
    """The pace needs its covariates until each forecast ends. Without an end, their last values hold."""
    covariates = data.sequences.covariates
    stops = period.stops(data)
    if covariates is None or not np.isfinite(stops).any():
        return
    known_until = covariates.known_until[covariates.groups]
    if (is_short := (known_until < stops) & ~data.sequences.have_ended()).any():
        row = int(is_short.argmax())
        last = covariates.times[covariates.groups[row]][-1]
        whose = f" of sequence {data.ids[row]!r}" if len(covariates.times) > 1 else ""
        raise InputError(
            f"the `covariates`{whose} end at {data.time_style.show(last)}, before the forecast does "
            f"at {data.time_style.show(stops[row])}. Pass a table that goes on until then, or ask for less."
        )


def check_covariate_values(data: EventData, shared: SharedPace) -> None:
    """A value in another unit, such as 100 for 1, would give futures without end."""
    if (covariates := data.sequences.covariates) is None:
        return
    values = np.concatenate(covariates.values)
    for effect in (effect for effect in shared.covariate_effects if effect.is_kept):
        column = values[:, covariates.names.index(effect.name)]
        low, high = effect.extent
        beyond = np.nan_to_num(column - column.clip(low, high))
        farthest = int(np.abs(beyond).argmax())
        problem = f"{effect.name!r} is {column[farthest]:g}, and was from {low:.3g} to {high:.3g} in training"
        if (beyond * effect.log_ratio).max() > np.log(MOST_EXTRAPOLATED):
            raise InputError(f"`covariates`: {problem}. Is it in the same unit?")
        if abs(beyond[farthest]) > high - low:
            notes.warn(f"covariates: {problem}, so nothing bears its effect out")


def warn_of_past_holidays(data: EventData, shared: SharedPace) -> None:
    timetable = shared.timetable
    if timetable.holidays is None or data.wall is None:
        return
    now = watched_span(data.sequences).last
    [last] = day_starts(np.array(timetable.holidays.days[-1:]), data.wall)
    if last + data.wall.day <= now and any(effect.is_kept for effect in timetable.holiday_effects):
        notes.warn(
            f"`holidays` lists none after {data.time_style.show(last)}, so the forecast has none. If "
            "more are to come, fit with a longer list"
        )
