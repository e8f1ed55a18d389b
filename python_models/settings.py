"""Settings: typed, bounded, and never silently ignored."""

import difflib
import json
import reprlib
import tomllib
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Annotated, Self, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from python_models import files
from python_models.errors import InputError

Fraction = Annotated[float, Field(ge=0, lt=1)]
LearningRate = Annotated[float, Field(gt=0, le=10)]
Width = Annotated[int, Field(ge=1, le=4096)]
Depth = Annotated[int, Field(ge=1, le=64)]
Pieces = Annotated[int, Field(ge=1, le=256)]
Count = Annotated[int, Field(ge=1, le=1_000_000)]
MAX_SEED = 2**63 - 1


class Record(BaseModel):
    """The base of everything that is stored as JSON."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class TrainingSettings(Record):
    """What every model has. A model's `Settings` adds its own and may change these defaults."""

    epochs: Count = 30
    batch_size: Count = 32
    least_steps: Count = 16  # per epoch: a small training set gets smaller batches
    learning_rate: LearningRate = 1e-2  # the peak of a warm-up and cosine schedule
    weight_decay: float = Field(0.05, ge=0)
    patience: Count = 10  # epochs without a better validation loss before stopping
    max_grad_norm: float = Field(1.0, gt=0)
    averaging: Fraction = 0.1  # weights are averaged over about this share of the steps so far


class AttentionSizes(Record):
    """A transformer's sizes. `heads` must divide `d_model`, unless a subclass sets a `head_dim`."""

    d_model: Width = 32
    d_hidden: Width = 64
    layers: Depth = 2
    heads: Depth = 2

    @model_validator(mode="after")
    def _check_heads(self) -> Self:
        if getattr(self, "head_dim", None) is None and self.d_model % self.heads:
            raise ValueError(
                f"setting d_model={self.d_model} must be a multiple of heads={self.heads}"
            )
        return self


R = TypeVar("R", bound=Record)


def check_known(keys: Iterable[str], known: Collection[str], what: str) -> None:
    """Refuses the first unknown key, and suggests a known one. `what` is the word for a key."""
    for key in keys:
        if key not in known:
            close = difflib.get_close_matches(str(key), known, 1)
            hint = f"Did you mean {close[0]!r}?" if close else f"Known: {', '.join(known)}."
            raise InputError(f"unknown {what} {key!r}. {hint}")


def _first_problem(error: ValidationError, what: str) -> str:
    problem = error.errors()[0]
    message = problem["msg"].removeprefix("Value error, ")
    location = problem["loc"]
    if not location:  # it is about several keys, and names them itself
        return message
    value = reprlib.repr(problem["input"])
    given = f"{location[0]}={value}"
    if what == "option":  # in backticks, so that the command line shows it as a flag
        return f"`{given}`: {message}"
    return f"{what} {given}: {message}"


def parse(kind: type[R], values: Mapping[str, object], what: str = "setting") -> R:
    """Builds the record `kind`, with an error that names the key at fault."""
    keys = [field.serialization_alias or name for name, field in kind.model_fields.items()]
    check_known(values, keys, what)
    try:
        return kind.model_validate(values)
    except ValidationError as error:
        raise InputError(_first_problem(error, what)) from None


def check_count(name: str, value: object, low: int, high: int) -> None:
    if isinstance(value, bool) or not isinstance(value, int) or not low <= value <= high:
        raise InputError(f"`{name}` must be a whole number from {low} to {high:,}, got {value!r}")


def check_seed(seed: object) -> None:
    check_count("seed", seed, 0, MAX_SEED)


def read_config(path: str | Path) -> dict[str, object]:
    """Settings from a TOML or JSON file of keys and values."""
    try:
        content = files.path_of(path).read_bytes()
        if str(path).endswith(".json"):
            values = json.loads(content)
        else:
            values = tomllib.loads(content.decode("utf-8-sig"))
    except RecursionError:
        raise InputError(f"{path}: the settings are nested too deeply") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot read settings as TOML or JSON: {error}") from None
    if not isinstance(values, dict):
        raise InputError(f"{path}: expected keys and values, got a {type(values).__name__}")
    return values
