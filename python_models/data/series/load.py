"""Reads a table of measurements into a `SeriesData`."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from python_models.data import limits, splits
from python_models.data.clock import Clock
from python_models.data.formats.source import Source
from python_models.data.options import ReadOptions
from python_models.data.reading import SHOWN_ROWS, Reading, Row
from python_models.data.sequences import Array
from python_models.data.series.dataset import SeriesData, Windows
from python_models.data.tables import placeholders, roles
from python_models.data.tables.habits import Habits
from python_models.data.tables.table import Table
from python_models.data.tables.times import read_times
from python_models.errors import InputError
from python_models.settings import parse

DEFAULT_SPLIT = [0.7, 0.1, 0.2]
SHOWN_COLUMNS = 4
MOST_LEVELS = 32  # of a text column


def _classes(table: Table, column: str, known: list[str] | None) -> tuple[Array, list[str]]:
    cells = table.categories(column)
    names = known or sorted(cells.dropna().unique())
    limits.require(table.name, f"classes in {column!r}", len(names), limits.MAX_TYPES)
    codes = pd.Index(names).get_indexer(pd.Index(cells))
    if (unknown := (codes < 0) & cells.notna()).any():
        table.refuse(column, unknown, "is not a class that the run knows")
    if len(names) < 2:
        raise InputError(f"{table.name}, column {column!r}: a classification needs two classes")
    return codes, names


def _inputs(table: Table, taken: list[str], targets: list[str]) -> list[str]:
    if table.options.features is not None:
        return list(
            dict.fromkeys(
                targets + [table.find(name, "`features`") for name in table.options.features]
            )
        )
    free = [c for c in table.columns if c in targets or not (c in taken or table.is_counter(c))]
    columns = [c for c in free if c in targets or table.is_numeric(c)]
    if unused := [c for c in table.columns if c not in columns + taken]:
        table.guesses.append(f"not used, being text or row numbers: {unused[:20]} (`features`)")
    if not columns:
        raise InputError(f"{table.name} has no numeric column")
    return columns


class Input(NamedTuple):
    """A numeric column, or whether a text column has one `level`."""

    column: str
    level: str | None = None

    @property
    def name(self) -> str:
        return self.column if self.level is None else f"{self.column}={self.level}"

    def read(self, table: Table) -> Array:
        if self.level is None:
            return table.measurements(self.column)
        cells = table.categories(self.column)
        return np.where(cells.isna(), np.nan, cells == self.level)


def _parts(table: Table, column: str, is_target: bool) -> list[Input]:
    if is_target or table.is_numeric(column) or not table.is_text(column):
        return [Input(column)]
    levels = sorted(table.categories(column).dropna().unique())
    limits.require(table.name, f"values in {column!r}", len(levels), MOST_LEVELS, "See `features`.")
    return [Input(column, level) for level in levels]


def _as_trained(table: Table, name: str) -> Input:
    column = next((x for x in table.columns if name.startswith(f"{x}=")), None)
    if column is None or name in table.columns:
        return Input(table.find(name, "the run was trained with it"))
    return Input(column, name.removeprefix(f"{column}="))


def _time_order(table: Table, when: list[str], times: Array) -> Array:
    order = np.argsort(times, kind="stable")
    repeats = order[1:][np.diff(times[order]) == 0]
    if len(repeats) > 0.05 * (len(times) - 1):
        rows = np.isin(np.arange(len(times)), repeats)
        table.refuse(when[0], rows, "repeats a time, as many rows do. Is this one series?")
    if len(repeats):
        table.guesses.append(
            f"{len(repeats):,} rows repeat a time, and are kept in the file's order"
        )
    return order


def _first_rows(table: Table, times: list[str], columns: list[str], values: Array) -> list[Row]:
    rows: list[Row] = []
    for number, time, cells in zip(table.row_numbers(), times, values, strict=False):
        shown = {name: f"{x:g}" for name, x in zip(columns[:SHOWN_COLUMNS], cells, strict=False)}
        rows.append({"row": int(number), "time": time, **shown})
    return rows


def load_series(
    origin: Source, options: ReadOptions, vocabulary: dict[str, Any] | None = None
) -> SeriesData:
    for flag in ("id_column", "amount", "covariates", "split_by", "split_seed", "ties", "end_time"):
        if getattr(options, flag) is not None:
            raise InputError(f"`{flag}` is for events; a series is one table in time order")
    habits = parse(Habits, (vocabulary or {}).get("habits", {}), "key")
    if vocabulary:
        habits = habits.knowing(vocabulary.get("time_unit"))
    table = Table.read(origin, options, [], habits)
    is_format_1 = bool(vocabulary) and not habits.columns
    when = roles.time_columns(table, is_series=True, is_format_1=is_format_1)
    roles.drop_or_refuse_blanks(table, roles.Roles(when, None, None))
    times, clock = (
        read_times(table, when) if when else (np.arange(len(table), dtype=float), Clock())
    )
    order = _time_order(table, when, times)

    wanted = [table.find(name, "`target`") for name in options.target or ()]
    label = options.type_column and table.find(options.type_column, "`type_column`")
    if len(wanted) == 1 and not label and not table.is_numeric(wanted[0]):
        label = wanted.pop()
    if label and wanted:
        raise InputError("pass `target` to forecast numbers or `type_column` to classify, not both")
    if vocabulary:
        inputs = [_as_trained(table, name) for name in vocabulary["columns"]]
    else:
        names = _inputs(table, [*when, label or ""], wanted)
        inputs = [part for name in names for part in _parts(table, name, name in wanted)]
    columns = [part.name for part in inputs]
    values = np.stack([part.read(table) for part in inputs], 1)
    used = {*when, label, *(part.column for part in inputs)}
    reading = Reading(
        first_rows=_first_rows(table, list(map(clock.show, times[:SHOWN_ROWS])), columns, values),
        unused_columns=[column for column in table.columns if column not in used],
        warnings=list(placeholders.placeholder_dates(table, times, clock)),
    ).with_doubts(table.guesses)
    values = values[order]
    codes, classes = (
        _classes(table, label, (vocabulary and vocabulary["classes"]) or None)
        if label
        else (None, [])
    )
    labels = None if codes is None else codes[order]
    numeric = [part.name for part in inputs if part.level is None]
    targets = [] if label else [columns.index(name) for name in wanted or numeric]
    if not (label or targets):
        raise InputError(f"{table.name}: `features` names no numeric column to forecast")

    lookback, horizon = options.lookback or 96, options.horizon or (1 if label else 24)
    edges = splits.boundaries(options.split or DEFAULT_SPLIT, len(times), "rows").tolist()
    seen = np.concatenate([[0], np.isfinite(values[:, targets]).sum(1).cumsum()])
    parts, times = {}, times[order]
    for name, start, stop in zip(splits.SPLITS, [0, *edges], edges, strict=False):
        origins = np.arange(max(start, lookback), stop - horizon + 1)
        counts = (
            seen[origins + horizon] - seen[origins]
            if labels is None
            else labels[origins + horizon - 1] >= 0
        )
        parts[name] = Windows(
            times,
            values,
            labels,
            targets,
            lookback,
            horizon,
            origins[counts > 0],
            counts[counts > 0],
        )
    time_name = "time" if len(when) > 1 else next(iter(when), "row")
    return SeriesData(
        parts,
        edges,
        columns,
        classes,
        label or None,
        time_name,
        clock,
        list(dict.fromkeys(map(str, table.guesses + reading.warnings))),
        table.habits(when, clock.is_dated),
        table.typed_cells(time_name, order[-1:]),
        reading,
    )
