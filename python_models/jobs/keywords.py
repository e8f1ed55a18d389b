"""From the keywords that a job was called with to `ReadOptions`."""

import datetime
import inspect
import numbers
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

import numpy as np

from python_models.data.events.observation import as_text
from python_models.data.formats.source import absolute
from python_models.data.options import ReadOptions
from python_models.settings import check_known, parse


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
        given["covariates"] = absolute(covariates)
    if isinstance(end_time := given.get("end_time"), numbers.Real | datetime.date | np.datetime64):
        given["end_time"] = as_text(end_time)
    return parse(ReadOptions, given, "option")
