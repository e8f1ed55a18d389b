"""Keeps a run of `python -m bench.gpu` as bench/results/gpu.jsonl, and writes its tables to gpu.md.

Each stage is taken from the last run in the file that has it.
"""

import argparse
import itertools
import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from bench import record
from bench.gpu.contestants import SDPAS

Line = Mapping[str, Any]  # of results.jsonl
Row = dict[str, object]


def kept_lines(lines: Sequence[Line]) -> list[Line]:
    """Tests that did not fail are left out, as their stage's own line counts them."""
    if any(line["rehearsal"] for line in lines):
        raise ValueError("it has a rehearsal, whose times mean nothing")
    last_runs = {line["stage"]: line["run"] for line in lines}
    return [
        line
        for line in lines
        if line["run"] == last_runs[line["stage"]]
        and not ("::" in line["name"] and line["status"] in ("ok", "skipped"))
    ]


def _named(lines: Sequence[Line], stage: str, name: str) -> Line:
    for line in lines:
        if (line["stage"], line["name"], line["status"]) == (stage, name, "ok"):
            return line
    raise ValueError(f"{name!r} of the stage {stage} is missing, or failed")


def _timed(lines: Sequence[Line]) -> list[Line]:
    return [line for line in lines if "mode" in line and line["status"] == "ok"]


def beside_sdpa(lines: Sequence[Line], mode: str) -> Iterator[Row]:
    """Milliseconds of both passes."""
    timed = [line for line in _timed(lines) if line["mode"] == mode]
    for shape in dict.fromkeys(line["shape"] for line in timed):
        on_shape = [line for line in timed if line["shape"] == shape]
        sdpas = [line for line in on_shape if line["contestant"] in SDPAS]
        if not sdpas:
            continue
        fastest = min(sdpas, key=lambda line: line["ms"]["both_passes"])
        row: Row = {"shape": shape, "fastest SDPA": fastest["contestant"].removeprefix("sdpa ")}
        row["its ms"] = fastest["ms"]["both_passes"]
        for line in on_shape:
            if "sdpa" in line.get("ratio", {}):
                row[f"{line['contestant']}, ms"] = line["ms"]["both_passes"]
                row[f"{line['contestant']} / SDPA"] = line["ratio"]["sdpa"]["both_passes"]
        yield row


def beside_others(lines: Sequence[Line]) -> Iterator[Row]:
    """FlexAttention and the compiled references. A rival's line comes just before ours."""
    timed = _timed(lines)
    for rival, ours in itertools.pairwise(timed):
        for label in ours.get("ratio", {}).keys() - {"sdpa"}:
            yield {
                "attention": ours["contestant"],
                "shape": ours["shape"],
                "mode": ours["mode"],
                "ms": ours["ms"]["both_passes"],
                "MiB": ours.get("peak_megabytes"),
                "rival": label,
                "its ms": rival["ms"]["both_passes"],
                "its MiB": rival.get("peak_megabytes"),
                "times faster": 1 / ours["ratio"][label]["both_passes"],
            }


def beside_the_cpu(lines: Sequence[Line]) -> Iterator[Row]:
    jobs = {
        "A Taxi epoch": _named(lines, "job", "fit on the CPU")["epoch_seconds"],
        "A forecast of Taxi": _named(lines, "job", "forecast")["forecast_seconds"],
    }
    for name, seconds in jobs.items():
        times = {"GPU, ms": 1e3 * seconds["gpu"], "CPU, ms": 1e3 * seconds["cpu"]}
        yield {"work": name, **times, "times faster": seconds["speed_up"]}
    for line in lines:
        if "cpu_ms" in line:
            times = {"GPU, ms": line["ms"], "CPU, ms": line["cpu_ms"]}
            work = f"{line['name']}, {line['size']}"
            yield {"work": work, **times, "times faster": line["speed_up"]}


def chosen_tiles(lines: Sequence[Line]) -> Iterator[Row]:
    for line in lines:
        if line.get("is_chosen") and line["status"] == "ok":
            tile = line["tile"]
            yield {
                "attention": line["contestant"],
                "shape": line["shape"],
                "loop": line["loop"],
                "tile": f"{tile['rows']} x {tile['inner_columns'] or tile['columns']}",
                "registers": line.get("registers"),
                "spilled": line.get("spills"),
                "ms": line["ms"],
            }


def setup_of(lines: Sequence[Line]) -> str:
    machine = _named(lines, "setup", "machine")
    versions = ", ".join(f"{name} {machine[name]}" for name in ("tppkernels", "torch", "triton"))
    commit = machine["commit"] or machine["kit_commit"]
    return f"Measured on an {machine['gpu']}, with {versions}, at commit `{commit}`."


def publish(results: Path) -> None:
    lines = kept_lines([json.loads(text) for text in results.read_text().splitlines()])
    tables = {
        "replayed": list(beside_sdpa(lines, "replayed")),
        "eager": list(beside_sdpa(lines, "eager")),
        "others": list(beside_others(lines)),
        "cpu": list(beside_the_cpu(lines)),
        "loops": list(chosen_tiles(lines)),
    }
    setup = setup_of(lines)
    (record.RESULTS / "gpu.jsonl").write_text("".join(f"{json.dumps(line)}\n" for line in lines))
    for name, rows in tables.items():
        record.record("gpu", name, record.with_header(rows), setup=setup)


def main() -> None:
    parser = argparse.ArgumentParser("python -m bench.gpu.publish", description=__doc__)
    parser.add_argument("results", type=Path, help="such as runs/gpu/results.jsonl")
    results = parser.parse_args().results
    try:
        publish(results)
    except (OSError, ValueError) as error:
        parser.error(f"{results} cannot be published: {error}")


if __name__ == "__main__":
    main()
