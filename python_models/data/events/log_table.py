"""How a table becomes a `Log`. A row is one event, unless a column says otherwise."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from python_models import notes
from python_models.data import limits
from python_models.data.events import checks, ties, watch_columns, watch_rows
from python_models.data.events.features import Column, read_amount, read_feature
from python_models.data.events.log import Log
from python_models.data.events.unstated import Unstated
from python_models.data.events.vocabulary import UNTYPED, Vocabulary, known_feature
from python_models.data.events.watch_columns import WatchColumns
from python_models.data.reading import SHOWN_ROWS, Reading, Row
from python_models.data.sequences import Array
from python_models.data.source_dtypes import SourceDtypes, by_name
from python_models.data.tables import roles
from python_models.data.tables.citations import Citations
from python_models.data.tables.names import key
from python_models.data.tables.table import Table
from python_models.data.tables.times import read_times
from python_models.data.time_style import TimeStyle
from python_models.errors import InputError


def _labels(
    table: Table, column: str | None, role: str, default: str, known: list[str] | None = None
) -> tuple[Array, list[str]]:
    if column is None:
        return np.zeros(len(table), np.int32), [default]
    codes, labels = table.labels(column, known)
    first_with_key: dict[str, str] = {}
    for label in labels:
        first = first_with_key.setdefault(key(label), label)
        if first != label:
            notes.warn(f"{role}: {label!r} and {first!r} look alike, but are kept apart")
            break
    return codes, labels


def _is_absent(table: Table, feature: str) -> bool:
    """Whether it is left to the table `observed`."""
    names = {key(column) for column in table.columns}
    return table.options.observed is not None and key(feature) not in names


def _carried(table: Table) -> tuple[dict[int, str], str | None]:
    """The columns of the features that the table has, by their places; and that of the amount."""
    options = table.options
    features = {
        place: table.find(name, "`features`")
        for place, name in enumerate(options.features or ())
        if not _is_absent(table, name)
    }
    amount = None if options.amount is None else table.find(options.amount, "`amount`")
    if amount in features.values():
        raise InputError(f"{amount!r} is the `amount`, and so an input. Take it out of `features`.")
    return features, amount


def _first_rows(
    table: Table, found: roles.Roles, rows: ties.Rows, time_style: TimeStyle
) -> list[Row]:
    return [
        {
            "row": int(number),
            "id": None if found.id is None else rows.ids[rows.owners[place]],
            "time": time_style.show(rows.times[place]),
            "type": None if found.type is None else rows.type_names[rows.types[place]],
        }
        for place, number in enumerate(table.row_numbers()[:SHOWN_ROWS])
    ]


def _find_roles(
    table: Table,
    carried: list[str],
    watch: WatchColumns,
    amount: str | None,
    known: Vocabulary | None,
) -> roles.Roles:
    run_roles = None if known is None else known.run_roles()
    try:
        found = roles.of_events(table, carried, run_roles, list(watch.by_role().values()))
    except InputError as error:
        if watch.by_role() or not (advice := watch_columns.advice_on_intervals(table)):
            raise
        raise InputError(f"{error} {advice}") from None
    if amount is not None and amount in found.columns():
        raise InputError(f"{table.name}: {amount!r} cannot be both the `amount` and another role")
    roles.note_taken(table, found, carried)
    return found


def _read_types(
    table: Table, column: str | None, known: Vocabulary | None
) -> tuple[Array, list[str]]:
    types, names = _labels(table, column, "types", UNTYPED, None if known is None else known.types)
    what = f"types in {column!r}"
    limits.require(table.name, what, len(names), limits.MAX_TYPES, "See `type_column`.")
    return types, names


def _source_dtypes(table: Table, found: roles.Roles, rows: ties.Rows, order: Array) -> SourceDtypes:
    return SourceDtypes(
        ids=by_name(rows.ids, table.typed_labels(found.id, rows.owners)),
        types=by_name(rows.type_names, table.typed_labels(found.type, rows.types)),
        rows=table.row_numbers()[order],
        times=table.typed_cells(found.single_time, order),
        type_names=pd.Categorical.from_codes(rows.types[order], pd.Index(rows.type_names)),
    )


def _settle_blanks(table: Table, found: roles.Roles, watch: WatchColumns) -> None:
    """A row that is no event needs no type, and one that only lists its sequence needs no time."""
    allowed = {}
    if watch.by_role():
        allowed[found.time[0]] = watch_rows.only_lists(table, found, watch)
        if found.type is not None:
            allowed[found.type] = watch_rows.events_per_row(table, found, watch) == 0
    roles.drop_or_refuse_blanks(table, found, allowed)


def _times_of_rows(
    table: Table, found: roles.Roles, watch: WatchColumns
) -> tuple[Array, TimeStyle]:
    """NaN where a row only lists its sequence."""
    is_timeless = watch_rows.only_lists(table, found, watch)
    if not is_timeless.any():
        return read_times(table, found.time)
    notes.guess(f"{is_timeless.sum():,} rows have no time, and stand for sequences without events")
    times = np.full(len(table), np.nan)
    times[~is_timeless], time_style = read_times(
        table.trial(np.flatnonzero(~is_timeless)), found.time
    )
    return times, time_style


class _Cells(NamedTuple):
    """What has been read of each of a table's rows."""

    times: Array
    owners: Array
    ids: list[str]
    features: dict[int, Column]

    def take(self, rows: Array) -> "_Cells":
        """With only the ids that these rows have."""
        used, owners = np.unique(self.owners[rows], return_inverse=True)
        features = {place: column.take(rows) for place, column in self.features.items()}
        return _Cells(self.times[rows], owners, [self.ids[n] for n in used], features)


