"""What the jobs do with data of either kind, before and after a `Reader` reads it."""

from pathlib import Path
from typing import TypeVar, cast

import pandas as pd

from python_models.data.events.dataset import EventData
from python_models.data.formats.opening import as_pandas
from python_models.data.formats.source import HUB, ArrowFrame, Source, locate
from python_models.data.series.dataset import SeriesData
from python_models.errors import InputError
from python_models.progress import errors
from python_models.reporting import reading
from python_models.training import processes
from python_models.training.run import Trained

Data = EventData | SeriesData
AnyData = TypeVar("AnyData", bound=Data)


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


def on_model_clock(run: Trained, data: AnyData) -> AnyData:
    """Event data as the run's model sees it. A series is as it was."""
    if not isinstance(data, EventData):
        return data
    return cast(AnyData, data.on_model_clock(run.manifest.data.pace.of(data)))


def show_reading(data: Data, progress: bool) -> None:
    """Tells the notes of its reading. With `progress`, what was read is shown first, on standard error."""
    if progress and processes.rank() == 0:
        lines = reading.lines(data.reading.first_rows, data.span(), data.reading.unused_columns)
        for line in lines:
            errors.print(line)
    data.notes.tell()
