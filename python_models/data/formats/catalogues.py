"""ZMAP, an earthquake catalogue whose ten columns have no header. FDSN's text is read as any table."""

from dataclasses import replace

import numpy as np
import pandas as pd

from python_models import notes
from python_models.data.formats.cells import Cells

# In order, each with its range. The last three are CSEP's, and optional.
ZMAP = {
    "longitude": (-180, 360),
    "latitude": (-90, 90),
    "year": (1000, 2200),
    "month": (1, 12),
    "day": (1, 31),
    "magnitude": (-5, 10),
    "depth": (-20, 1000),
    "hour": (0, 24),
    "minute": (0, 60),
    "second": (0, 61),
    "horizontal error": (0, np.inf),
    "depth error": (0, np.inf),
    "magnitude error": (0, np.inf),
}
WIDTHS = (9, 10, 13)
_TIME = ("year", "month", "day", "hour", "minute")


def _numbers(cells: pd.Series) -> pd.Series:
    return pd.to_numeric(cells.str.strip(), errors="coerce")


def _is_zmap(frame: pd.DataFrame) -> bool:
    sample = frame.head(200)
    for name, (_, cells) in zip(ZMAP, sample.items(), strict=False):
        values = _numbers(cells)
        fits = values.between(*ZMAP[name])
        if name not in _TIME:
            fits |= values.isna()
        if fits.mean() < 0.75:
            return False
    return True


def _whole_years(frame: pd.DataFrame) -> pd.Series:
    """A decimal year may have been rounded up into the next."""
    years = _numbers(frame["year"])
    has_decimal_years = (years % 1 > 0).any()
    in_december = _numbers(frame["month"]) == 12
    rounded_up = (years % 1 < 0.01) & in_december & has_decimal_years
    whole = np.floor(years) - rounded_up
    return whole.astype("str").where(years.notna(), frame["year"])


def named_if_zmap(cells: Cells) -> Cells:
    width = cells.frame.shape[1]
    if cells.typed or cells.has_header or width not in WIDTHS or not _is_zmap(cells.frame):
        return cells
    frame = cells.frame.set_axis(list(ZMAP)[:width], axis=1)
    notes.guess(f"columns: ZMAP's, so {', '.join(frame.columns)} (`layout='table'`)")
    return replace(cells, frame=frame.assign(year=_whole_years(frame)))
