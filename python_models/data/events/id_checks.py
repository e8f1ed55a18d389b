"""Warnings about ids that merge or split the people behind them."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from python_models.data.events.ties import Rows
from python_models.data.sequences import Array
from python_models.data.tables import label_guess
from python_models.data.tables.label_guess import NameScore
from python_models.data.tables.names import key
from python_models.data.tables.table import Table

_NO_NAME = r"(?i)#n/a|#ref!|#value!|n/a|null|none|nan|<na>|\\n|undefined|unknown|guest|anonymous|-1"
_ROUNDED = r"\d([.,]\d+)?[eE]\+\d+"
_ZERO_PADDED = r"0\d+"


def _rows_with(rows: Rows, is_chosen: pd.Series) -> Array:
    """The places of the rows whose id is chosen."""
    return np.flatnonzero(is_chosen.to_numpy()[rows.owners])


def _placeholder(table: Table, rows: Rows, names: pd.Series) -> Iterator[str]:
    if len(names) == 1:  # then nobody is mixed up with anybody
        return
    for name in names[names.str.fullmatch(_NO_NAME)][:1]:
        places = _rows_with(rows, names == name)
        yield (
            f"the id {name!r} may mean 'unknown', but its {len(places):,} rows are read as "
            f"one sequence. The first is {table.where(places[0])}. To leave them out, pass "
            f"`skip_blank=True` and `missing={name!r}`"
        )


def _lost_digits(table: Table, rows: Rows, names: pd.Series) -> Iterator[str]:
    is_rounded = names.str.fullmatch(_ROUNDED)
    if is_rounded.any():
        places = _rows_with(rows, is_rounded)
        yield (
            f"{table.where(places[0])}: ids such as {names[rows.owners[places[0]]]!r} have lost "
            f"digits, so different ones are read as one sequence. {len(places):,} rows have such an "
            "id. Export the column again as text, and keep it from spreadsheets and floats"
        )


def _lost_zeros(table: Table, rows: Rows, names: pd.Series) -> Iterator[str]:
    padded = names[names.str.fullmatch(_ZERO_PADDED)]
    stripped = padded.str.replace(r"^0+(\d)", r"\1", regex=True)
    is_twin = names.isin(stripped)
    if is_twin.any():
        places = _rows_with(rows, is_twin)
        twin = names[rows.owners[places[0]]]
        yield (
            f"{table.where(places[0])}: the id {twin!r} stands beside "
            f"{padded[stripped == twin].iloc[0]!r}, and they are read as two sequences. "
            f"{len(places):,} rows may have lost their zeros so. If they have, write the ids alike"
        )


def damaged_ids(table: Table, rows: Rows) -> Iterator[str]:
    names = pd.Series(rows.ids, dtype="str")
    yield from _placeholder(table, rows, names)
    yield from _lost_digits(table, rows, names)
    yield from _lost_zeros(table, rows, names)


def two_ids(table: Table, id_column: str | None, rows: Rows, unused: list[str]) -> Iterator[str]:
    """A guessed id beside another as well named, unless its name says that it is the sequence's."""
    is_guessed = id_column is not None and table.options.id_column is None
    if not is_guessed or key(str(id_column)) in label_guess.CASE_NAMES:
        return
    scores = label_guess.id_scores(table, unused)
    for rival in sorted(scores, key=scores.__getitem__, reverse=True):
        if scores[rival] < NameScore.NUMBERED_ACTOR:
            return
        count = table.frame[rival].nunique()
        if count > 1 and not label_guess.group_alike(table, str(id_column), rival):
            yield (
                f"there are two ids: {id_column!r} is taken, and gives {len(rows.ids):,} sequences, "
                f"where {rival!r} would give {count:,}. Name the one that you ask about, as in "
                f"`id_column={rival!r}`"
            )
            return
