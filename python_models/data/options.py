"""How to read and split a data set. Each field is a keyword of the jobs and a command-line flag."""

from collections.abc import Collection
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self, get_args

from pydantic import AfterValidator, BeforeValidator, Field, PlainSerializer, PlainValidator

from python_models.settings import Record

if TYPE_CHECKING:
    import pandas as pd

SERIES_OPTIONS = ("lookback", "horizon", "target")
PACE_OPTIONS = ("calendar", "ageing", "drift", "season")  # each is auto, on or off
FILE_OPTIONS = ("covariates", "observed")  # each may name a further file
TABLE_OPTIONS = (*FILE_OPTIONS, "holidays")  # each may be a DataFrame
WATCH_OPTIONS = ("start_time", "end_time", "event_column", "count_column", "observed")
EVENT_OPTIONS = (
    "id_column",
    "amount",
    "covariates",
    "split_by",
    "split_seed",
    "ties",
    "terminal",
    "ageing",
    "drift",
    "season",
    "holidays",
    *WATCH_OPTIONS,
)
IN_MEMORY = "the DataFrame"  # as messages name it, and as a run stores it


class HeldTable:
    """A DataFrame as an option's value. A run stores only that there was one."""

    def __init__(self, frame: "pd.DataFrame") -> None:
        self.frame = frame


def _path_or_table(value: object) -> str | HeldTable:
    if not isinstance(value, str | HeldTable):
        raise ValueError("it must be a path or a DataFrame")
    return value


def _as_stored(value: str | HeldTable) -> str:
    return value if isinstance(value, str) else IN_MEMORY


def _listed(value: object) -> object:
    if isinstance(value, str):
        return [part.strip() for part in value.split(",") if part.strip()]
    return value


def _as_column(value: object) -> object:
    return str(value) if isinstance(value, int) and not isinstance(value, bool) else value


def _as_columns(value: object) -> object:
    return ",".join(map(str, value)) if isinstance(value, list | tuple) else _as_column(value)


def _known_zone(name: str) -> str:
    from python_models.clock.zones import known_zone  # `--help` must not wait for pandas

    return known_zone(name)


def _known_time_format(text: str) -> str:
    names = get_args(TimeFormat)
    if text not in names and "%" not in text:
        raise ValueError(f"it is none of {', '.join(names)}, nor a pattern such as %d.%m.%Y %H:%M")
    return text


Column = Annotated[str, BeforeValidator(_as_column)]
Columns = Annotated[str, BeforeValidator(_as_columns)]
Names = Annotated[list[str], BeforeValidator(_listed)]
Shares = Annotated[list[float], BeforeValidator(_listed), Field(min_length=3, max_length=3)]
PathOrTable = Annotated[
    str | HeldTable, PlainValidator(_path_or_table), PlainSerializer(_as_stored)
]
TimeZone = Annotated[str, AfterValidator(_known_zone)]
TimeFormat = Literal["number", "date", "epoch-s", "epoch-ms", "epoch-us", "epoch-ns", "excel"]
TimeFormatOrPattern = Annotated[str, AfterValidator(_known_time_format)]


def _flag(text: str, ge: int | None = None, le: int | None = None) -> Any:
    """An optional field. Like pydantic's `Field`, it passes for a default of any type."""
    return Field(None, description=text, ge=ge, le=le)


