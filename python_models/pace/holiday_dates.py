"""The option `holidays`: a country's, or a table of dates."""

import datetime
from pathlib import Path

import numpy as np
import pandas as pd

from python_models.data.events import side_table
from python_models.data.events.dataset import EventData
from python_models.data.options import IN_MEMORY, ReadOptions
from python_models.errors import InputError
from python_models.pace.common_clock import watched_span
from python_models.pace.timetable import ANY_HOLIDAY, YEARS_AHEAD, Holidays, day_numbers

YEARS_BEFORE = 10


def _is_country(value: object) -> bool:
    is_text = isinstance(value, str) and value != IN_MEMORY
    return is_text and not Path(str(value)).suffix and not Path(str(value)).is_file()


def _of_country(name: str, first_year: int, last_year: int) -> dict[datetime.date, str]:
    import holidays  # which is slow to import

    country, _, region = name.partition("-")
    try:
        return holidays.country_holidays(
            country.upper() if len(country) <= 3 else country,
            subdiv=region.upper() or None,
            years=range(max(first_year - YEARS_BEFORE, 1), min(last_year + YEARS_AHEAD, 9999)),
            language="en_US",
        )
    except (NotImplementedError, TypeError):
        raise InputError(
            f"`holidays={name!r}`: there is no such country, region or file. Give a code such as US "
            "or DE-BY, or a table of dates."
        ) from None


def _of_countries(names: str, first_year: int, last_year: int) -> Holidays:
    """A day that several have gets its name from the first."""
    listed: dict[datetime.date, str] = {}
    for name in reversed(names.strip(", ").split(",")):
        listed |= _of_country(name.strip(), first_year, last_year)
    dates = sorted(listed)
    days = np.array(dates, "datetime64[D]").astype(np.int64)
    return Holidays(days=days.tolist(), names=[listed[date] for date in dates])


def _of_table(data: EventData, options: ReadOptions) -> Holidays:
    """A column of text beside the dates has their names."""
    assert data.wall is not None
    with side_table.notes_of("holidays"):
        table = side_table.read(options, "holidays", data.time_style)
        dated = side_table.dates_of(table, data.time_style, data.wall)
    texts = [name for name in table.columns if name not in dated.columns and table.is_text(name)]
    names = np.full(len(table), ANY_HOLIDAY, object)
    if texts:
        names = table.text(max(texts, key=lambda x: table.text(x).nunique())).fillna(ANY_HOLIDAY)
    by_day = pd.Series(np.asarray(names)[dated.rows], day_numbers(dated.times, data.wall))
    by_day = by_day.groupby(level=0).min()
    return Holidays(days=by_day.index.tolist(), names=by_day.tolist())


def read_holidays(data: EventData, options: ReadOptions) -> Holidays | None:
    if options.holidays is None:
        return None
    if data.wall is None:
        raise InputError("`holidays` needs dates, but the log's times are plain numbers")
    if data.tick is not None and data.tick.hides_weekdays:
        tick = data.tick.describe(data.time_style.unit)
        raise InputError(
            f"`holidays` needs to know each event's day, but the log has only its {tick}"
        )
    if not _is_country(options.holidays):
        return _of_table(data, options)
    days = day_numbers(np.array(watched_span(data.sequences)), data.wall)
    first_year, last_year = 1970 + days.astype("datetime64[D]").astype("datetime64[Y]").astype(int)
    return _of_countries(str(options.holidays), int(first_year), int(last_year))
