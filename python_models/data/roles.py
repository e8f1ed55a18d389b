"""Which column is the time, the id and the type: by flag, then by name, then by its values."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from python_models.data.clock import PARTS, looks_like_dates
from python_models.data.options import ReadOptions
from python_models.data.table import Table, key
from python_models.errors import InputError

# Best first.
TIME_NAMES = [
    "timetimestamp",
    "timestamp",
    "datetime",
    "eventtime",
    "time",
    "timesincestart",
    "date",
    "ds",
    "t",
    "ts",
    "when",
]
ID_NAMES = [
    "caseconceptname",
    "caseid",
    "case",
    "sequenceid",
    "seqid",
    "seqidx",
    "sequence",
    "seq",
    "seriesid",
    "uniqueid",
    "traceid",
    "sessionid",
    "session",
    "userid",
    "user",
    "customerid",
    "customer",
    "patientid",
    "patient",
    "subject",
    "entity",
    "id",
]
TYPE_NAMES = [
    "conceptname",
    "eventtype",
    "typeevent",
    "activity",
    "activityname",
    "type",
    "eventname",
    "event",
    "mark",
    "action",
    "category",
    "label",
    "class",
    "kind",
]
COUNTERS = ("index", "no", "row", "rownumber", "unnamed0", "indexlevel0")


def _named(table: Table, names: list[str], taken: list[str], ending: str = "") -> list[str]:
    free = [column for column in table.columns if column not in taken]
    exact = [column for name in names for column in free if key(column) == name]
    return exact + [c for c in free if ending and key(c).endswith(ending) and c not in exact]


def is_counter(table: Table, column: str) -> bool:
    """Whether a column only numbers the rows."""
    unnamed = column == "column 1" and not table.columns[-1].startswith("column ")
    return (unnamed or key(column) in COUNTERS) and table.frame[column].is_unique


def _guess_time(table: Table, by_numbers: bool) -> list[str]:
    keys = {key(column): column for column in table.columns}
    if all(part in keys for part in PARTS[:3]) and not any(
        looks_like_dates(table, c) for c in table.columns
    ):
        count = next((n for n, part in enumerate(PARTS) if part not in keys), len(PARTS))
        return [keys[part] for part in PARTS[:count]]
    dated = [column for column in table.columns if looks_like_dates(table, column)]
    named = _named(table, TIME_NAMES, [])
    for column in table.columns:
        cells = table.frame[column].iloc[:50].astype("str")
        if dated and cells.str.fullmatch(r"(?i)\d\d?:\d\d[\d:.]* ?([ap]m|z|[+-][\d:]+)?").all():
            day = dated[0] if dated[0] not in named else next(c for c in named if c in dated)
            timed = (
                table.frame[day]
                .iloc[:50]
                .astype("str")
                .str.contains(r"[ T](?:[1-9]|0[1-9]|00:[^0])")
            )
            if not timed.any():
                return [day, column]
    if named or len(dated) == 1:
        return (named or dated)[:1]
    if dated:
        raise InputError(f"{table.name}: any of {dated} could be the time. Pass `time_column`.")
    if not by_numbers:
        return []
    numeric = [c for c in table.columns if table.is_numeric(c) and not is_counter(table, c)]
    hinted = [c for c in numeric if any(word in key(c) for word in ("time", "date", "epoch"))]
    fine = [c for c in numeric if table.frame[c].nunique() > 0.5 * len(table)]
    for found in (hinted, numeric, fine):
        if len(found) == 1:
            return found
    raise InputError(
        f"{table.name}: cannot tell the time among {table.columns[:40]}. Pass `time_column`."
    )


def _was_unused(table: Table, column: str, usual: list[str]) -> bool:
    """Whether the run's own table had this column too, but not in this role."""
    others = {key(name) for name in table.usual.columns} - {key(name) for name in usual}
    return key(column) in others


def _lacks(table: Table, role: str, column: str) -> InputError:
    return InputError(
        f"{table.name} has no column {column!r}, which was the run's {role} column. "
        f"It has {table.columns[:40]}. Pass `{role}_column`."
    )


def time_columns(table: Table, required: bool = True) -> list[str]:
    """One column, or the parts of a date. Empty if there is none and none is required."""
    given = table.options.time_column
    if given is not None:
        if given.lower() == "none" and not required:
            return []
        parts = [given] if given in table.columns else given.split(",")
        return [table.find(part.strip(), "`time_column`") for part in parts]
    usual = table.usual.time_columns
    if usual and set(usual) <= set(table.columns):
        return usual
    found = _guess_time(table, required)
    if usual and (not found or any(_was_unused(table, x, usual) for x in found)):
        raise _lacks(table, "time", " + ".join(usual))
    table.guesses.append(f"time column: {' + '.join(map(repr, found)) or 'none'} (`time_column`)")
    return found


def _given(table: Table, name: str | None, flag: str) -> str | None:
    if name is None or (name.lower() == "none" and name not in table.columns):
        return None
    return table.find(name, flag)


