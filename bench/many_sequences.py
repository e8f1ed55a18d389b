"""`forecast`, `expect`, `totals` and `predict` on ever more sequences, each in a fresh process.

python -m bench.many_sequences [JOB ...] [SIZE ...] prints JSON rows.
It needs Linux and glibc, to tell the memory that is in use.
"""

import ctypes
import json
import resource
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
import pandas as pd

from bench import timing
from tppkernels import models

SIZES = (100_000, 1_000_000)
FITTED = 5_000  # customers
SAMPLES = 8
JOBS = {
    "forecast": {"events": 1, "samples": SAMPLES},
    "expect": {"window": "30d", "samples": SAMPLES},
    "totals": {"window": "30d", "every": "day", "samples": SAMPLES},
    "predict": {},
}
YEAR = 365 * 86400


def shop(customers: int) -> pd.DataFrame:
    """A year's purchases, about three a customer. Rates differ, and customers come and leave."""
    rng = np.random.default_rng(0)
    joined = rng.uniform(0, 1, customers)
    stayed = np.minimum(rng.exponential(0.6, customers), 1 - joined)
    repeats = rng.poisson(rng.gamma(1, 7, customers) * stayed)
    buyers = np.repeat(np.arange(customers), repeats)
    years = np.append(joined, joined[buyers] + stayed[buyers] * rng.random(len(buyers)))
    return pd.DataFrame(
        {
            "customer": np.append(np.arange(customers), buyers),
            "time": pd.Timestamp("2024-01-01") + pd.to_timedelta((years * YEAR).round(), "s"),
        }
    )


def _resident_mb() -> float:
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 2**20


class Watch(threading.Thread):
    """Follows memory from when the first file appears in `folder`. The data is read by then."""

    def __init__(self, folder: Path) -> None:
        super().__init__(daemon=True)
        self.folder = folder
        self.sizes: list[float] = []
        self.began = 0.0

    def run(self) -> None:
        while not any(self.folder.iterdir()):
            time.sleep(0.005)
        self.began = time.perf_counter()
        ctypes.CDLL(None).malloc_trim(0)  # or growth could hide in what reading left free
        while True:
            self.sizes.append(_resident_mb())
            time.sleep(0.02)


def measure(job: str, folder: Path) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as out:
        watch = Watch(Path(out))
        watch.start()
        started = time.perf_counter()
        options = JOBS[job] if job == "totals" else JOBS[job] | {"keep": False}
        getattr(models, job)(
            folder / "run", folder / "log.parquet", out=f"{out}/rows.csv", **options
        )
        ended = time.perf_counter()
    return {
        "in all, s": ended - started,
        "reading, s": watch.began - started,
        "answering, s": ended - watch.began,
        "with the data read, MB": round(watch.sizes[0]),
        "most on top of that, MB": round(max(watch.sizes) - watch.sizes[0]),
        "peak, MB": timing.peak_megabytes(),
    }


def main(jobs: list[str], sizes: list[int]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        models.fit(shop(FITTED), f"{folder}/run", epochs=2, settings={"correction": "on"})
        for size in sizes:
            shop(size).to_parquet(f"{folder}/log.parquet")
            for job in jobs:
                command = [sys.executable, "-W", "ignore", "-m", "bench.many_sequences"]
                measured = json.loads(subprocess.check_output([*command, job, folder]))
                print(json.dumps({"job": job, "sequences": size, **measured}), flush=True)


if __name__ == "__main__":
    words = sys.argv[1:]
    if len(words) == 2 and Path(words[1]).is_dir():
        print(json.dumps(measure(words[0], Path(words[1]))))
    else:
        jobs = [word for word in words if not word.isdecimal()]
        sizes = [int(word) for word in words if word.isdecimal()]
        main(jobs or list(JOBS), sizes or list(SIZES))
