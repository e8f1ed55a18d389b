"""Events as one file gave them, and how a table with one row per event becomes that."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from python_models.data import limits
from python_models.data.clock import Clock
from python_models.data.events import checks, ties
from python_models.data.events.features import Column, read_amount, read_feature
from python_models.data.events.vocabulary import UNTYPED, Vocabulary
from python_models.data.originals import Originals, by_name
from python_models.data.reading import SHOWN_ROWS, Reading, Row
from python_models.data.sequences import Array
from python_models.data.tables import roles
from python_models.data.tables.habits import Habits
from python_models.data.tables.names import key
from python_models.data.tables.table import Table
from python_models.data.tables.times import read_times
from python_models.errors import InputError


@dataclass
class Log:
    """Sequence after sequence, each in order of time."""

    times: Array
    types: Array  # into type_names
    lengths: Array
    ids: list[str]
    type_names: list[str]
    clock: Clock = field(default_factory=Clock)
    ends: Array | None = None
    features: list[Column] = field(default_factory=list)
    amounts: Array | None = None
    columns: dict[str, str] = field(default_factory=dict)  # the user's names, by role
    habits: Habits = field(default_factory=Habits)
    originals: Originals | None = None
    is_table: bool = False  # with one row per event, and not one record per sequence
    reading: Reading = field(default_factory=Reading)

    def before(self, cuts: Array) -> "Log":
        """As it was when each sequence reached its cut. Those that had not begun are left out."""
        owners = np.repeat(np.arange(len(self.lengths)), self.lengths)
        kept = self.times < cuts[owners]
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
            features=[column.of(kept) for column in self.features],
            amounts=None if self.amounts is None else self.amounts[kept],
            originals=None,
        )


def _labels(
    table: Table, column: str | None, role: str, otherwise: str, known: list[str] | None = None
) -> tuple[Array, list[str]]:
    if column is None:
        return np.zeros(len(table), np.int32), [otherwise]
    codes, labels = table.labels(column, known)
    spelt: dict[str, str] = {}
    if twin := next((x for x in labels if spelt.setdefault(key(x), x) != x), None):
        table.guesses.append(
            f"{role}: {twin!r} and {spelt[key(twin)]!r} look alike, but are kept apart"
        )
    return codes, labels


def _carried(table: Table) -> tuple[list[str], str | None]:
    """The columns of the features, and of the amount."""
    options = table.options
    features = [table.find(name, "`features`") for name in options.features or ()]
    amount = None if options.amount is None else table.find(options.amount, "`amount`")
    if amount in features:
        raise InputError(f"{amount!r} is the `amount`, and so an input. Take it out of `features`.")
    return features, amount


def _first_rows(table: Table, found: roles.Roles, rows: ties.Rows, clock: Clock) -> list[Row]:
    return [
        {
            "row": int(number),
            "id": None if found.id is None else rows.ids[rows.owners[place]],
            "time": clock.show(rows.times[place]),
            "type": None if found.type is None else rows.type_names[rows.types[place]],
        }
        for place, number in enumerate(table.row_numbers()[:SHOWN_ROWS])
    ]


def from_table(table: Table, known: Vocabulary | None = None) -> Log:
    """With a run's vocabulary, the table is read as that run's was."""
    feature_names, amount = _carried(table)
    carried = feature_names if amount is None else [*feature_names, amount]
    found = roles.of_events(table, carried, None if known is None else known.run_roles())
    if amount is not None and amount in (*found.time, found.id, found.type):
        raise InputError(f"{table.name}: {amount!r} cannot be both the `amount` and another role")
    roles.note_taken(table, found, carried)
    roles.drop_or_refuse_blanks(table, found)
    times, clock = read_times(table, found.time)
    checks.check_files_follow(table, found, times)
    owners, ids = _labels(table, found.id, "ids", "0")
    types, names = _labels(
        table, found.type, "types", UNTYPED, None if known is None else known.types
    )
    limits.require(
        table.name, f"types in {found.type!r}", len(names), limits.MAX_TYPES, "See `type_column`."
    )
    features = [
        read_feature(table, name, None if known is None else known.feature(place, name))
        for place, name in enumerate(feature_names)
    ]
    amounts = None if amount is None else read_amount(table, amount)

    values = [column.values for column in features] + ([] if amounts is None else [amounts])
    rows = ties.Rows(owners, times, types, values, ids, names)
    order = ties.event_order(rows, table.options.ties or "auto", table.guesses)
    time = found.time[0] if len(found.time) == 1 else None
    columns = {"id": found.id, "time": time, "type": found.type, "amount": amount}
    originals = Originals(
        ids=by_name(ids, table.typed_labels(found.id, owners)),
        types=by_name(names, table.typed_labels(found.type, types)),
        rows=table.row_numbers()[order],
        times=table.typed_cells(time, order),
        type_names=pd.Categorical.from_codes(types[order], pd.Index(names)),
    )
    unused = [column for column in table.columns if column not in (*found.columns(), *carried)]
    reading = Reading(
        first_rows=_first_rows(table, found, rows, clock),
        unused_columns=unused,
        warnings=checks.Checks(table, found, rows, order, clock, unused, known is None).warnings(),
    )
    return Log(
        times[order],
        types[order],
        np.bincount(owners),
        ids,
        names,
        clock,
        features=[column.of(order) for column in features],
        amounts=None if amounts is None else amounts[order],
        columns={role: name for role, name in columns.items() if name},
        habits=table.habits(found.time, clock.is_dated),
        originals=originals,
        is_table=True,
        reading=reading,
    )
