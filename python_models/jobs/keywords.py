"""From the keywords that a job was called with to `ReadOptions`."""

import datetime
import inspect
import numbers
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from python_models.data.events.observation import as_text
from python_models.data.formats.opening import as_pandas
from python_models.data.formats.source import ArrowFrame, absolute
from python_models.data.options import (
    FILE_OPTIONS,
    IN_MEMORY,
    TABLE_OPTIONS,
    HeldTable,
    ReadOptions,
)
from python_models.errors import InputError
from python_models.settings import check_known, parse

_COUNTRY = r"[A-Za-z]+(-\w+)?"  # such as US or DE-BY


def check_keywords(job: Callable[..., object], read: Iterable[str]) -> None:
    """Refuses unknown keywords. A misspelt one of the job's own arrives in `read` too."""
    known = [*inspect.signature(job).parameters, *ReadOptions.model_fields]
    check_known(read, [name for name in known if name != "read"], "option")


def without_none(values: Mapping[str, object]) -> dict[str, object]:
    """The keywords that were given. None stands for one that was not."""
    return {keyword: value for keyword, value in values.items() if value is not None}


def held_tables(values: Mapping[str, object]) -> dict[str, HeldTable]:
    """The options among these whose values are DataFrames."""
    return {
        keyword: HeldTable(as_pandas(table).copy(deep=False))
        for keyword in TABLE_OPTIONS
        if isinstance(table := values.get(keyword), pd.DataFrame | ArrowFrame)
        and not isinstance(table, pd.Series)  # which is a list of holidays
    }


def _as_holidays(value: object) -> object:
    """Dates as a table, and countries as the flag lists them."""
    if isinstance(value, Mapping):
        return pd.DataFrame({"date": list(value), "name": list(value.values())})
    if isinstance(value, set):
        value = sorted(value, key=str)
    if isinstance(value, numbers.Number):
        raise InputError(
            f"`holidays` must be countries, dates, a file or a DataFrame, got {value!r}"
        )
    if not isinstance(value, list | tuple | np.ndarray | pd.Index | pd.Series):
        return value
    if len(value) and all(isinstance(x, str) and re.fullmatch(_COUNTRY, x) for x in value):
        return ",".join(value)
    return pd.DataFrame({"date": list(value)})


def read_options(values: Mapping[str, object]) -> ReadOptions:
    given = {
        keyword: str(value) if isinstance(value, Path) else value
        for keyword, value in without_none(values).items()
    }
    for keyword in FILE_OPTIONS:
        if isinstance(path := given.get(keyword), str) and path != IN_MEMORY:
            given[keyword] = absolute(path)
    if "holidays" in given:
        given["holidays"] = _as_holidays(given["holidays"])
    given |= held_tables(given)
    for keyword in ("start_time", "end_time"):
        if isinstance(time := given.get(keyword), numbers.Real | datetime.date | np.datetime64):
            given[keyword] = as_text(time)
    if isinstance(types := given.get("terminal"), numbers.Integral | list | tuple | set):
        listed = [types] if isinstance(types, numbers.Integral) else types
        given["terminal"] = sorted(map(str, listed))
    return parse(ReadOptions, given, "option")
