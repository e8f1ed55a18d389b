"""Start-stop rows beside as many plain events: python -m bench.start_stop

It writes a table of bench/results/observation.md. Each fit has a fresh process.
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from bench import timing
from bench.record import record, with_header
from tppkernels import models

ROWS = 10**6
ROWS_A_SEQUENCE = (50, 4)
MODELS = ("hawkes-attention", "hawkes")
EPOCHS = 3  # of the network


def start_stop(rows_a_sequence: int) -> pd.DataFrame:
    """Each subject has a rate of its own, and a last row without an event."""
    rng = np.random.default_rng(0)
    subjects = ROWS // rows_a_sequence
    ends = rng.uniform(0.5, 1.5, subjects)
    weights = ends * rng.gamma(4, size=subjects)
    owners = rng.choice(subjects, ROWS - subjects, p=weights / weights.sum())
    events = pd.DataFrame(
        {"id": owners, "stop": ends[owners] * rng.random(len(owners)), "status": 1}
    )
    last_rows = pd.DataFrame({"id": range(subjects), "stop": ends, "status": 0})
    rows = pd.concat([events, last_rows]).sort_values(["id", "stop"], ignore_index=True)
    rows["stop"] = (1000 * rows["stop"]).round(6)
    rows.insert(1, "start", rows.groupby("id")["stop"].shift(fill_value=0))
    return rows


def fit_here(path: str, model: str) -> None:
    began = time.perf_counter()
    models.fit(path, model=model, epochs=None if model == "hawkes" else EPOCHS)
    print(json.dumps([time.perf_counter() - began, timing.peak_megabytes()]))


def seconds_and_megabytes(path: Path, model: str) -> list[float]:
    command = [sys.executable, "-W", "ignore", "-m", "bench.start_stop", str(path), model]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def main() -> None:
    table = []
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder) / "plain.csv"
        stated = Path(folder) / "start-stop.csv"
        for size in ROWS_A_SEQUENCE:
            rows = start_stop(size)
            rows.to_csv(stated, index=False)
            rows[["id", "stop"]].rename(columns={"stop": "time"}).to_csv(plain, index=False)
            for model in MODELS:
                plain_seconds, plain_megabytes = seconds_and_megabytes(plain, model)
                seconds, megabytes = seconds_and_megabytes(stated, model)
                table.append(
                    {
                        "model": model,
                        "rows a sequence": size,
                        "plain, s": plain_seconds,
                        "start-stop, s": seconds,
                        "ratio of times": seconds / plain_seconds,
                        "plain, MB": plain_megabytes,
                        "start-stop, MB": megabytes,
                        "ratio of memory": megabytes / plain_megabytes,
                    }
                )
    record("observation", "start-stop", with_header(table))


if __name__ == "__main__":
    fit_here(*sys.argv[1:]) if sys.argv[1:] else main()