def _repeats(table: Table, column: str) -> bool:
    return len(table) < 3 or not table.frame[column].is_unique


def id_column(table: Table, taken: list[str]) -> str | None:
    """By flag or name alone. A column without repeats names events, not sequences."""
    if table.options.id_column is not None:
        return _given(table, table.options.id_column, "`id_column`")
    named = _named(table, ID_NAMES, taken)
    named += [
        c for c in table.columns if c.lower().endswith(("_id", " id")) or c.endswith(("Id", "ID"))
    ]
    found = (c for c in named if c not in taken and (_repeats(table, c) or key(c) in ID_NAMES[:7]))
    return next(found, None)


def _could_be_labels(table: Table, column: str) -> bool:
    cells = table.frame[column]
    if not _repeats(table, column) or looks_like_dates(table, column) or (cells == "").any():
        return False
    whole = cells.iloc[:1000].astype("str").str.fullmatch(r"\d+(\.0)?").all()
    return bool(whole or not table.is_numeric(column))


def _is_grouped(cells: pd.Series) -> bool:
    codes, names = pd.factorize(cells)
    return int(np.count_nonzero(np.diff(codes))) < len(names)


def _is_type_like(table: Table, column: str) -> bool:
    """Few values; and if they are numbers, small ones, unlike a price."""
    count = table.frame[column].nunique()
    if table.is_numeric(column):
        return bool(np.nanmax(table.numbers(column)) <= 2 * count + 1) and count <= 100
    return count <= 100


def id_and_type(table: Table, taken: list[str]) -> tuple[str | None, str | None]:
    options = table.options
    kind = _given(table, options.type_column, "`type_column`")
    ident = _given(table, options.id_column, "`id_column`")
    if options.type_column is None:
        kind = next(iter(_named(table, TYPE_NAMES, [*taken, ident or ""], "type")), None)
    ident = id_column(table, [*taken, kind or ""])
    if ident is not None and ident == kind:
        raise InputError(f"{table.name}: {kind!r} cannot be both `id_column` and `type_column`")
    # Values settle what names did not, but only in a table with little else in it.
    rest = [c for c in table.columns if c not in (*taken, ident, kind) and not is_counter(table, c)]
    rest = [c for c in rest if _could_be_labels(table, c)] if len(rest) <= 3 else []
    need_id = ident is None and options.id_column is None
    need_type = kind is None and options.type_column is None
    rest.sort(key=lambda c: (not _is_grouped(table.frame[c]), -table.frame[c].nunique()))
    if need_id and rest:
        many_names = not table.is_numeric(rest[0]) and not _is_type_like(table, rest[0])
        if (need_type and len(rest) == 2) or many_names or _is_grouped(table.frame[rest[0]]):
            ident = rest.pop(0)
    if need_type and len(rest) == 1 and _is_type_like(table, rest[0]):
        kind = rest[0]
    for role, column, flag in (
        ("id", ident, options.id_column),
        ("type", kind, options.type_column),
    ):
        if flag is None:
            table.guesses.append(
                f"{role} column: {repr(column) if column else 'none'} (`{role}_column`)"
            )
    return ident, kind


class Roles(NamedTuple):
    time: list[str]
    id: str | None
    type: str | None


def note_taken(table: Table, found: Roles, carried: list[str]) -> None:
    """Of a feature or an amount whose name suggests a role that no other column has."""
    for role, names in (("id", ID_NAMES), ("type", TYPE_NAMES)):
        is_open = getattr(found, role) is None and getattr(table.options, f"{role}_column") is None
        table.guesses.extend(
            f"{column!r} looks like the {role} column, but was named as a feature or the amount, "
            f"so the log has no {role}s (`{role}_column`)"
            for column in carried
            if is_open and key(column) in names
        )


def _as_the_run_had(table: Table, role: str, found: str | None, usual: str | None) -> str | None:
    """A guess stands in for a run's column only if it is new, and its name tells its role."""
    if getattr(table.options, f"{role}_column") is not None or usual is None:
        return found
    telling = (*(ID_NAMES if role == "id" else TYPE_NAMES), key(usual))
    if found is None or key(found) not in telling:
        raise _lacks(table, role, usual)
    return found


def of_events(table: Table, carried: list[str], usual: dict[str, str] | None) -> Roles:
    """`usual` has a run's columns by role. They go before guesses, which a short history can mislead.

    Those that the table has become its options.
    """
    if usual is None:
        when = time_columns(table)
        return Roles(when, *id_and_type(table, when + carried))
    present = {
        f"{role}_column": usual[role]
        for role in ("time", "id", "type")
        if usual.get(role) in table.columns
    }
    table.options = ReadOptions(**present | table.options.given())
    when = time_columns(table)
    unused = [name for name in table.columns if _was_unused(table, name, list(usual.values()))]
    ident, kind = id_and_type(table, when + carried + unused)
    return Roles(
        time=when,
        id=_as_the_run_had(table, "id", ident, usual.get("id")),
        type=_as_the_run_had(table, "type", kind, usual.get("type")),
    )
