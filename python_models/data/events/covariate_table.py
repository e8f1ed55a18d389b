"""Reads a table of outside series into `Covariates`."""

from dataclasses import replace

import numpy as np
import pandas as pd

from python_models import notes
from python_models.data.covariates import Covariates
from python_models.data.options import ReadOptions
from python_models.data.rules import Rules
from python_models.data.sequences import Array, Sequences
from python_models.data.tables import roles
from python_models.data.tables.conventions import Conventions
from python_models.data.tables.table import Table
from python_models.data.tables.times import read_times
from python_models.data.time_style import UNITS, TimeStyle
from python_models.errors import InputError
from python_models.notes import Notes

MAX_CATEGORIES = 12
LISTED_DAY = "listed day"  # the one covariate of a table that only lists dates
# How the files were saved carries over from the events; which columns they have does not.
_SHARED_OPTIONS = {"time_unit", "date_order", "encoding", "decimal", "missing"}


def _columns(table: Table, free: list[str], wanted: list[str] | None) -> dict[str, Array]:
    """Numbers as they are, and a column of a few names as one 0-or-1 column per name."""
    columns = {}
    for name in free:
        if table.is_numeric(name):
            columns[name] = table.measurements(name)
            continue
        cells = table.text(name)
        known = [x.partition("=")[2] for x in wanted or () if x.startswith(f"{name}=")]
        if known or 1 < cells.nunique() <= min(MAX_CATEGORIES, len(cells) // 20):
            for label in known or sorted(cells.dropna().unique()):
                columns[f"{name}={label}"] = np.where(cells.isna(), np.nan, cells == label)
        else:
            notes.guess(f"column {name!r} is text, and is not used")
    return columns


def _listed_days(days: Array, length: float) -> tuple[Array, Array]:
    """1 for a day from each date, and 0 otherwise."""
    days = np.unique(days)
    times = np.concatenate([[-np.inf], np.union1d(days, days + length)])
    last = np.searchsorted(days, times, side="right") - 1
    is_listed = (last >= 0) & (times < days[last] + length)
    return times, is_listed[:, None].astype(float)


def _times_on(time_style: TimeStyle, table: Table, time_columns: list[str]) -> Array:
    """The table's times, as the events' times are measured."""
    times, table_style = read_times(table, time_columns)
    if table_style.is_dated != time_style.is_dated:
        raise InputError(
            f"{table.name}: events and covariates need both dates or both plain numbers"
        )
    lacks_offsets = table_style.format == "date" and table_style.offset_minutes is None
    if lacks_offsets and time_style.offset_minutes:
        times = times - time_style.offset_minutes * 60 / UNITS[str(time_style.unit)]
        notes.guess(f"dates are taken at the events' UTC offset, {time_style.offset_minutes} min")
    return times


def _groups(table: Table, id_column: str | None, ids: list[str]) -> tuple[Array, Array]:
    """The group of each row, and that of each sequence. Without an id column, there is one."""
    if id_column is None:
        return np.zeros(len(table), int), np.zeros(len(ids), int)
    codes, labels = table.labels(id_column)
    groups = pd.Index(labels).get_indexer(pd.Index(ids))
    if (groups < 0).any():
        raise InputError(
            f"{table.name}, column {id_column!r}: no rows for sequence {ids[groups.argmin()]!r}"
        )
    return codes, groups


def _names(
    table: Table, columns: list[str], wanted: list[str] | None, time_style: TimeStyle
) -> list[str]:
    """Of the covariates: those that a run wants, or else all."""
    if not columns and not time_style.is_dated:
        raise InputError(f"{table.name} has no numeric column beside the time")
    present = columns or [LISTED_DAY]
    names = wanted or present
    if absent := set(names) - set(present):
        raise InputError(f"{table.name} lacks {sorted(absent)}, which the run was trained with")
    return names


def _refuse_repeats(table: Table, column: str, times: Array, codes: Array, order: Array) -> None:
    repeated = order[1:][(np.diff(times[order]) == 0) & (np.diff(codes[order]) == 0)]
    if len(repeated):
        table.refuse(column, np.isin(np.arange(len(table)), repeated), "repeats an earlier time")


def read_covariates(
    options: ReadOptions,
    events: Sequences,
    ids: list[str],
    time_style: TimeStyle,
    wanted: list[str] | None,
    rules: Rules,
) -> Covariates:
    """The table `options.covariates`, for these events. `wanted` are the names that a run knows."""
    with Notes.collected() as found:
        covariates = _read(options, events, ids, time_style, wanted, rules)
    for note in found:
        tell = notes.warn if note.is_warning else notes.guess
        tell("covariates: " + note.text.replace("`time_column`", "`covariate_time`"))
    return covariates


def _read(
    options: ReadOptions,
    events: Sequences,
    ids: list[str],
    time_style: TimeStyle,
    wanted: list[str] | None,
    rules: Rules,
) -> Covariates:
    shared = options.model_dump(include=_SHARED_OPTIONS)
    table_options = ReadOptions(**shared, time_column=options.covariate_time)
    conventions = Conventions(dated=time_style.is_dated)
    table_rules = replace(
        rules,
        time_by_fixed_names=rules.covariate_time_by_fixed_names,
        time_origin=time_style.origin,
    )
    table = Table.read(str(options.covariates), table_options, conventions, table_rules)
    time_columns = roles.time_columns(table)
    times = _times_on(time_style, table, time_columns)
    id_column = roles.id_by_name(table, time_columns)
    free = [c for c in table.columns if c not in (*time_columns, id_column)]
    columns = _columns(table, [c for c in free if not table.is_counter(c)], wanted)
    codes, groups = _groups(table, id_column, ids)
    names = _names(table, list(columns), wanted, time_style)

    order = np.lexsort([times, codes])
    rows_by_group = np.split(order, np.cumsum(np.bincount(codes))[:-1])
    if columns:
        _refuse_repeats(table, time_columns[0], times, codes, order)
        matrix = pd.DataFrame({name: columns[name] for name in names})
        series = [(times[rows], matrix.iloc[rows].ffill().to_numpy()) for rows in rows_by_group]
        first = np.array([times[rows[0]] for rows in rows_by_group])
        last = np.array([times[rows[-1]] for rows in rows_by_group])
        _check_cover(table, events, first[groups], last[groups])
    else:
        notes.guess("with no numeric column, it is a calendar: 1 for a day from each date")
        day = 86400 / UNITS[str(time_style.unit)]
        series = [_listed_days(times[rows], day) for rows in rows_by_group]
        last = np.full(len(rows_by_group), np.inf)
    return Covariates(
        names=names,
        times=[group_times for group_times, _ in series],
        values=[group_values for _, group_values in series],
        groups=groups,
        known_until=last,
    )


def _check_cover(table: Table, events: Sequences, first: Array, last: Array) -> None:
    """`first` and `last` are the times between which each sequence has covariates."""
    too_early = events.times < np.repeat(first, events.lengths)
    too_late = events.times > np.repeat(last, events.lengths)
    outside = int((too_early | too_late).sum())
    if 2 * outside > len(events.times):
        raise InputError(
            f"{table.name} does not cover the events: {outside:,} of {len(events.times):,} lie "
            "outside its times. Are both on one clock?"
        )
    if outside:
        notes.warn(
            f"{outside:,} events lie outside their times, where they count as unknown. Extend "
            "the table to cover the log"
        )
