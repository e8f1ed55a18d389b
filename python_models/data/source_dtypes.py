"""The user's own values of ids, types and times. Inside, names are text and times are floats."""

import datetime
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
import pyarrow as pa

from python_models.data.sequences import Array

_INTEGER = r"0|-?[1-9]\d{0,17}"


def by_name(names: list[str], cells: pd.Series | None = None) -> pd.Series:
    """The value behind each name. Without typed `cells`, it is an integer if all names are."""
    text = pd.Series(names, dtype="str")
    if cells is None:
        cells = text.astype("int64") if text.str.fullmatch(_INTEGER).all() else text
    values = cells.set_axis(pd.Index(text))
    return values[~values.index.duplicated()]


def _look_up(names: pd.Series, values: pd.Series) -> pd.Series:
    places = values.index.get_indexer(pd.Index(names, dtype="str"))
    if (places < 0).any() and values.dtype.kind in "iub":  # these have no missing value
        values = values.convert_dtypes()
    return pd.Series(values.array.take(places, allow_fill=True), names.index)


def _whole_numbers(times: pd.Series, like: pd.Series) -> pd.Series:
    rounded = times
    if times.dtype.kind == "f":
        rounded = np.ceil(times.round(6))
        rounded = rounded.where(rounded.abs() < 2.0**63).astype("Int64")
    if rounded.hasnans:
        return rounded
    as_given = rounded.astype(like.dtype)
    return as_given if (as_given == rounded).all() else rounded


def _dates(times: pd.Series, like: pd.Series) -> pd.Series:
    if isinstance(like.dtype, pd.PeriodDtype):
        return times.dt.to_period(like.dtype.freq)
    if like.dtype.kind in "iu":  # such as 20240131
        digits = "%Y%m%d" if like.iloc[0] < 10**8 else "%Y%m%d%H%M%S"
        return _whole_numbers(times.dt.strftime(digits).astype("float64"), like)
    if like.dtype.kind != "M":
        return times.dt.date if type(like.iloc[0]) is datetime.date else times
    if getattr(like.dt, "unit", None) == "s":
        seconds = pd.to_datetime(times, utc=True).dt.ceil("s")
        times = seconds.dt.tz_convert(times.dt.tz)
    try:
        return times.astype(like.dtype)
    except (pd.errors.OutOfBoundsDatetime, pa.ArrowInvalid):  # nanoseconds end in the year 2262
        return times


def times_like(times: pd.Series, like: pd.Series | None) -> pd.Series:
    """From what `TimeStyle.write` gives. Times are rounded up, to stay after the last event."""
    if like is None or like.empty:
        return times
    if times.dtype.kind == "M":
        return _dates(times, like)
    if like.dtype.kind == "m":
        return pd.to_timedelta(times, "s").astype(like.dtype)
    return _whole_numbers(times, like) if like.dtype.kind in "iu" else times


@dataclass(frozen=True)
class SourceDtypes:
    ids: pd.Series  # by name
    types: pd.Series  # by name
    rows: Array | None = None  # of each event: its row in the file, or its place in the DataFrame
    times: pd.Series | None = None  # of each event, if its column had a dtype
    type_names: pd.Categorical | None = None  # of each event, those that a run lacks included

    def of_events(self, events: slice | Array) -> Self:
        return replace(
            self,
            rows=None if self.rows is None else self.rows[events],
            times=None if self.times is None else self.times.iloc[events],
            type_names=None if self.type_names is None else self.type_names[events],
        )

    def with_types(self, names: list[str]) -> Self:
        """With a value for each of a run's types, which the data need not all have."""
        absent = [name for name in names if name not in self.types.index]
        if not absent:
            return self
        if isinstance(self.types.dtype, pd.CategoricalDtype):
            categories = pd.Series(self.types.cat.categories, dtype=self.types.dtype)
            listed = by_name(categories.astype("str").tolist(), categories)
            if set(absent) <= set(listed.index):
                return replace(self, types=listed)
        every = [*self.types.index, *absent]
        as_text = None if self.types.dtype.kind in "iuf" else pd.Series(every, dtype="str")
        return replace(self, types=by_name(every, as_text))

    def restore_ids(self, names: pd.Series) -> pd.Series:
        return _look_up(names, self.ids)

    def restore_types(self, names: pd.Series) -> pd.Series:
        return _look_up(names, self.types)

    def restore_times(self, times: pd.Series) -> pd.Series:
        return times_like(times, self.times)
