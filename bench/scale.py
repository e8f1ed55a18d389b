"""Time and memory against size, each in a fresh process. Prints JSON rows."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import torch

import python_models as jobs
import tppkernels as tk
from bench import attention, timing
from python_models.data.events.load import load_events
from python_models.data.options import ReadOptions
from python_models.evaluation.horizon import COSTS

CASES = {
    "hawkes": (64, 4096, 16384),
    "gsm": (64, 4096, 16384),
    "otd": (10, 10**5, 10**6),
    "fit": (10**6, 10**7),
}


def measure(job: str, size: int, folder: Path) -> dict[str, float]:
    if job == "fit":
        start = time.perf_counter()
        load_events(folder / "log.csv", ReadOptions())
        reading = time.perf_counter() - start
        return {
            "reading": reading,
            "seconds": jobs.fit(folder / "log.csv", folder, epochs=1).summary()["seconds"],
        }
    if job == "otd":  # at Taxi's density
        times = torch.empty(2, 1, size).exponential_(1 / 0.224).double().cumsum(2)
        types = torch.randint(10, (2, 1, size))
        return {
            "seconds": timing.best(lambda: tk.otd(times[0], types[0], times[1], types[1], COSTS))[0]
        }
    return {
        "seconds": timing.best(
            getattr(attention, job)(1, size, 4, dim=64, heads=2)["ours"], rounds=1
        )[0]
    }


def main() -> None:
    command = [sys.executable, "-W", "ignore", "-m"]
    for job, sizes in CASES.items():
        for size in sizes:
            with tempfile.TemporaryDirectory() as folder:
                if job == "fit":
                    draw = [
                        "simulate",
                        "--sequences",
                        str(size // 50),
                        "--out",
                        f"{folder}/log.csv",
                    ]
                    subprocess.run(
                        [*command, "python_models.cli.main", *draw], check=True, capture_output=True
                    )
                subprocess.run([*command, "bench.scale", job, str(size), folder], check=True)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        row = {
            "job": sys.argv[1],
            "size": int(sys.argv[2]),
            **measure(sys.argv[1], int(sys.argv[2]), Path(sys.argv[3])),
        }
        print(json.dumps(row | {"peak MB": timing.peak_megabytes()}))
    else:
        main()
