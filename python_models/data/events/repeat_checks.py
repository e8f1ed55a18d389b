"""Warnings about rows that count one happening several times: copies, and the lines of a receipt."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from python_models.data.events.ties import Rows
from python_models.data.sequences import Array
from python_models.data.tables.label_guess import id_score
from python_models.data.tables.names import listed, mentions
from python_models.data.tables.roles import Roles
from python_models.data.tables.table import FILE, SAMPLE_ROWS, Table
from python_models.data.tables.time_names import hints_at_time
from python_models.data.time_style import UNITS, TimeStyle

FEWEST_NAMED_ROWS = 20  # that a column must tell apart, to be taken for the events' own id
MANY_REPEATS = 0.01  # of all rows
FEW_TRIPLES = 3  # that may be lacking by chance
BASKET_WORDS = listed("order invoice receipt basket cart transaction ticket bill purchase sale")
MANY_LINES = 0.05  # of all rows, that go on with a basket which a column names
MANY_UNNAMED_LINES = 0.2  # the same, where only their time tells it
HOUR_SECONDS = 3600


def _equal_rows(table: Table, places: Array, moments: Array, columns: Iterable[str]) -> pd.Series:
    """Of the rows that equal another in their moment and these columns: a number for each group.

    The index holds their places in the table. Each column is compared only in the rows still left.
    """
    groups = pd.Series(moments, index=places).sort_index()
    for column in columns:
        codes, found = pd.factorize(table.frame[column].iloc[groups.index], use_na_sentinel=False)
        groups = pd.Series(pd.factorize(groups.to_numpy() * len(found) + codes)[0], groups.index)
        groups = groups[np.bincount(groups)[groups] > 1]
    return groups


def _later_rows(groups: pd.Series) -> Array:
    """The places of all rows but each group's first."""
    return groups.index[groups.duplicated()].to_numpy()


def _is_named_as_basket(column: str) -> bool:
    return mentions(column, BASKET_WORDS) and not hints_at_time(column)


def _has_too_many_pairs(copies: pd.Series, rows: int) -> bool:
    """Where rows are equal by chance, their counts are Poisson, so many pairs bring some triples."""
    sizes = np.bincount(copies)
    singles = rows - len(copies)
    pairs = int((sizes == 2).sum())
    triples = int((sizes > 2).sum())
    expected_triples = pairs**2 / (1.5 * (singles + 1))
    return min(expected_triples, pairs) > 4 * (triples + FEW_TRIPLES)


