"""Which column is the time, the id and the type: by flag, then as a run had it, then by a guess."""

from typing import NamedTuple

import numpy as np

from python_models.data.options import ReadOptions
from python_models.data.tables import format_1, label_guess, time_guess
from python_models.data.tables.label_guess import ID_NAMES, TYPE_NAMES, Labels
from python_models.data.tables.names import key
from python_models.data.tables.table import Table
from python_models.errors import InputError


class Roles(NamedTuple):
    time: list[str]
    id: str | None
    type: str | None

    def columns(self) -> list[str]:
        return [column for column in (*self.time, self.id, self.type) if column is not None]


class Earlier(NamedTuple):
    """How a run read its own log."""

    columns: dict[str, str]  # by role
    is_untyped: bool
    is_format_1: bool  # and it read a table, of which it recorded no `Habits`


def _was_unused(table: Table, column: str, usual: list[str]) -> bool:
    """Whether the run's own table had this column too, but not in this role."""
    others = {key(name) for name in table.usual.columns} - {key(name) for name in usual}
    return key(column) in others


def _lacks(table: Table, role: str, column: str) -> InputError:
    return InputError(
        f"{table.name} has no column {column!r}, which was the run's {role} column. "
        f"It has {table.columns[:40]}. Pass `{role}_column`."
    )


def _given(table: Table, role: str) -> str | None:
    name = getattr(table.options, f"{role}_column")
    if name is None or (name.lower() == "none" and name not in table.columns):
        return None
    return table.find(name, f"`{role}_column`")


def _likely_id(table: Table) -> str | None:
    """Before the time is known, so that dates which never change within a sequence can be told."""
    if table.options.id_column is not None:
        return _given(table, "id")
    scores = label_guess.id_scores(table, table.columns)
    return max(scores, key=scores.__getitem__, default=None)


def _guess_time(table: Table, is_series: bool) -> list[str]:
    ids = None if is_series else _likely_id(table)
    taken = [ids, _given(table, "type")]
    return time_guess.guess(table, [c for c in table.columns if c not in taken], ids, is_series)


def time_columns(table: Table, is_series: bool = False, is_format_1: bool = False) -> list[str]:
    """One column, or the pieces of a time. A series may have none."""
    given = table.options.time_column
    if given is not None:
        if given.lower() == "none" and is_series:
            return []
        parts = [given] if given in table.columns else given.split(",")
        return [table.find(part.strip(), "`time_column`") for part in parts]
    usual = table.usual.time_columns
    if table.usual.columns and set(usual) <= set(table.columns):
        return usual
    found = format_1.time_columns(table) if is_format_1 else []
    if not found and not (is_format_1 and is_series):
        found = _guess_time(table, is_series)
    if usual and (not found or any(_was_unused(table, x, usual) for x in found)):
        raise _lacks(table, "time", " + ".join(usual))
    if not found and not is_series:
        raise InputError(
            f"{table.name}: cannot tell the time among {table.columns[:40]}. Pass `time_column`."
        )
    table.guesses.append(f"time column: {' + '.join(map(repr, found)) or 'none'} (`time_column`)")
    return found


def id_by_name(table: Table, taken: list[str]) -> str | None:
    return label_guess.id_by_name(table, [c for c in table.columns if c not in taken])


def _labels(table: Table, taken: list[str], earlier: Earlier | None) -> Labels:
    ids, types = _given(table, "id"), _given(table, "type")
    if ids is not None and ids == types:
        raise InputError(f"{table.name}: {ids!r} cannot be both `id_column` and `type_column`")
    needs_id = table.options.id_column is None
    needs_type = table.options.type_column is None and not (earlier and earlier.is_untyped)
    had_no_id = earlier is not None and earlier.is_format_1 and "id" not in earlier.columns

    def free() -> list[str]:
        return [column for column in table.columns if column not in (*taken, ids, types)]

    attributes = label_guess.attributes_named_as_types(table, free(), _likely_id(table))
    if needs_type:
        types = label_guess.type_by_name(table, [c for c in free() if c not in attributes])
    if needs_id:
        allowed = [c for c in free() if not had_no_id or format_1.could_be_id(c)]
        ids = label_guess.id_by_name(table, allowed)
    others = [c for c in free() if c not in attributes]
    found = label_guess.by_values(
        table, others, needs_id and not (ids or had_no_id), needs_type and not types
    )
    ids = ids or found.id
    types = types or found.type
    if needs_type and types is None and attributes:
        types = label_guess.type_by_name(table, attributes[:1])
    if needs_id:
        _note_guess(table, "id", ids, list(label_guess.id_scores(table, free())))
    if table.options.type_column is None:
        _note_guess(table, "type", types, [c for c in free() if label_guess.type_score(c)])
    return Labels(ids, types)


def _note_guess(table: Table, role: str, column: str | None, rivals: list[str]) -> None:
    shown = "none" if column is None else repr(column)
    if column is not None and rivals:
        shown += f", and not {' or '.join(map(repr, rivals[:4]))}"
    table.guesses.append(f"{role} column: {shown} (`{role}_column`)")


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


def of_events(table: Table, carried: list[str], earlier: Earlier | None) -> Roles:
    """A run's columns go before guesses, which a short history can mislead.

    They are added to `table.options`, where the table has them.
    """
    if earlier is None:
        when = time_columns(table)
        return Roles(when, *_labels(table, when + carried, None))
    usual = earlier.columns
    present = {
        f"{role}_column": usual[role]
        for role in ("time", "id", "type")
        if usual.get(role) in table.columns
    }
    table.options = ReadOptions(**present | table.options.given())
    when = time_columns(table, is_format_1=earlier.is_format_1 and "time" not in usual)
    unused = [name for name in table.columns if _was_unused(table, name, list(usual.values()))]
    found = _labels(table, when + carried + unused, earlier)
    return Roles(
        time=when,
        id=_as_the_run_had(table, "id", found.id, usual.get("id")),
        type=_as_the_run_had(table, "type", found.type, usual.get("type")),
    )


def drop_or_refuse_blanks(table: Table, found: Roles) -> None:
    """Refuses rows that lack their time, id or type. With `skip_blank`, it drops them."""
    blank = {x: table.is_empty(x) for x in found.columns()}
    if table.options.skip_blank:
        named = [marker.lower() for marker in table.options.missing or ()]
        for column in blank if named else ():
            blank[column] = blank[column] | table.frame[column].astype("str").str.lower().isin(
                named
            )
        blank |= {x: table.text(x).isna().to_numpy() for x in found.time}
    blank = {column: np.asarray(rows) for column, rows in blank.items() if rows.any()}
    if not blank:
        return
    rows = np.logical_or.reduce(list(blank.values()))
    first = int(rows.argmax())
    column = next(column for column, empty in blank.items() if empty[first])
    if blank[column].all() or rows.all():
        table.refuse(column, blank[column], "is empty, and no row is complete.")
    if not table.options.skip_blank:
        others = f", as in {rows.sum():,} rows" if rows.sum() > 1 else ""
        problem = f"is empty{others}. To leave such rows out, pass `skip_blank=True`."
        table.refuse(column, blank[column], problem)
    table.guesses.append(
        f"skipped: {rows.sum():,} of {len(table):,} rows, with an empty cell in "
        f"{' or '.join(map(repr, blank))}. The first is {table.where(first)}"
    )
    table.keep(np.flatnonzero(~rows))
