"""Which column is the time, the id and the type: by flag, then as a run had it, then by a guess."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from python_models import notes
from python_models.data.sequences import Array
from python_models.data.tables import fixed_names, label_guess, time_guess
from python_models.data.tables.label_guess import ID_NAMES, TYPE_NAMES, Labels
from python_models.data.tables.names import key, mentions
from python_models.data.tables.table import Table
from python_models.errors import InputError


class Roles(NamedTuple):
    time: list[str]
    id: str | None
    type: str | None

    @property
    def single_time(self) -> str | None:
        """The time column, unless the time is in several."""
        return self.time[0] if len(self.time) == 1 else None

    def columns(self) -> list[str]:
        return [column for column in (*self.time, self.id, self.type) if column is not None]


class RunRoles(NamedTuple):
    """The roles that columns had in the log that a run was trained on."""

    columns: dict[str, str]  # by role
    is_untyped: bool


def _was_unused(table: Table, column: str, run_columns: list[str]) -> bool:
    """Whether the run's own table had this column too, but not in this role."""
    in_run_table = {key(name) for name in table.run_conventions.columns}
    used = {key(name) for name in run_columns}
    return key(column) in in_run_table - used


def _missing_column(table: Table, role: str, column: str) -> InputError:
    return InputError(
        f"{table.name} has no column {column!r}, which was the run's {role} column. "
        f"It has {table.columns[:40]}. Pass `{role}_column`."
    )


def _option(table: Table, role: str) -> str | None:
    """What the user passed as `id_column` or `type_column`."""
    return table.options.id_column if role == "id" else table.options.type_column


def _given(table: Table, role: str) -> str | None:
    name = _option(table, role)
    if name is None or (name.lower() == "none" and name not in table.columns):
        return None
    return table.find(name, f"`{role}_column`")


def likely_id(table: Table) -> str | None:
    """Before the time is known, so that dates which never change within a sequence can be told."""
    if table.options.id_column is not None:
        return _given(table, "id")
    scores = label_guess.id_scores(table, table.columns)
    return max(scores, key=scores.__getitem__, default=None)


def _guess_time(table: Table, is_series: bool, excluded: Collection[str]) -> list[str]:
    id_column = None if is_series else likely_id(table)
    taken = [id_column, _given(table, "type"), *excluded]
    free = [column for column in table.columns if column not in taken]
    return time_guess.guess(table, free, id_column, is_series)


def time_columns(
    table: Table, is_series: bool = False, excluded: Collection[str] = ()
) -> list[str]:
    """One column, or the pieces of a time. A series may have none. No guess is `excluded`."""
    given = table.options.time_column
    if given is not None:
        if given.lower() == "none" and is_series:
            return []
        parts = [given] if given in table.columns else given.split(",")
        return [table.find(part.strip(), "`time_column`") for part in parts]
    run_columns = table.run_conventions.time_columns
    if table.run_conventions.columns and set(run_columns) <= set(table.columns):
        return run_columns
    by_fixed_names = table.rules.time_by_fixed_names
    found = fixed_names.time_columns(table) if by_fixed_names else []
    if not found and not (by_fixed_names and is_series):
        found = _guess_time(table, is_series, excluded)
    if run_columns and (not found or any(_was_unused(table, x, run_columns) for x in found)):
        raise _missing_column(table, "time", " + ".join(run_columns))
    if not found and not is_series:
        raise InputError(
            f"{table.name}: cannot tell the time among {table.columns[:40]}. Pass `time_column`."
        )
    if run_columns:
        _warn_of_stand_in("time", " + ".join(found), " + ".join(run_columns))
    notes.guess(f"time column: {' + '.join(map(repr, found)) or 'none'} (`time_column`)")
    return found


def id_by_name(table: Table, taken: list[str]) -> str | None:
    return label_guess.id_by_name(table, [c for c in table.columns if c not in taken])


def _labels(table: Table, taken: list[str], run: RunRoles | None, is_study: bool) -> Labels:
    """The id and the type: as given, else by the columns' names, else by their values.

    In a study, whose columns tell when it was watched, few values are more often an arm than a type.
    """
    id_column = _given(table, "id")
    type_column = _given(table, "type")
    if id_column is not None and id_column == type_column:
        raise InputError(
            f"{table.name}: {id_column!r} cannot be both `id_column` and `type_column`"
        )
    needs_id = table.options.id_column is None
    needs_type = table.options.type_column is None and not (run and run.is_untyped)
    by_fixed_names = table.rules.id_by_fixed_names

    def free(but: Collection[str] = ()) -> list[str]:
        """The columns that have no role so far."""
        used = (*taken, id_column, type_column, *but)
        return [column for column in table.columns if column not in used]

    attributes = label_guess.attributes_named_as_types(table, free(), likely_id(table))
    if needs_type:
        type_column = label_guess.type_by_name(table, free(but=attributes))
    if needs_id:
        allowed = list(filter(fixed_names.could_be_id, free())) if by_fixed_names else free()
        id_column = label_guess.id_by_name(table, allowed)

    by_values = label_guess.by_values(
        table,
        free(but=attributes),
        needs_id=needs_id and not (id_column or by_fixed_names),
        needs_type=needs_type and not (type_column or is_study),
    )
    id_column = id_column or by_values.id
    type_column = type_column or by_values.type
    if needs_type and type_column is None and attributes:
        type_column = label_guess.type_by_name(table, attributes[:1])

    if needs_id:
        _note_guess("id", id_column, list(label_guess.id_scores(table, free())))
    if table.options.type_column is None:
        rivals = [column for column in free() if label_guess.type_score(column)]
        _note_guess("type", type_column, rivals)
    if by_values.id is not None:
        _warn_unless_named("id", by_values.id)
    if by_values.type is not None:
        _warn_unless_named("type", by_values.type)
    return Labels(id_column, type_column)


