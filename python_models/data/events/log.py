"""Events as one file gave them, and how a table with one row per event becomes that."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from python_models import notes
from python_models.clock.ticks import Tick, has_happened
from python_models.data import limits
from python_models.data.events import checks, ties
from python_models.data.events.features import Column, read_amount, read_feature
from python_models.data.events.vocabulary import UNTYPED, Vocabulary
from python_models.data.reading import SHOWN_ROWS, Reading, Row
from python_models.data.sequences import Array
from python_models.data.source_dtypes import SourceDtypes, by_name
from python_models.data.tables import roles
from python_models.data.tables.conventions import Conventions
from python_models.data.tables.names import key
from python_models.data.tables.table import Table
from python_models.data.tables.times import read_times
from python_models.data.time_style import TimeStyle
from python_models.errors import InputError


@dataclass
class Log:
    """Sequence after sequence, each in order of time."""

    times: Array
    types: Array  # into type_names
    lengths: Array
    ids: list[str]
    type_names: list[str]
    time_style: TimeStyle = field(default_factory=TimeStyle)
    ends: Array | None = None
    features: list[Column] = field(default_factory=list)
    amounts: Array | None = None
    columns: dict[str, str] = field(default_factory=dict)  # the user's names, by role
    conventions: Conventions = field(default_factory=Conventions)
    source_dtypes: SourceDtypes | None = None
    is_table: bool = False  # with one row per event, and not one record per sequence
    reading: Reading = field(default_factory=Reading)
    failed_checks: list[str] = field(default_factory=list)  # warnings, to be told after all guesses

    def before(self, cuts: Array, tick: Tick | None) -> "Log":
        """As it was when each sequence reached its cut. Those that had not begun are left out."""
        owners = np.repeat(np.arange(len(self.lengths)), self.lengths)
        kept = has_happened(self.times, cuts[owners], tick)
        begun, lengths = np.unique(owners[kept], return_counts=True)
        used, types = np.unique(self.types[kept], return_inverse=True)
        return replace(
            self,
            times=self.times[kept],
            types=types,
            lengths=lengths,
            ids=[self.ids[n] for n in begun],
            type_names=[self.type_names[n] for n in used],
            ends=cuts[begun],
            features=[column.take(kept) for column in self.features],
            amounts=None if self.amounts is None else self.amounts[kept],
            source_dtypes=None,
        )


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
            notes.guess(f"{role}: {label!r} and {first!r} look alike, but are kept apart")
            break
    return codes, labels


def _carried(table: Table) -> tuple[list[str], str | None]:
    """The columns of the features, and of the amount."""
    options = table.options
    features = [table.find(name, "`features`") for name in options.features or ()]
    amount = None if options.amount is None else table.find(options.amount, "`amount`")
    if amount in features:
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
    table: Table, carried: list[str], amount: str | None, known: Vocabulary | None
) -> roles.Roles:
    found = roles.of_events(table, carried, None if known is None else known.run_roles())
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


def from_table(table: Table, known: Vocabulary | None = None) -> Log:
    """With a run's vocabulary, the table is read as that run's was."""
    feature_names, amount = _carried(table)
    carried = feature_names if amount is None else [*feature_names, amount]
    found = _find_roles(table, carried, amount, known)
    roles.drop_or_refuse_blanks(table, found)

    times, time_style = read_times(table, found.time)
    checks.check_files_follow(table, found, times)
    owners, ids = _labels(table, found.id, "ids", default="0")
    types, type_names = _read_types(table, found.type, known)
    features = [
        read_feature(table, name, None if known is None else known.feature(place, name))
        for place, name in enumerate(feature_names)
    ]
    amounts = None if amount is None else read_amount(table, amount)

    values = [column.values for column in features]
    if amounts is not None:
        values.append(amounts)
    rows = ties.Rows(owners, times, types, values, ids, type_names)
    order = ties.event_order(rows, table.options.ties or "auto")

    unused = [column for column in table.columns if column not in (*found.columns(), *carried)]
    checked = checks.Checks(
        table, found, rows, order, time_style, unused, roles_are_new=known is None
    )
    columns = {"id": found.id, "time": found.single_time, "type": found.type, "amount": amount}
    return Log(
        times=times[order],
        types=types[order],
        lengths=np.bincount(owners),
        ids=ids,
        type_names=type_names,
        time_style=time_style,
        features=[column.take(order) for column in features],
        amounts=None if amounts is None else amounts[order],
        columns={role: name for role, name in columns.items() if name},
        conventions=table.conventions(found.time, time_style.is_dated),
        source_dtypes=_source_dtypes(table, found, rows, order),
        is_table=True,
        reading=Reading(_first_rows(table, found, rows, time_style), unused),
        failed_checks=checked.warnings(),
    )
