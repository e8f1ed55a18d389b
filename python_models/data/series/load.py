"""Reads a table of measurements into a `SeriesData`."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from python_models import notes
from python_models.data import limits, splits
from python_models.data.formats.source import Source
from python_models.data.options import EVENT_OPTIONS, ReadOptions
from python_models.data.reading import SHOWN_ROWS, Reading, Row
from python_models.data.rules import USUAL_RULES, Rules
from python_models.data.sequences import Array
from python_models.data.series.dataset import SeriesData, Windows
from python_models.data.series.vocabulary import SeriesVocabulary
from python_models.data.tables import placeholders, roles
from python_models.data.tables.table import Table
from python_models.data.tables.times import read_times
from python_models.data.time_style import TimeStyle
from python_models.errors import InputError
from python_models.notes import Notes

DEFAULT_SPLIT = [0.7, 0.1, 0.2]
DEFAULT_LOOKBACK = 96
DEFAULT_HORIZON = 24  # of a forecast. A classification's is 1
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


def _input_columns(table: Table, taken: list[str], targets: list[str]) -> list[str]:
    if table.options.features is not None:
        features = [table.find(name, "`features`") for name in table.options.features]
        return list(dict.fromkeys(targets + features))
    free = [c for c in table.columns if c in targets or not (c in taken or table.is_counter(c))]
    columns = [c for c in free if c in targets or table.is_numeric(c)]
    if unused := [c for c in table.columns if c not in columns + taken]:
        notes.guess(f"not used, being text or row numbers: {unused[:20]} (`features`)")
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


def _inputs_of(table: Table, column: str, is_target: bool) -> list[Input]:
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


def _time_order(table: Table, time_columns: list[str], times: Array) -> Array:
    order = np.argsort(times, kind="stable")
    repeats = order[1:][np.diff(times[order]) == 0]
    if len(repeats) > 0.05 * (len(times) - 1):
        rows = np.isin(np.arange(len(times)), repeats)
        table.refuse(time_columns[0], rows, "repeats a time, as many rows do. Is this one series?")
    if len(repeats):
        notes.warn(
            f"{len(repeats):,} rows repeat a time, and are kept in the file's order. The first is "
            f"{table.where(repeats.min())}. Each counts as a step: if they are copies, remove them"
        )
    return order


def _first_rows(
    table: Table, times: Array, time_style: TimeStyle, columns: list[str], values: Array
) -> list[Row]:
    rows: list[Row] = []
    for number, time, cells in zip(table.row_numbers(), times[:SHOWN_ROWS], values, strict=False):
        shown = {name: f"{x:g}" for name, x in zip(columns[:SHOWN_COLUMNS], cells, strict=False)}
        rows.append({"row": int(number), "time": time_style.show(time), **shown})
    return rows


def _read_times(table: Table, time_columns: list[str]) -> tuple[Array, TimeStyle]:
    """Without a time column, the rows are counted."""
    roles.drop_or_refuse_blanks(table, roles.Roles(time_columns, id=None, type=None))
    if not time_columns:
        return np.arange(len(table), dtype=float), TimeStyle()
    return read_times(table, time_columns)


def _time_name(time_columns: list[str]) -> str:
    """Of the time column in forecasts."""
    if len(time_columns) > 1:
        return "time"
    return time_columns[0] if time_columns else "row"


class _Task(NamedTuple):
    """What the user asked for. With neither, all numeric inputs are forecast."""

    targets: list[str]  # the columns to forecast
    label: str | None  # the column of classes


def _task(table: Table) -> _Task:
    options = table.options
    targets = [table.find(name, "`target`") for name in options.target or ()]
    if options.type_column:
        label = table.find(options.type_column, "`type_column`")
        if targets:
            raise InputError(
                "pass `target` to forecast numbers or `type_column` to classify, not both"
            )
        return _Task([], label)
    if len(targets) == 1 and not table.is_numeric(targets[0]):
        return _Task([], label=targets[0])
    return _Task(targets, label=None)


def _choose_inputs(
    table: Table, time_columns: list[str], task: _Task, run_inputs: list[str] | None
) -> list[Input]:
    if run_inputs is not None:
        return [_as_trained(table, name) for name in run_inputs]
    taken = time_columns if task.label is None else [*time_columns, task.label]
    columns = _input_columns(table, taken, task.targets)
    return [x for column in columns for x in _inputs_of(table, column, column in task.targets)]


def _target_places(table: Table, inputs: list[Input], task: _Task) -> list[int]:
    """Where the columns to forecast are among the inputs."""
    if task.label is not None:
        return []
    targets = task.targets or [x.name for x in inputs if x.level is None]
    if not targets:
        raise InputError(f"{table.name}: `features` names no numeric column to forecast")
    names = [x.name for x in inputs]
    return [names.index(target) for target in targets]


def _split_windows(whole: Windows, edges: list[int]) -> dict[str, Windows]:
    """For each split, the windows that forecast its rows and have something to score."""
    known_in_row = np.isfinite(whole.values[:, whole.targets]).sum(1)
    known_before = np.append(0, known_in_row.cumsum())
    parts = {}
    for name, start, stop in zip(splits.SPLITS, [0, *edges], edges, strict=False):
        origins = np.arange(max(start, whole.lookback), stop - whole.horizon + 1)
        if whole.labels is None:
            counts = known_before[origins + whole.horizon] - known_before[origins]
        else:
            counts = whole.labels[origins + whole.horizon - 1] >= 0
        parts[name] = replace(whole, origins=origins[counts > 0], counts=counts[counts > 0])
    return parts


def _refuse_event_options(options: ReadOptions) -> None:
    for flag in ("calendar", "timezone"):
        if getattr(options, flag):
            raise InputError(f"`{flag}` is for event models, and not for series")
    for flag in EVENT_OPTIONS:
        if getattr(options, flag) is not None:
            raise InputError(f"`{flag}` is for events; a series is one table in time order")


def load_series(
    origin: Source,
    options: ReadOptions,
    known: SeriesVocabulary | None = None,
    rules: Rules = USUAL_RULES,
) -> SeriesData:
    """Reads a table; with a run's vocabulary, as that run read its own."""
    _refuse_event_options(options)
    conventions = None if known is None else known.conventions
    with Notes.collected() as found:
        data = _from_table(Table.read(origin, options, conventions, rules), known)
    return replace(data, notes=found)


