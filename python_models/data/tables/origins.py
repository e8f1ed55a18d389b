"""Seconds since 1970 resolve only 238 ns in float64. Finer stamps count from a nearby origin."""

import numpy as np
import pandas as pd
import pyarrow as pa

from python_models import notes
from python_models.data.options import TimeFormat
from python_models.data.sequences import Array
from python_models.data.spellings import SECOND
from python_models.data.tables.dates import Dates
from python_models.data.tables.table import Table
from python_models.data.time_style import LAST_NANOSECOND, NANOSECONDS

WEEK = 7 * 86400  # an origin is whole weeks after 1970, so that weekdays stay as they are
ERROR_FOR_AN_ORIGIN = 0.01  # of a gap
ERROR_FOR_A_WARNING = 0.1
_DIGITS_TO_NANOSECONDS = {"epoch-s": 9, "epoch-ms": 6, "epoch-us": 3, "epoch-ns": 0}


def exact_epochs(cells: pd.Series, time_format: TimeFormat) -> Dates | None:
    """From integers or decimal text, which never go through a float. None for any other cells."""
    if time_format not in _DIGITS_TO_NANOSECONDS or cells.dtype.kind == "f":
        return None
    try:
        decimals = pa.array(cells).cast(pa.decimal128(38, _DIGITS_TO_NANOSECONDS[time_format]))
        whole = decimals.combine_chunks() if isinstance(decimals, pa.ChunkedArray) else decimals
        nanoseconds = whole.view(pa.decimal128(38, 0)).cast(pa.int64()).to_numpy()
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return None
    return Dates(nanoseconds // 1000, nanoseconds=nanoseconds % 1000)


def _worst_gap_error(exact: Dates, seconds: Array) -> float:
    """The most by which `seconds` change a gap between neighbouring stamps, as a share of it."""
    if not (np.any(exact.nanoseconds) or (exact.instants % 1000).any()):
        return 0
    fits = np.abs(exact.instants) < LAST_NANOSECOND // 1000
    stamps = (exact.instants * 1000 + exact.nanoseconds)[fits]
    gaps = np.diff(np.sort(stamps).view(np.uint64))
    errors = np.abs(np.diff(np.sort(seconds[fits])) * NANOSECONDS - gaps)
    return float((errors / np.maximum(gaps, 1)).max(initial=0))


def _origin_for(exact: Dates, since_1970: Array) -> int:
    if _worst_gap_error(exact, since_1970) <= ERROR_FOR_AN_ORIGIN:
        return 0
    return int(np.median(since_1970) // WEEK) * WEEK


def measured(table: Table, since_1970: Array, exact: Dates | None) -> tuple[Array, int]:
    """Seconds since an origin, and that origin: the table's, or else one that keeps its gaps."""
    origin = table.rules.time_origin
    if exact is None:
        return since_1970 - (origin or 0), origin or 0
    if origin is None:
        origin = _origin_for(exact, since_1970)
        if not origin:
            return since_1970, 0
    seconds = since_1970
    if origin:
        microseconds = exact.instants - origin * SECOND
        seconds = (microseconds * 1000.0 + exact.nanoseconds) / NANOSECONDS
    if _worst_gap_error(exact, seconds) > ERROR_FOR_A_WARNING:
        notes.warn(
            f"{table.name}: the shortest gaps between the times are distorted, or become ties. "
            "Nanoseconds are kept for about three months around the data that a run is fitted on, "
            "if its gaps need them. To keep these, fit afresh on a span that short"
        )
    return seconds, origin
