"""Outside series on their own clock, shared by all sequences or one for each."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from python_models.data.clock import UNITS, Clock
from python_models.data.options import ReadOptions
from python_models.data.sequences import Array, Sequences
from python_models.data.tables import roles
from python_models.data.tables.habits import Habits
from python_models.data.tables.table import Table
from python_models.data.tables.times import read_times
from python_models.errors import InputError

MAX_CATEGORIES = 12
# How the files were saved carries over from the events; which columns they have does not.
_SHARED_OPTIONS = {"time_unit", "date_order", "encoding", "decimal", "missing"}


@dataclass(frozen=True)
class Covariates:
    names: list[str]
    times: list[Array]  # one sorted array per group
    values: list[Array]  # [rows, C]; a gap holds the value before it, or NaN at the start
    groups: Array  # of each sequence
    known_until: Array  # per group; later values are not known

    def at(self, owner: int, times: Array) -> Array:
        """[T, C]: the last values recorded at or before each time, and NaN before the first."""
        group = self.groups[owner]
        row = np.searchsorted(self.times[group], times, side="right") - 1
        return np.where(row[:, None] >= 0, self.values[group][row], np.nan)

    def digest(self) -> bytes:
        return b"".join(x.tobytes() for x in (*self.times, *self.values, self.groups))


def _columns(table: Table, free: list[str], wanted: list[str] | None) -> dict[str, Array]:
    """Numbers as they are, and a column of a few names as one 0-or-1 column per name."""
    columns = {}
    for name in free:
        if table.is_numeric(name):
            columns[name] = table.measurements(name)
            continue
        cells = table.text(name)
        known = [w.partition("=")[2] for w in wanted or () if w.startswith(f"{name}=")]
        if known or 1 < cells.nunique() <= min(MAX_CATEGORIES, len(cells) // 20):
            for label in known or sorted(cells.dropna().unique()):
                columns[f"{name}={label}"] = np.where(cells.isna(), np.nan, cells == label)
        else:
            table.guesses.append(f"column {name!r} is text, and is not used")
    return columns


def _calendar(days: Array, length: float) -> tuple[Array, Array]:
    """1 for a day from each date, and 0 otherwise."""
    days = np.unique(days)
    times = np.concatenate([[-np.inf], np.union1d(days, days + length)])
    last = np.searchsorted(days, times, side="right") - 1
    return times, ((last >= 0) & (times < days[last] + length))[:, None].astype(float)


def read_covariates(
    options: ReadOptions,
    events: Sequences,
    ids: list[str],
    clock: Clock,
    wanted: list[str] | None,
    guesses: list[str],
    is_format_1: bool = False,
) -> Covariates:
    own = ReadOptions(
        **options.model_dump(include=_SHARED_OPTIONS), time_column=options.covariate_time
    )
    table = Table.read(str(options.covariates), own, [], Habits(dated=clock.is_dated))
    when = roles.time_columns(table, is_format_1=is_format_1)
    times, own_clock = read_times(table, when)
    if own_clock.is_dated != clock.is_dated:
        raise InputError(
            f"{table.name}: events and covariates need both dates or both plain numbers"
        )
    if own_clock.format == "date" and own_clock.offset_minutes is None and clock.offset_minutes:
        times = times - clock.offset_minutes * 60 / UNITS[str(clock.unit)]
        table.guesses.append(
            f"dates are taken at the events' UTC offset, {clock.offset_minutes} min"
        )
    ident = roles.id_by_name(table, when)
    free = [c for c in table.columns if c not in (*when, ident) and not table.is_counter(c)]
    columns = _columns(table, free, wanted)
    codes, labels = table.labels(ident) if ident else (np.zeros(len(table), int), ["all"])
    groups = pd.Index(labels).get_indexer(pd.Index(ids)) if ident else np.zeros(len(ids), int)
    if (groups < 0).any():
        raise InputError(
            f"{table.name}, column {ident!r}: no rows for sequence {ids[groups.argmin()]!r}"
        )
    if not columns and not clock.is_dated:
        raise InputError(f"{table.name} has no numeric column beside the time")
    names = wanted or list(columns) or ["listed day"]
    if absent := set(names) - set(columns or ["listed day"]):
        raise InputError(f"{table.name} lacks {sorted(absent)}, which the run was trained with")

    order = np.lexsort([times, codes])
    parts = np.split(order, np.cumsum(np.bincount(codes))[:-1])
    if columns:
        repeated = order[1:][(np.diff(times[order]) == 0) & (np.diff(codes[order]) == 0)]
        if len(repeated):
            table.refuse(
                when[0], np.isin(np.arange(len(table)), repeated), "repeats an earlier time"
            )
        matrix = pd.DataFrame({name: columns[name] for name in names})
        series = [(times[rows], matrix.iloc[rows].ffill().to_numpy()) for rows in parts]
        first, last = (np.array([times[rows[end]] for rows in parts]) for end in (0, -1))
        _check_cover(table, events, first[groups], last[groups])
    else:
        table.guesses.append("with no numeric column, it is a calendar: 1 for a day from each date")
        series = [_calendar(times[rows], 86400 / UNITS[str(clock.unit)]) for rows in parts]
        last = np.full(len(parts), np.inf)
    guesses += [
        f"covariates: {guess.replace('`time_column`', '`covariate_time`')}"
        for guess in table.guesses
    ]
    return Covariates(names, [t for t, _ in series], [x for _, x in series], groups, last)


def _check_cover(table: Table, events: Sequences, first: Array, last: Array) -> None:
    first, last = np.repeat(first, events.lengths), np.repeat(last, events.lengths)
    outside = int(((events.times < first) | (events.times > last)).sum())
    if 2 * outside > len(events.times):
        raise InputError(
            f"{table.name} does not cover the events: {outside:,} of {len(events.times):,} lie "
            "outside its times. Are both on one clock?"
        )
    if outside:
        table.guesses.append(
            f"{outside:,} events lie outside their times, where they count as unknown"
        )
