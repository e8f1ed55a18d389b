"""Rebuilds the speed tables: python -m bench.speed [PART...]. It goes on where it stopped.

Run it on an idle machine. Delete a part's file to measure that part again.
"""

import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

from python_models import files
from python_models.evaluation.tables import markdown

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
    return [
        {
            "job": job,
            "ours, ms": 1e3 * times["ours"],
            **{f"{name} / ours": x / times["ours"] for name, x in times.items() if name != "ours"},
        }
        for job, times in groups.items()
    ]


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


def main() -> None:
    for part in sys.argv[1:] or PARTS:
        rows = rows_of(part)
        print(f"\n## {part}\n")
        if part.startswith("sweep"):
            slow = [row for row in rows if row["ms"] > 1]
            rows = [row for row in slow if row["ratio"] > 1.5]
            print(
                f"{len(rows)} of the {len(slow)} cases over a millisecond take over 1.5 times SDPA.\n"
            )
        keys = list(dict.fromkeys(key for row in rows for key in row))
        print(
            markdown(
                [
                    keys,
                    *(
                        [f"{x:.3g}" if isinstance(x, float) else x for x in map(row.get, keys)]
                        for row in rows
                    ),
                ]
            )
        )


if __name__ == "__main__":
    main()
