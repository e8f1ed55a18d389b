"""Reading a CSV of a million events, by the spelling of its times, beside pandas. Prints JSON rows."""

import json
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from bench import timing
from python_models.data.events.load import load_events
from python_models.data.options import ReadOptions

EVENTS = 1_000_000
SPELLINGS = {
    "plain numbers": None,
    "ISO": "%Y-%m-%d %H:%M:%S",
    "twelve-hour": "%m/%d/%Y %I:%M:%S %p",
    "month names": "%d %b %Y %H:%M:%S",
}


def write_log(path: Path, spelling: str | None) -> None:
    rng = np.random.default_rng(0)
    seconds = np.sort(rng.integers(0, 365 * 86400, EVENTS))
    dates = pd.Timestamp("2024-01-01") + pd.to_timedelta(seconds, "s")
    log = {
        "user": rng.integers(0, EVENTS // 50, EVENTS),
        "time": seconds / 1000 if spelling is None else dates.strftime(spelling),
        "type": rng.choice(["view", "cart", "buy"], EVENTS),
    }
    pd.DataFrame(log).to_csv(path, index=False)


def with_pandas(path: Path, spelling: str | None) -> pd.DataFrame:
    """It is told the columns and the spelling, and checks nothing."""
    log = pd.read_csv(path, engine="pyarrow")
    if spelling is not None:
        log["time"] = pd.to_datetime(log["time"], format=spelling)
    return log.sort_values(["user", "time"])


def measure(path: Path, spelling: str | None) -> dict[str, float]:
    write_log(path, spelling)
    ours, peer = timing.best(
        lambda: load_events(path, ReadOptions()), lambda: with_pandas(path, spelling)
    )
    return {"ours, s": ours, "pandas / ours": peer / ours}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for name, spelling in SPELLINGS.items():
            row = {"times": name, **measure(Path(folder, "log.csv"), spelling)}
            print(json.dumps(row), flush=True)