class ReadOptions(Record):
    """None means: guess, and show the guess."""

    id_column: Column | None = _flag("The column that names the sequence, 'file' or 'none'.")
    time_column: Columns | None = _flag("The time column, or several, such as 'date,time'.")
    type_column: Column | None = _flag("The column of event types or class labels, or 'none'.")
    skip_blank: bool | None = _flag("Leave out rows whose time, id or type is empty.")
    features: Names | None = _flag("Columns of numbers or text to use as inputs, as 'a,b'.")
    amount: str | None = _flag("A number that each event carries, such as a price, to forecast.")
    split: Shares | None = _flag("TRAIN,VALID,TEST as fractions or counts.")
    split_by: Literal["sequence", "time"] | None = _flag("Split by 'sequence' or in 'time'.")
    split_seed: int | None = _flag("The seed of a split by sequence (0).", ge=0)
    ties: Literal["auto", "type", "file"] | None = _flag(
        "Order tied events 'auto' (default), by 'type', or as in the 'file'."
    )
    start_time: str | None = _flag("When observation began: a time or a column.")
    end_time: str | None = _flag("When observation ended: a time, a column, 'log' or 'own'.")
    event_column: Column | None = _flag("A column that is 0 in rows that are no events, or 'none'.")
    count_column: Column | None = _flag("A column with the number of events of each row.")
    observed: PathOrTable | None = _flag("A table of 'start' and 'end': when there was watching.")
    terminal: Names | None = _flag("The types that end a sequence, as 'a,b'.")
    calendar: Literal["auto", "on", "off"] | None = _flag(
        "Learn nights and weekends: auto (default), on or off."
    )
    ageing: Literal["auto", "on", "off"] | None = _flag(
        "Learn how the rate follows the time since the start: auto (default), on or off."
    )
    drift: Literal["auto", "on", "off"] | None = _flag(
        "Follow a level that all sequences share: auto (default), on or off."
    )
    season: Literal["auto", "on", "off"] | None = _flag(
        "Learn the times of the year: auto (default), on or off."
    )
    holidays: PathOrTable | None = _flag(
        "Countries, such as US or 'AT,DE-BY', or a table of dates."
    )
    timezone: TimeZone | None = _flag("The calendar's zone, such as Europe/Berlin or +02:00.")
    covariates: PathOrTable | None = _flag("A table of outside series that drive the events.")
    covariate_time: Columns | None = _flag("The time column of the covariates.")
    lookback: int | None = _flag("Series: rows that a forecast sees (96).", ge=1, le=8192)
    horizon: int | None = _flag("Series: rows that a forecast covers (24).", ge=1, le=8192)
    target: Names | None = _flag("Series: the columns to forecast, as 'a,b' (all).")
    time_format: TimeFormatOrPattern | None = _flag(
        "number, date, epoch-s, -ms, -us, -ns, excel, or a pattern such as '%d.%m.%Y %H:%M'."
    )
    time_unit: Literal["seconds", "minutes", "hours", "days"] | None = _flag(
        "The unit of plain numbers, or to measure dates in: seconds, minutes, hours or days."
    )
    date_order: Literal["dmy", "mdy", "ymd"] | None = _flag("dmy, mdy or ymd, for 03/04/20.")
    decimal: Literal[".", ","] | None = _flag("The decimal mark.")
    delimiter: str | None = _flag("What stands between cells, or 'tab' or 'space'.")
    quotes: Literal["auto", "none"] | None = _flag("'none' if quotes are part of the cells' text.")
    layout: Literal["table", "lines"] | None = _flag(
        "Of text: a plain 'table', or 'lines' for a line of times for each sequence."
    )
    encoding: str | None = _flag("The text encoding, such as cp1251.")
    header_row: int | None = _flag("The row that holds the column names; 0 for none.", ge=0)
    sheet: str | None = _flag("The sheet of a workbook, or the key of a JSON file's table.")
    missing: Names | None = _flag("Further cell values that mean 'missing', as 'a,b'.")

    @property
    def time_pattern(self) -> str | None:
        """The `time_format`, if it is a pattern of strftime."""
        return self.time_format if "%" in (self.time_format or "") else None

    def given(self) -> dict[str, Any]:
        return self.model_dump(exclude_none=True)

    def only(self, keywords: Collection[str]) -> Self:
        """With all other options as if they were not given."""
        others = [name for name in type(self).model_fields if name not in keywords]
        return self.model_copy(update=dict.fromkeys(others))
