"""The further columns that events carry: numbers, text, and the amount."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from python_models import notes
from python_models.data.sequences import Array
from python_models.data.tables.table import Table
from python_models.errors import InputError
from python_models.settings import Record

MOST_LEVELS = 100  # of a text column
FEWEST_EVENTS = 5  # of a level


class Feature(Record):
    """How a run reads a column."""

    name: str
    levels: list[str] | None = None  # the values of a text column; an event holds their number
    constant: bool = False  # within each sequence, and so known of future events too


class Column(NamedTuple):
    """A feature as one file has it."""

    name: str
    values: Array  # NaN where missing; of a text column, places in `labels`
    labels: list[str] | None = None

    def take(self, events: Array) -> "Column":
        return self._replace(values=self.values[events])

    def counts(self) -> pd.Series:
        """How many events have each label."""
        labels = self.labels or []
        codes = self.values[np.isfinite(self.values)].astype(np.int64)
        return pd.Series(np.bincount(codes, minlength=len(labels)), labels)

    def numbered(self, levels: list[str] | None) -> Array:
        """With labels as places in `levels`. Any other counts as missing."""
        if levels is None:
            return self.values
        places = pd.Index(levels, dtype="str").get_indexer(pd.Index(self.labels or [], dtype="str"))
        numbers = np.append(np.where(places < 0, np.nan, places), np.nan)
        return numbers[np.nan_to_num(self.values, nan=-1).astype(np.int64)]


def _holds_names(table: Table, name: str) -> bool:
    return table.is_text(name) and not table.is_money(name)


def read_feature(table: Table, name: str, known: Feature | None) -> Column:
    is_text = _holds_names(table, name) if known is None else known.levels is not None
    if not is_text:
        return Column(name, table.measurements(name))
    codes, labels = pd.factorize(table.categories(name), sort=True)
    return Column(name, np.where(codes < 0, np.nan, codes), labels.tolist())


def read_amount(table: Table, name: str) -> Array:
    """An event without an amount is worth nothing, as in a spreadsheet's sum."""
    amounts = table.numbers(name)
    table.warn_of_missing_code(name, amounts, "count as amounts")
    if len(empty := np.flatnonzero(np.isnan(amounts))):
        notes.warn(
            f"amount: {len(empty):,} empty cells of {name!r} count as 0. The first is "
            f"{table.where(empty[0])}. If they are unknown, fill them in"
        )
    return np.nan_to_num(amounts)


def _levels(parts: list[Column]) -> list[str] | None:
    name = parts[0].name
    if all(part.labels is None for part in parts):
        return None
    if any(part.labels is None and np.isfinite(part.values).any() for part in parts):
        raise InputError(f"column {name!r} holds text in some files and numbers in others")
    counts = pd.concat([part.counts() for part in parts]).groupby(level=0).sum()
    common = counts[counts >= FEWEST_EVENTS].nlargest(MOST_LEVELS)
    if common.empty:
        raise InputError(
            f"no value of column {name!r} occurs {FEWEST_EVENTS} times, so nothing can be learned "
            "from it (`features`)"
        )
    return sorted(common.index)


def _is_constant(values: Array, owners: Array) -> bool:
    known = np.isfinite(values)
    changes = np.diff(values[known]) != 0
    same_sequence = np.diff(owners[known]) == 0
    return not (changes & same_sequence).any()


def _note_other_labels(parts: list[Column], levels: list[str]) -> None:
    counts = pd.concat([part.counts() for part in parts])
    others = counts[(counts > 0) & ~counts.index.isin(levels)]
    if len(others):
        notes.guess(
            f"features: {others.sum():,} cells of {parts[0].name!r} have a rare or new value, such "
            f"as {others.index[0]!r}, and count as missing"
        )


def join(parts: list[Column], owners: Array, known: Feature | None) -> tuple[Feature, Array]:
    """One feature from the files' parts of it. `known` is how a run read it.

    A constant holds from the row that first gives it. It is never copied to earlier rows, where
    it might tell of an outcome.
    """
    name = parts[0].name
    levels = _levels(parts) if known is None else known.levels
    values = np.concatenate([part.numbered(levels) for part in parts])
    if levels is not None:
        _note_other_labels(parts, levels)
    feature = known or Feature(name=name, levels=levels, constant=_is_constant(values, owners))
    if known is not None and known.constant and not _is_constant(values, owners):
        notes.warn(
            f"features: {name!r} was constant in each of the run's sequences, and changes here. "
            "Forecasts take its last value"
        )
    if feature.constant:
        values = pd.Series(values).groupby(owners).ffill().to_numpy()
    if known is None and feature.constant:
        notes.guess(f"features: {name!r} is constant in each sequence, so forecasts know it too")
    return feature, values