def _from_table(table: Table, known: SeriesVocabulary | None) -> SeriesData:
    options = table.options
    time_columns = roles.time_columns(table, is_series=True)
    times, time_style = _read_times(table, time_columns)
    order = _time_order(table, time_columns, times)

    task = _task(table)
    run_inputs = None if known is None else known.columns
    inputs = _choose_inputs(table, time_columns, task, run_inputs)
    columns = [x.name for x in inputs]
    values = np.stack([x.read(table) for x in inputs], 1)
    used = {*time_columns, task.label, *(x.column for x in inputs)}
    reading = Reading(
        first_rows=_first_rows(table, times, time_style, columns, values),
        unused_columns=[column for column in table.columns if column not in used],
    )
    for warning in placeholders.placeholder_dates(table, times, time_style):
        notes.warn(warning)

    labels = None
    classes: list[str] = []
    if task.label is not None:
        labels, classes = _classes(table, task.label, None if known is None else known.classes)
    whole = Windows(
        times=times[order],
        values=values[order],
        labels=None if labels is None else labels[order],
        targets=_target_places(table, inputs, task),
        lookback=options.lookback or DEFAULT_LOOKBACK,
        horizon=options.horizon or (1 if task.label else DEFAULT_HORIZON),
        origins=np.zeros(0, int),
        counts=np.zeros(0, int),
    )
    edges = splits.boundaries(options.split or DEFAULT_SPLIT, len(times), "rows").tolist()
    time_name = _time_name(time_columns)
    return SeriesData(
        splits=_split_windows(whole, edges),
        edges=edges,
        columns=columns,
        classes=classes,
        label_column=task.label,
        time_column=time_name,
        time_style=time_style,
        conventions=table.conventions(time_columns, time_style.is_dated),
        last_time=table.typed_cells(time_name, order[-1:]),
        reading=reading,
    )
