"""Flags that several commands share."""

import functools
import inspect
import json
from collections.abc import Callable
from typing import Annotated

from typer import Argument, Option

from python_models.data.options import ReadOptions
from python_models.errors import InputError
from python_models.registry import DEFAULT_MODEL, MODELS

OUT_HELP = "A .csv, .tsv, .xlsx, .parquet or .jsonl file to write."
DURATION_HELP = "Such as 30d, 12h or 6mo, or a number in the data's unit."

Data = Annotated[
    str, Argument(help="A file, a folder, a pattern in quotes, or hf://datasets/OWNER/NAME.")
]
OptionalData = Annotated[str | None, Argument(help="Default: the data that RUN was fitted on.")]
Out = Annotated[str, Option(help=OUT_HELP)]
Model = Annotated[str | None, Option(help=f"{', '.join(MODELS)}. Default: {DEFAULT_MODEL}.")]
Config = Annotated[str | None, Option(help="Settings in a TOML or JSON file.")]
Events = Annotated[int | None, Option(help="This many events of each sequence.")]
Window = Annotated[str | None, Option(help=f"All events within this time. {DURATION_HELP}")]
Protocol = Annotated[
    str | None, Option(help="hotpp: T-mAP and OTD of forecasts from many origins.")
]
Tolerance = Annotated[str | None, Option(help="Of T-mAP's matches. Default: a fifth of --window.")]
RunFolder = Annotated[str, Argument(help="A folder that fit wrote.")]
OtherData = Annotated[str | None, Option(help="Data to use in place of the run's own.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object.")]
Device = Annotated[str | None, Option(help="cpu, cuda or cuda:N. CUDA if there is one.")]
Seed = Annotated[int, Option(help="The seed of the draws.")]
Samples = Annotated[int | None, Option(help="Futures drawn for each history.")]
Decoder = Annotated[str | None, Option(help="From samples to a forecast: consensus, free or mean.")]
Set = Annotated[list[str] | None, Option("--set", help="KEY=VALUE; may be repeated.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace what is at --out.")]


def pairs(items: list[str] | None) -> dict[str, object]:
    """The settings from --set. A value is read as JSON, or else kept as text."""
    values = {}
    for item in items or ():
        key, equals, value = item.partition("=")
        if not equals:
            raise InputError(f"--set needs KEY=VALUE, got {item!r}")
        try:
            values[key.strip()] = json.loads(value)
        except RecursionError:
            raise InputError(f"--set {key}: the value is nested too deeply") from None
        except ValueError:
            values[key.strip()] = value
    return values


def _reading_flag(name: str) -> inspect.Parameter:
    field = ReadOptions.model_fields[name]
    is_switch = field.annotation == bool | None
    spelling = ["--" + name.replace("_", "-")] if is_switch else []
    option = Option(*spelling, help=field.description, rich_help_panel="Reading")
    annotation = Annotated[bool | None, option] if is_switch else Annotated[str | None, option]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )


def with_read_options(command: Callable[..., None]) -> Callable[..., None]:
    """Turns a command's **read into one flag for each field of ReadOptions."""
    declared = list(inspect.signature(command).parameters.values())[:-1]  # all but **read
    taken = {parameter.name for parameter in declared}
    reading = [_reading_flag(name) for name in ReadOptions.model_fields if name not in taken]
    parameters = declared + reading

    @functools.wraps(command)
    def wrapper(**arguments: object) -> None:
        command(**arguments)

    wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return wrapper
