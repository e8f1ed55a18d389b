"""Events as one file gave them, and how a table with one row per event becomes that."""

from dataclasses import dataclass, field

import numpy as np

from python_models.data import limits, roles
from python_models.data.clock import Clock, read_times
from python_models.data.events import ties
from python_models.data.options import ReadOptions
from python_models.data.sequences import Array
from python_models.data.table import Table, key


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
    features: Array | None = None
    columns: dict[str, str] = field(default_factory=dict)  # the user's names of id, time and type
    is_table: bool = False  # with one row per event, and not one record per sequence


UNTYPED = "event"


def from_table(table: Table, usual: dict[str, str] | None = None) -> Log:
    """`usual` has a run's columns by role. They go before guesses, which a short history can mislead."""
    found = {
        f"{role}_column": name for role, name in (usual or {}).items() if name in table.columns
    }
    options = table.options = ReadOptions(**found | table.options.given())
    when = roles.time_columns(table)
    extra = [table.find(name, "--features") for name in options.features or ()]
    ident, kind = roles.id_and_type(table, when + extra)
    times, clock = read_times(table, when)
    zeros = np.zeros(len(table), np.int32)
    owners, ids = table.labels(ident) if ident else (zeros, ["0"])
    types, names = table.labels(kind) if kind else (zeros, [UNTYPED])
    limits.require(
        table.name, f"types in {kind!r}", len(names), limits.MAX_TYPES, "See --type-column."
    )
    for role, labels in (("ids", ids), ("types", names)):
        spelt: dict[str, str] = {}
        if twin := next((x for x in labels if spelt.setdefault(key(x), x) != x), None):
            table.guesses.append(
                f"{role}: {twin!r} and {spelt[key(twin)]!r} look alike, but are kept apart"
            )
    features = np.stack([table.measurements(name) for name in extra], 1) if extra else None

    rows = ties.Rows(owners, times, types, features, ids, names)
    order = ties.event_order(rows, options.ties or "auto", table.guesses)
    columns = {"id": ident, "time": when[0] if len(when) == 1 else None, "type": kind}
    return Log(
        times[order],
        types[order],
        np.bincount(owners),
        ids,
        names,
        clock,
        features=None if features is None else features[order],
        columns={role: name for role, name in columns.items() if name},
        is_table=True,
    )
