"""Writes bench/results/speed.md: python -m bench.speed [PART...]. It goes on where it stopped.

Run it on an idle machine. Delete a part's file to measure that part again.
"""

import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

from bench.record import record, with_header
from python_models import files

FOLDER = Path(os.environ.get("TPPKERNELS_RESULTS", "runs")) / "speed"
AVX2 = {
    "TPPKERNELS_ISA": "avx2",
    "ATEN_CPU_CAPABILITY": "avx2",
    "MKL_ENABLE_INSTRUCTIONS": "AVX2",
    "ONEDNN_MAX_CPU_ISA": "AVX2",
}
PARTS = (
    "test_attention",
    "lag_bias",
    "small_calls",
    "test_sequences",
    "test_models",
    "epochs",
    "sweep",
    "sweep-avx2",
    "limits",
    "scale",
    "windows",
    "many_sequences",
    "reading",
)
RIVALS = {
    "test_sequences": ("numba", "easy-tpp"),
    "test_models": ("easy-tpp",),
    "reading": ("pandas",),
}


def _microbenchmarks(part: str) -> list[dict[str, Any]]:
    raw = FOLDER / "raw.json"
    subprocess.run(
        [sys.executable, "-m", "pytest", "-q", f"bench/{part}.py", f"--benchmark-json={raw}"],
        check=True,
        stdout=sys.stderr,
    )
    groups: dict[str, dict[str, float]] = {}
    for entry in json.loads(raw.read_text())["benchmarks"]:
        extra = entry["extra_info"]
        groups.setdefault(entry["group"], {})[extra["name"]] = entry["stats"]["min"] / extra["per"]
    return [_microbenchmark_row(job, times) for job, times in groups.items()]


def _microbenchmark_row(job: str, seconds: dict[str, float]) -> dict[str, Any]:
    ours = seconds.pop("ours")
    row = {"job": job, "ours, ms": 1e3 * ours}
    if "sdpa" in seconds:
        row["ours / sdpa"] = ours / seconds.pop("sdpa")
    return row | {f"{peer} / ours": x / ours for peer, x in seconds.items()}


def rows_of(part: str) -> list[dict[str, Any]]:
    path = FOLDER / f"{part}.json"
    if not path.exists():
        FOLDER.mkdir(parents=True, exist_ok=True)
        if part.startswith("test_"):
            rows = _microbenchmarks(part)
        else:
            command = [sys.executable, "-m", f"bench.{part.removesuffix('-avx2')}"]
            lines = subprocess.check_output(
                command, env=os.environ | (AVX2 if "avx2" in part else {})
            )
            rows = [json.loads(line) for line in lines.splitlines()]
        files.write_json(path, rows)
    return json.loads(path.read_text())


def _record_sweep(part: str, rows: list[dict[str, Any]]) -> None:
    """It has too many cases for a table. So they are counted, and the slowest are printed."""
    timed = [row for row in rows if row["ms"] > 1]
    slow = [row for row in timed if row["ratio"] > 1.5]
    summary = {
        "cases": len(rows),
        "over 1 ms": len(timed),
        "of those, over 1.5 times sdpa": len(slow),
        "their worst ratio": max(row["ratio"] for row in timed),
    }
    record("speed", part, with_header([summary]))
    print(*map(json.dumps, slow), sep="\n")
    record("speed", f"{part}-ragged", with_header([row for row in rows if row["ragged"]]))


def main() -> None:
    for part in sys.argv[1:] or PARTS:
        if part.startswith("sweep"):
            _record_sweep(part, rows_of(part))
        else:
            record("speed", part, with_header(rows_of(part)), RIVALS.get(part, ()))


if __name__ == "__main__":
    main()
