"""The times of the rows that follow a series, on its own calendar."""

import numpy as np
import pandas as pd
from pandas.tseries import offsets

from python_models.data.sequences import Array
from python_models.data.time_style import TimeStyle

RECENT_ROWS = 5000
RECENT_WEEKS = 8
USUAL = 0.8  # the share of rows that must keep to a calendar; holidays may move the others
ONE_DAY = pd.Timedelta(days=1)
ONE_WEEK = 7 * ONE_DAY
_ANCHORS = (offsets.MonthEnd, offsets.MonthBegin, offsets.BMonthEnd, offsets.BMonthBegin)


def _by_months(dates: pd.DatetimeIndex, count: int) -> pd.DatetimeIndex | None:
    """Monthly, quarterly or yearly: on one day of the month, or its first or last (working) day."""
    dates = dates[-48:]
    steps = np.diff(dates.year * 12 + dates.month)
    if steps.min() < 1:
        return None
    step = int(np.median(steps))
    firsts = dates.normalize() - pd.to_timedelta(dates.day - 1, "D")
    ahead = [firsts[-1] + pd.DateOffset(months=step * n) for n in range(1, count + 1)]
    months = firsts.append(pd.DatetimeIndex(ahead))
    day = pd.Series(dates.day).mode().max()
    schedules = [pd.DatetimeIndex([anchor().rollforward(x) for x in months]) for anchor in _ANCHORS]
    schedules.append(months + pd.to_timedelta(np.minimum(day, months.days_in_month) - 1, "D"))
    shares = [(schedule[: len(dates)] == dates.normalize()).mean() for schedule in schedules]
    if max(shares) < USUAL:
        return None
    best = schedules[int(np.argmax(shares))]
    time_of_day = dates[-1] - dates[-1].normalize()
    return best[len(dates) :] + time_of_day


def _by_weeks(dates: pd.DatetimeIndex, count: int) -> pd.DatetimeIndex | None:
    """At the times of the week that most recent weeks have, such as working days or trading hours."""
    weeks = min((dates[-1] - dates[0]) // ONE_WEEK, RECENT_WEEKS)
    if weeks < 2:
        return None
    recent = dates[dates > dates[-1] - weeks * ONE_WEEK]
    seen = ((recent - dates[-1]) % ONE_WEEK).value_counts()
    usual = seen[seen > weeks / 2]
    if usual.sum() < USUAL * len(recent):
        return None
    slots = pd.TimedeltaIndex(usual.index).sort_values()
    if len(slots) * recent.diff()[1:].median() >= ONE_WEEK and len(slots) > 7:
        return None  # around the clock, where an hour is an hour even as summer time begins
    first = 1 if slots[0] == pd.Timedelta(0) else 0  # that slot is the last date itself
    weeks_ahead, places = np.divmod(first + np.arange(count), len(slots))
    return dates[-1] + slots[places] + pd.to_timedelta(weeks_ahead * 7, "D")


def _by_days(dates: pd.DatetimeIndex, count: int) -> pd.DatetimeIndex | None:
    step = dates.diff()[1:].median()
    return None if step % ONE_DAY else pd.date_range(dates[-1] + step, periods=count, freq=step)


def following(times: Array, time_style: TimeStyle, step: float, count: int) -> Array:
    """`count` times after `times`. They are `step` apart, unless those keep to a calendar."""
    evenly = times[-1] + step * np.arange(1, count + 1)
    wall = time_style.wall()
    if wall is None or len(times) < 3:
        return evenly
    if np.abs([times[0], evenly[-1]]).max() * wall.unit_seconds > 2e11:  # near the year 9999
        return evenly
    dates = pd.DatetimeIndex(time_style.as_dates(times[-RECENT_ROWS:]))
    dates = dates.unique().sort_values()
    if len(dates) < 3:
        return evenly
    for calendar in (_by_months, _by_weeks, _by_days):
        if (ahead := calendar(dates, count)) is not None:
            seconds = ahead.as_unit("ms").astype("int64").to_numpy() / 1e3
            return wall.instant(seconds / wall.unit_seconds)
    return evenly
