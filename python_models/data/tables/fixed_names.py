"""Finds the time and the id by short lists of names. Stored runs rely on them, so they never change."""

import itertools
import re

from python_models.data.tables import pieces
from python_models.data.tables.label_guess import ID_NAMES
from python_models.data.tables.names import key, listed
from python_models.data.tables.table import Table

_PARTS = listed("year month day hour minute second")
_TIME_NAMES = listed(
    "timetimestamp timestamp datetime eventtime time timesincestart date ds t ts when"
)
_DATE = r"(?i)\d[./-] ?\d\d?[./-] ?\d|^\d{4}-\d\d$|^\d{8}|[a-z]{3}.*\d\d"
_CLOCK = r"(?i)\d\d?:\d\d[\d:.]* ?([ap]m|z|[+-][\d:]+)?"
_TIMED = r"[ T](?:[1-9]|0[1-9]|00:[^0])"


def time_columns(table: Table) -> list[str]:
    """Of a series, or of a log whose time was in several columns. Empty if there were none."""
    head = table.frame.head(50).astype("str")
    keys = {key(column): column for column in table.columns}
    dated = [
        column
        for column in table.columns
        if pieces.piece_of(table, column) is pieces.Piece.DATE
        and head[column].str.contains(_DATE).any()
    ]
    if not dated and all(part in keys for part in _PARTS[:3]):
        return [keys[part] for part in itertools.takewhile(keys.__contains__, _PARTS)]
    named = [keys[name] for name in _TIME_NAMES if name in keys]
    clocks = [column for column in table.columns if head[column].str.fullmatch(_CLOCK).all()]
    if dated and clocks:
        day = dated[0]
        if day in named:
            day = next(column for column in named if column in dated)
        if not head[day].str.contains(_TIMED).any():
            return [day, clocks[0]]
    return (named or dated)[:1]


def could_be_id(column: str) -> bool:
    return key(column) in ID_NAMES or bool(re.search(r"(?i:[_ ]id)$|I[dD]$", column))