def _note_guess(role: str, column: str | None, rivals: list[str]) -> None:
    shown = "none" if column is None else repr(column)
    if column is not None and rivals:
        shown += f", and not {' or '.join(map(repr, rivals[:4]))}"
    notes.guess(f"{role} column: {shown} (`{role}_column`)")


def _warn_unless_named(role: str, column: str) -> None:
    """Of a column that its values chose. Neuron agrees with either role, and product with a type."""
    things = label_guess.THINGS if role == "type" else ()
    if not mentions(column, (*label_guess.UNIT_WORDS, *things)):
        notes.warn(
            f"{column!r} is taken for the {role} by its values alone. Pass `{role}_column` to "
            "confirm it, to name another, or to say 'none'"
        )


def _warn_of_stand_in(role: str, found: str, run_column: str) -> None:
    if key(found) != key(run_column):
        notes.warn(
            f"the column {found!r} is taken for the run's {role} column, {run_column!r}. Pass "
            f"`{role}_column` to confirm it, or to name another"
        )


def note_taken(table: Table, found: Roles, carried: list[str]) -> None:
    """Notes a feature or an amount whose name suggests a role that no other column has."""
    for role, names in (("id", ID_NAMES), ("type", TYPE_NAMES)):
        is_open = getattr(found, role) is None and _option(table, role) is None
        for column in carried:
            if is_open and key(column) in names:
                notes.warn(
                    f"{column!r} looks like the {role} column, but was named as a feature or the "
                    f"amount, so the log has no {role}s (`{role}_column`)"
                )


def _as_the_run_had(
    table: Table, role: str, found: str | None, run_column: str | None
) -> str | None:
    """A guess stands in for a run's column only if it is new, and its name tells its role."""
    if _option(table, role) is not None or run_column is None:
        return found
    role_names = ID_NAMES if role == "id" else TYPE_NAMES
    clear_names = (*role_names, key(run_column))
    if found is None or key(found) not in clear_names:
        raise _missing_column(table, role, run_column)
    _warn_of_stand_in(role, found, run_column)
    return found


def of_events(
    table: Table, carried: list[str], run: RunRoles | None, of_watching: list[str]
) -> Roles:
    """The roles in a log. `carried` are the columns of its features and its amount, and those
    `of_watching` tell when it was watched.

    A run's columns go before guesses, which a short history can mislead. They are added to
    `table.options`, where the table has them.
    """
    if run is None:
        time = time_columns(table, excluded=of_watching)
        labels = _labels(table, time + carried + of_watching, None, bool(of_watching))
        return Roles(time, labels.id, labels.type)
    present = {
        f"{role}_column": run.columns[role]
        for role in ("time", "id", "type")
        if run.columns.get(role) in table.columns
    }
    table.options = table.options.model_copy(update=present | table.options.given())
    time = time_columns(table, excluded=of_watching)
    run_columns = list(run.columns.values())
    unused = [column for column in table.columns if _was_unused(table, column, run_columns)]
    labels = _labels(table, time + carried + of_watching + unused, run, bool(of_watching))
    return Roles(
        time=time,
        id=_as_the_run_had(table, "id", labels.id, run.columns.get("id")),
        type=_as_the_run_had(table, "type", labels.type, run.columns.get("type")),
    )


def _blank_cells(table: Table, found: Roles) -> dict[str, Array]:
    """Which rows are blank, for each column with a role that has any.

    With `skip_blank`, so are the cells in `missing`, and in a time every spelling of 'missing'.
    """
    blank = {column: table.is_empty(column) for column in found.columns()}
    if table.options.skip_blank:
        if markers := [marker.lower() for marker in table.options.missing or ()]:
            for column in blank:
                is_marker = table.frame[column].astype("str").str.lower().isin(markers)
                blank[column] = blank[column] | is_marker.to_numpy()
        blank |= {column: table.text(column).isna().to_numpy() for column in found.time}
    return {column: rows for column, rows in blank.items() if rows.any()}


def drop_or_refuse_blanks(
    table: Table, found: Roles, allowed: dict[str, Array] | None = None
) -> None:
    """Refuses rows that lack their time, id or type. With `skip_blank`, it drops them.

    `allowed` has, for some columns, the rows in which they may be empty.
    """
    blank = _blank_cells(table, found)
    for column, rows in (allowed or {}).items():
        if column in blank:
            blank[column] = blank[column] & ~rows
    blank = {column: rows for column, rows in blank.items() if rows.any()}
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
    notes.warn(
        f"skipped: {rows.sum():,} of {len(table):,} rows, with an empty cell in "
        f"{' or '.join(map(repr, blank))}. The first is {table.where(first)}"
    )
    table.keep(np.flatnonzero(~rows))
