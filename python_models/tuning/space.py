"""The settings that a search varies, and the values that each may take."""

import math
import re
import reprlib
from collections.abc import Mapping, Sequence
from typing import TypeAlias

from pydantic import JsonValue, create_model

from python_models.errors import InputError
from python_models.settings import Record, TrainingSettings, check_known, parse

Values: TypeAlias = dict[str, JsonValue]  # of settings, by name
MOST_LISTED = 1_000
_WIDTH = re.compile(r"d_\w+|(\w+_)?(width|hidden|dim)|hidden_size")
_DEPTH = re.compile(r"(\w+_)?layers")


class Span(Record):
    """From `low` to `high`, both included. Between whole numbers, it holds whole numbers."""

    low: int | float
    high: int | float
    log: bool = False  # every factor of ten is as likely as any other


Range: TypeAlias = Span | list[JsonValue]
Space: TypeAlias = dict[str, Range]


def holds(allowed: Range, value: JsonValue) -> bool:
    if isinstance(allowed, list):
        return value in allowed
    return isinstance(value, int | float) and allowed.low <= value <= allowed.high


def points(allowed: Range) -> Sequence[JsonValue] | None:
    """Every value, or None if there are infinitely many."""
    if isinstance(allowed, list):
        return allowed
    if isinstance(allowed.low, int) and isinstance(allowed.high, int):
        return range(allowed.low, allowed.high + 1)
    return None


def size(space: Space) -> float:
    """How many combinations it holds."""
    choices = [points(allowed) for allowed in space.values()]
    return math.prod(math.inf if values is None else len(values) for values in choices)


def _as_setting(kind: type[TrainingSettings], name: str, value: object) -> JsonValue:
    """The value as the setting would store it. It is checked alone, as the others will vary."""
    field = kind.model_fields[name]
    definition = {name: (field.annotation, field)}
    one_setting: type[Record] = create_model("Setting", __base__=Record, **definition)  # type: ignore[call-overload]
    return parse(one_setting, {name: value}).model_dump(mode="json")[name]


def _span(kind: type[TrainingSettings], name: str, given: Mapping[str, object]) -> Span:
    check_known(given, Span.model_fields, f"key of {name}")
    if not {"low", "high"} <= set(given):
        raise InputError(f"{name} needs both low and high")
    ends = {end: _as_setting(kind, name, given[end]) for end in ("low", "high")}
    if any(type(end) not in (int, float) for end in ends.values()):
        raise InputError(f"{name} is not a number. List its values.")
    span = parse(Span, {**given, **ends}, f"{name}'s")
    if span.low >= span.high:
        raise InputError(f"{name} needs a low under its high, got {span.low} and {span.high}")
    if span.log and span.low <= 0:
        raise InputError(f"{name} needs a low above 0 for its log scale")
    if span.high - span.low > 2**53:
        raise InputError(f"{name} spans too much, from {span.low} to {span.high}")
    return span


def _range(kind: type[TrainingSettings], name: str, given: object) -> Range:
    if isinstance(given, Mapping):
        return _span(kind, name, given)
    if not isinstance(given, list | tuple | range) or not given:
        raise InputError(
            f"{name} needs a list of values, or a low and a high; got {reprlib.repr(given)}"
        )
    if isinstance(given, tuple) and len(given) == 2 and any(type(x) is float for x in given):
        raise InputError(
            f"{name}={given} could be a range or two values. Give a dict of low and high, or a list."
        )
    if len(given) > MOST_LISTED:
        raise InputError(f"{name} lists over {MOST_LISTED:,} values. Give a low and a high.")
    values = [_as_setting(kind, name, value) for value in given]
    return [value for place, value in enumerate(values) if value not in values[:place]]


def read_space(kind: type[TrainingSettings], given: Mapping[str, object]) -> Space:
    """A user's space, with every listed value and every end checked against its setting."""
    try:
        if not given:
            raise InputError("it names no setting")
        check_known(given, kind.model_fields, "setting")
        return {name: _range(kind, name, given[name]) for name in sorted(given)}
    except InputError as error:
        raise InputError(f"`space`: {error}") from None


def _is_valid(kind: type[TrainingSettings], name: str, value: float) -> bool:
    try:
        _as_setting(kind, name, value)
    except InputError:
        return False
    return True


def _around(settings: TrainingSettings, name: str) -> Range | None:
    """What is worth trying around a setting's value, as far as its name tells what it is."""
    kind = type(settings)
    value = getattr(settings, name)
    if type(value) not in (int, float):
        return None

    def span(low: float, high: float, log: bool = False) -> Span | None:
        low = low if _is_valid(kind, name, low) else value
        high = high if _is_valid(kind, name, high) else value
        if low >= high or (log and low <= 0):
            return None
        return Span(low=low, high=high, log=log)

    if name == "learning_rate":
        tripled = float(f"{value * 3:.6g}")  # without the product's rounding error
        return span(value / 10, tripled, log=True)
    if name == "weight_decay":
        return span(1e-4, max(value, 0.5), log=True)
    if name == "dropout":
        return span(0.0, max(value, 0.4))
    if isinstance(value, int) and _DEPTH.fullmatch(name):
        return span(1, value + 1)
    if isinstance(value, int) and (name == "batch_size" or _WIDTH.fullmatch(name)):
        heads = getattr(settings, "heads", 1) if name == "d_model" else 1
        others = [x for x in (value // 2, 2 * value) if x and x % heads == 0]
        sizes = sorted({value, *(x for x in others if _is_valid(kind, name, x))})
        return list(sizes) if len(sizes) > 1 else None
    return None


def default_space(settings: TrainingSettings, fixed: Mapping[str, object]) -> Space:
    """The optimiser's settings, dropout, depth and widths, less those that are `fixed`."""
    free = sorted(name for name in type(settings).model_fields if name not in fixed)
    return {name: found for name in free if (found := _around(settings, name)) is not None}
