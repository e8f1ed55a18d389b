"""One log whose truth is known, and the means to read what was written of it."""

import numpy as np
import pandas as pd

from python_models.data.events.load import load_events
from python_models.data.options import ReadOptions

_rng = np.random.default_rng(0)
COUNT = 60
_minutes = np.sort(_rng.choice(40 * 1440, COUNT, replace=False))
TIMES = pd.Series(pd.Timestamp("2024-02-05") + pd.to_timedelta(_minutes, "min")).dt.as_unit("s")
LATER = TIMES + pd.to_timedelta(_rng.integers(600, 400_000, COUNT), "s")
USERS = pd.Series(_rng.integers(1, 8, COUNT))
KINDS = pd.Series(_rng.choice(["view", "cart", "buy"], COUNT))
PRICES = _rng.gamma(2, 20, COUNT).round(2)
LOG = pd.DataFrame({"user": USERS, "time": TIMES, "type": KINDS})
EPOCHS = TIMES.astype("int64")
DAYS = TIMES.dt.strftime("%Y-%m-%d")
CLOCKS = TIMES.dt.strftime("%H:%M:%S")
TRUTH = sorted(zip(USERS.astype("str"), EPOCHS, KINDS, strict=True))


def read(source, **options):
    return load_events(source, ReadOptions(**options))


def saved(folder, content, name="log.csv"):
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, pd.DataFrame):
        content = content.to_csv(index=False)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def events(data):
    """Each as (id, time, type), sorted."""
    whole = data.sequences
    ids = np.repeat(data.ids, whole.lengths).tolist()
    types = np.array(data.type_names)[whole.types].tolist()
    return sorted(zip(ids, whole.times.round(3).tolist(), types, strict=True))


def with_one(cells, odd, place=7):
    return cells.astype("str").mask(cells.index == place, odd)
