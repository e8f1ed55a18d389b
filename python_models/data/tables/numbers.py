"""Numbers as people write them: with decimal commas, thousands marks, currencies and accountants' signs."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from python_models.data.sequences import Array
from python_models.data.tables import currencies

PLAIN = r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?"
_WRITTEN = "[-+(\u2212]?[.,]?[0-9][0-9.,'\u2019 \xa0\u202f]*([eE][-+]?[0-9]+)?[-)]?"
_DOTTED_TIME = r"\d{1,4}\. ?\d\d?\. ?(\d\d?|\d{4})\.?( .*)?|\d{8} \d{4,6}"
_IP_ADDRESS = r"\d{1,3}(\.\d{1,3}){3}"
_BILLIONS = r"\d{1,3}(\.\d{3}){3}"
# What a spreadsheet makes of 18.1. The number cannot be had back: 18.01 gives the same.
_MANGLED = r"\d{1,2}[.\- ]+[^\W\d]{3,4}\.?|[^\W\d]{3,4}[.\- ]+\d{1,2}"
_NOT_A_NUMBER = "is not a number. Remove any unit. If it means 'missing', pass it to `missing`."


class NoNumber(Exception):
    """Says what is wrong with the cells at which `rows` is true."""

    def __init__(self, problem: str, rows: pd.Series) -> None:
        super().__init__(problem)
        self.rows = rows


class StrayMark(NoNumber):
    """A thousands mark stands where it groups no thousands."""


class Parsed(NamedTuple):
    values: Array  # NaN where missing
    mark: str | None = None  # the decimal one, if the cells showed it
    mangled: Array = np.zeros(0, int)  # the places of numbers that a spreadsheet turned into dates


def share_of_numbers(cells: pd.Series) -> float:
    cells = cells.iloc[:: len(cells) // 2000 + 1]
    looks_alike = cells.str.fullmatch(f"{_DOTTED_TIME}|{_IP_ADDRESS}")
    is_other = looks_alike & ~cells.str.fullmatch(_BILLIONS)
    return float((cells.str.fullmatch(_WRITTEN) & ~is_other).mean())


def share_of_money(cells: pd.Series) -> float:
    """`share_of_numbers`, where a number may have a currency."""
    return share_of_numbers(currencies.removed(cells.iloc[:: len(cells) // 2000 + 1]))


def _cast(cells: pd.Series) -> Array:
    """Exact and quick, unlike pandas' own parser. Missing cells give NaN."""
    return pa.array(cells).cast(pa.float64()).to_numpy(zero_copy_only=False).copy()


def _decimal_mark(cells: pd.Series, point_may_group: bool) -> str:
    """The point or the comma, whichever cannot be a thousands mark in these cells."""
    for mark, other in ((",", "."), (".", ",")):
        has_mark = cells.str.contains(mark, regex=False)
        if not has_mark.any():
            continue
        grouped = cells.str.fullmatch(rf"[-+]?([1-9]\d{{0,2}}(\{mark}\d{{3}})*|0)(\{other}\d+)?")
        if not (grouped | ~has_mark).all():
            if mark == "," or not cells.str.contains(",", regex=False).any():
                return mark
        elif cells[has_mark].str.contains(rf"\{mark}.*[.,]").any():
            return other
        elif not (grouped | cells.isna()).all():  # 1234 beside 1,234: thousands are not grouped
            return mark
        elif mark == "," or point_may_group:
            raise NoNumber("may hold a decimal mark or a thousands mark. Pass `decimal`.", has_mark)
    return "."


def _with_plain_signs(cells: pd.Series) -> pd.Series:
    cells = cells.str.replace("\u2212", "-")
    cells = cells.str.replace("['\u2019 \xa0\u202f](\\d{3})", r"\1", regex=True)
    for accounting in (r"^\(([\d.,]+)\)$", r"^([\d.,]+)-$"):
        cells = cells.str.replace(accounting, r"-\1", regex=True)
    return cells


def _refuse_mixed_currencies(cells: pd.Series, is_money: pd.Series) -> None:
    named = currencies.named_in(cells[is_money])
    if named.nunique() > 1:
        first = named.iloc[0]
        problem = f"is in another currency than the {first!r} before it. Convert them all to one."
        raise NoNumber(problem, (named != first).reindex(cells.index, fill_value=False))


def parse(cells: pd.Series, mark: str | None, between_semicolons: bool) -> Parsed:
    """Text, with NA where missing. Without a decimal `mark`, the whole column must show it."""
    if mark != "," and not between_semicolons:
        try:
            return Parsed(_cast(cells))
        except pa.ArrowInvalid:
            pass
    bare = currencies.removed(cells)
    is_money = cells.notna() & (bare != cells)
    _refuse_mixed_currencies(cells, is_money)
    cells = bare
    mangled = cells.str.fullmatch(_MANGLED)
    mangled &= mangled.mean() < 0.5
    cells = _with_plain_signs(cells.mask(mangled))
    mark = mark or _decimal_mark(cells, point_may_group=between_semicolons or bool(is_money.any()))
    group = "." if mark == "," else ","
    proper = cells.str.fullmatch(rf"[-+]?\d{{1,3}}(\{group}\d{{3}})+(\{mark}\d*)?")
    stray = cells.str.contains(group, regex=False) & ~proper
    cells = cells.str.replace(group, "", regex=False).str.replace(",", ".", regex=False)
    if (bad := stray | (cells.notna() & ~cells.str.fullmatch(PLAIN))).any():
        error = StrayMark if stray[bad.idxmax()] else NoNumber
        raise error(_NOT_A_NUMBER, bad)
    has_decimals = cells.str.contains(".", regex=False).any()
    return Parsed(_cast(cells), mark if has_decimals else None, np.flatnonzero(mangled))