@dataclass(frozen=True)
class RepeatChecks:
    table: Table
    roles: Roles
    rows: Rows
    order: Array  # of the rows, by sequence and time
    tied: Array  # of each event but the first, in order: whether it has the id and time of the last
    time_style: TimeStyle

    def _equal_in(self, columns: Iterable[str]) -> pd.Series:
        is_in_tie = np.append(self.tied, False) | np.append(False, self.tied)
        moments = np.append(0, np.cumsum(~self.tied))
        return _equal_rows(self.table, self.order[is_in_tie], moments[is_in_tie], columns)

    def _compared_columns(self) -> list[str]:
        """Without the id and the time, which ties share, and what an export adds even to a copy."""
        table = self.table
        skipped = (self.roles.id, *self.roles.time, FILE)
        return [c for c in table.columns if c not in skipped and not table.is_counter(c)]

    def copies(self) -> pd.Series:
        """The rows that equal another in every cell, as `_equal_rows` gives them."""
        return self._equal_in(self._compared_columns() if self.tied.any() else [])

    def _event_id(self, repeats: Array) -> str | None:
        """A column that is named as an id, and tells all rows apart but for the repeats."""
        originals = np.delete(np.arange(len(self.table)), repeats)
        if len(originals) < FEWEST_NAMED_ROWS:
            return None
        for column in self._compared_columns():
            if not (id_score(column) or _is_named_as_basket(column)):
                continue
            cells = self.table.frame[column]
            if cells.iloc[originals[:SAMPLE_ROWS]].is_unique and cells.iloc[originals].is_unique:
                return column
        return None

    def _in_other_files(self, copies: pd.Series) -> Array:
        """The places of the rows that an earlier file has too."""
        if (files := self.table.files) is None:
            return np.zeros(0, int)
        own_file = pd.Series(files.codes[copies.index], copies.index)
        return copies.index[own_file != own_file.groupby(copies).transform("min")].to_numpy()

    def repeated_rows(self, copies: pd.Series) -> Iterator[str]:
        """Two purchases on one day may well look alike, so equal rows alone are no cause."""
        table = self.table
        if copies.empty:
            return
        if len(overlap := self._in_other_files(copies)):
            yield (
                f"{len(overlap):,} rows are in several files and count twice, such as "
                f"{table.where(overlap[0])}. If the exports overlap, remove those rows"
            )
            return
        repeats = _later_rows(copies)
        event_id = self._event_id(repeats)
        are_many = len(repeats) >= MANY_REPEATS * len(table)
        are_no_accident = are_many and self._ties_are_no_accident()
        if not (event_id or are_no_accident or _has_too_many_pairs(copies, len(table))):
            return
        original = (copies == copies[repeats[0]]).idxmax()
        how_many = "1 row repeats" if len(repeats) == 1 else f"{len(repeats):,} rows repeat"
        evidence = "" if event_id is None else f", {event_id!r} included"
        yield (
            f"{how_many} an earlier one in every cell{evidence}. The first is "
            f"{table.where(repeats[0])}, a copy of row {table.rows[original]}. Each counts as an "
            "event: if they were exported twice, remove them"
        )

    def _names_baskets(self, column: str) -> bool:
        """Whether it is named so, and changes from one moment of a sequence to its next."""
        if not _is_named_as_basket(column):
            return False
        in_one_sequence = np.diff(self.rows.owners[self.order]) == 0
        steps = np.flatnonzero(in_one_sequence & ~self.tied)[:SAMPLE_ROWS]
        cells = self.table.frame[column].astype("str")
        before = cells.iloc[self.order[steps]].to_numpy()
        after = cells.iloc[self.order[steps + 1]].to_numpy()
        return bool(len(steps) and (before != after).mean() > 0.9)

    def _ties_are_no_accident(self) -> bool:
        """Whether there are several sequences, timed by the clock, whose gaps are mostly hours."""
        if (wall := self.time_style.wall()) is None or len(self.rows.ids) < 2:
            return False
        if not (wall.shown(self.rows.times[:SAMPLE_ROWS]) % wall.day).any():
            return False
        in_one_sequence = np.diff(self.rows.owners[self.order]) == 0
        gaps = np.diff(self.rows.times[self.order])[in_one_sequence & ~self.tied]
        unit_seconds = UNITS[str(self.time_style.unit)]
        return bool(len(gaps) and np.median(gaps) * unit_seconds > HOUR_SECONDS)

    def _of_lines(self, lines: Array, shared: str) -> str:
        return (
            f"{len(lines):,} of {len(self.table):,} rows share their {shared} with an earlier row, "
            f"such as {self.table.where(lines[0])}. Each counts as an event: if they are the lines "
            "of one receipt, sum them to one row for each basket"
        )

    def basket_lines(self, copies: pd.Series, unused: list[str]) -> Iterator[str]:
        """Rows that are mere `copies` do not make a basket."""
        repeats = len(copies) - copies.nunique()
        if self.tied.sum() - repeats < MANY_LINES * len(self.table):
            return
        for column in filter(self._names_baskets, unused):
            lines = _later_rows(self._equal_in([column]))
            if len(lines) - repeats >= MANY_LINES * len(self.table):
                yield self._of_lines(lines, f"id, time and {column!r}")
                return
        same_type = np.diff(self.rows.types[self.order]) == 0
        lines = np.sort(self.order[1:][self.tied & same_type])
        are_many = len(lines) - repeats >= MANY_UNNAMED_LINES * len(self.table)
        if are_many and self._ties_are_no_accident():
            yield self._of_lines(lines, "id and time")