def _all_features(table: Table, present: dict[int, Column]) -> list[Column]:
    names = table.options.features or ()
    return [
        present.get(n, Column(name, np.full(len(table), np.nan))) for n, name in enumerate(names)
    ]


def from_table(table: Table, known: Vocabulary | None = None) -> Log:
    """With a run's vocabulary, the table is read as that run's was."""
    feature_names, amount = _carried(table)
    watch = watch_columns.find(table, known)
    carried = [*feature_names.values(), *([] if amount is None else [amount])]
    with_role = [*carried, *watch.by_role().values()]
    found = _find_roles(table, carried, watch, amount, known)
    _settle_blanks(table, found, watch)

    times, time_style = _times_of_rows(table, found, watch)
    checks.check_files_follow(table, found, times)
    owners, ids = _labels(table, found.id, "ids", default="0")
    present = {
        place: read_feature(table, name, known_feature(known, place, name))
        for place, name in feature_names.items()
    }
    cells = _Cells(times, owners, ids, present)
    counts = stated = None
    if watch.by_role():
        counts = watch_rows.events_per_row(table, found, watch)
        stated = watch_rows.WatchRows(
            table,
            found,
            watch,
            counts,
            ids,
            owners,
            times,
            time_style,
            present,
            is_new=known is None,
        ).stated()
        event_rows = np.flatnonzero(counts)
        table.keep(event_rows)
        cells = cells.take(event_rows)
        counts = counts[event_rows]

    types, type_names = _read_types(table, found.type, known)
    amounts = None if amount is None else read_amount(table, amount)
    values = [column.values for column in cells.features.values()]
    if amounts is not None:
        values.append(amounts)
    rows = ties.Rows(cells.owners, cells.times, types, values, cells.ids, type_names)
    order = ties.event_order(rows, table.options.ties or "auto")

    unused = [column for column in table.columns if column not in (*found.columns(), *with_role)]
    is_new = known is None
    doubts = Unstated(table, found, watch, rows, order, time_style, unused)
    unstated = doubts.warnings() if is_new and len(table) else []
    checked = checks.Checks(
        table, found, rows, order, time_style, unused, is_new, watch, lacks_keyword=bool(unstated)
    )
    if counts is not None:
        order = np.repeat(order, counts[order])
        amounts = None if amounts is None else amounts / counts
    columns = {"id": found.id, "time": found.single_time, "type": found.type, "amount": amount}
    features = _all_features(table, cells.features)
    return Log(
        name=table.name,
        times=cells.times[order],
        types=types[order],
        lengths=np.bincount(cells.owners[order], minlength=len(cells.ids)),
        ids=cells.ids,
        type_names=type_names,
        time_style=time_style,
        features=[column.take(order) for column in features],
        amounts=None if amounts is None else amounts[order],
        columns={role: name for role, name in columns.items() if name} | watch.by_role(),
        conventions=table.conventions(found.time, time_style.is_dated),
        source_dtypes=_source_dtypes(table, found, rows, order),
        is_table=True,
        reading=Reading(_first_rows(table, found, rows, time_style), unused),
        failed_checks=checked.warnings() if len(table) else [],
        keyword_warnings=unstated,
        cited=Citations.of(table, found.time[0]).take(order),
        absent_features=[place for place in range(len(features)) if place not in present],
        stated=stated,
    )
