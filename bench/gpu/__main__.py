"""Proves the GPU code on a GPU, and times it. bench/gpu/README.md describes the stages and the results.

Each stage has its own process and time limit. Each result is added to DIR/results.jsonl as it
comes, so a crash loses nothing. It exits with 1 unless all went well.
"""

import argparse
import collections
import dataclasses
import datetime
import os
import signal
import sys
import time
from pathlib import Path

from bench.gpu import prepare, processes
from bench.gpu.run import KIT, ROOT, Run, Status

STAGES = ("job", "check", "time", "profile")
SECONDS = 340  # of a stage, which with the setup makes 7 minutes
MOST_SHOWN = 10  # of a stage's failures, in the summary
PUBLIC_TAXI = "hf://datasets/easytpp/taxi"


def usual_data() -> str:
    shared = Path(os.environ.get("TPPKERNELS_SHARED") or ROOT.parent / "shared")
    copies = [KIT / "taxi", shared / "data" / "events" / "taxi"]
    return next((str(folder) for folder in copies if folder.is_dir()), PUBLIC_TAXI)


def new_run(out: Path, work: Path, data: str, is_rehearsal: bool) -> Run:
    for folder in (out, work):
        folder.mkdir(parents=True, exist_ok=True)
    started = datetime.datetime.now(datetime.UTC).isoformat(timespec="milliseconds")
    data = data if "://" in data else str(Path(data).resolve())
    run = Run(started, out.resolve(), work.resolve(), data, is_rehearsal)
    for file in (run.results, run.log):
        file.open("a").close()
    return run


def _stage(name: str) -> str:
    if name not in STAGES:
        raise argparse.ArgumentTypeError(f"must be one of {', '.join(STAGES)}, got {name!r}")
    return name


def seconds(text: str) -> float:
    """argparse shows this name, if it is given no number."""
    if not 0 < float(text) < 1e6:
        raise argparse.ArgumentTypeError(f"must be above 0 and under a million, got {text}")
    return float(text)


def _data(text: str) -> str:
    if "://" not in text and not Path(text).exists():
        raise argparse.ArgumentTypeError(f"there is no {text}")
    return text


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m bench.gpu", description=__doc__)
    add = parser.add_argument
    add(
        "stages",
        nargs="*",
        type=_stage,
        metavar="STAGE",
        help=f"{', '.join(STAGES)}; by default all",
    )
    add(
        "--out", type=Path, default=ROOT / "runs" / "gpu", metavar="DIR", help="by default runs/gpu"
    )
    add("--rehearse", action="store_true", help="without a GPU, at tiny sizes")
    add(
        "--limit",
        type=seconds,
        default=processes.for_these_cores(SECONDS),
        metavar="SECONDS",
        help="of each stage; here %(default).0f",
    )
    add("--data", type=_data, default=usual_data(), help="the Taxi data set; here %(default)s")
    add("--no-build", action="store_true", help="use the compiled modules as they are")
    add(
        "--work",
        type=Path,
        default=ROOT / "build" / "gpu",
        metavar="DIR",
        help="for packages, objects and compiled kernels; by default build/gpu",
    )
    return parser


def run_stage(run: Run, limit: float) -> Status:
    """Records the stage's own line, named "stage", after those of its results."""
    start = time.perf_counter()
    try:
        ending = processes.run_logged(run, [sys.executable, "-m", "bench.gpu.stage"], limit)
    except KeyboardInterrupt:
        run.record("stage", "interrupted")
        raise
    counts = collections.Counter(str(line["status"]) for line in run.recorded())
    figures = {"counts": dict(counts), "seconds": round(time.perf_counter() - start, 1)}
    status: Status
    if ending.code != 0:
        status = "timed out" if ending.code is None else "crashed"
        figures["error"] = f"{ending.last_lines}\n{ending}"
    else:
        status = "ok" if counts["ok"] and set(counts) <= {"ok", "skipped"} else "failed"
    run.record("stage", status, **figures)
    return status


def summarize(run: Run) -> None:
    *results, own_line = run.recorded()
    counts = collections.Counter(line["status"] for line in results)
    tally = ", ".join(f"{count} {status}" for status, count in counts.items()) or "no result"
    print(f"{run.stage:8}{own_line['status']:10}{own_line['seconds']:7} s  {tally}")
    failures = [line for line in results if line["status"] not in ("ok", "skipped")]
    for line in failures[:MOST_SHOWN]:
        print(f"    {line['status']}: {line['name']}")


def _run_all(run: Run, asked: argparse.Namespace) -> bool:
    """Gives whether all went well."""
    if not prepare.prepare(run, builds=not asked.no_build):
        return False
    names = dict.fromkeys(asked.stages or STAGES)
    stages = [dataclasses.replace(run, stage=name) for name in names]
    statuses = [run_stage(stage, asked.limit) for stage in stages]
    print()
    for stage in stages:
        summarize(stage)
    if run.is_rehearsal:
        print("This was a rehearsal: nothing ran on a GPU, and its times mean nothing.")
    return set(statuses) == {"ok"}


def main() -> int:
    parser = _parser()
    asked = parser.parse_intermixed_args()
    try:
        run = new_run(asked.out, asked.work, asked.data, asked.rehearse)
    except OSError as error:
        parser.error(f"--out and --work must be folders that can be written: {error}")
    for stop in (signal.SIGTERM, signal.SIGHUP):  # as Ctrl-C does, these stop the stage too
        if signal.getsignal(stop) != signal.SIG_IGN:  # as under nohup
            signal.signal(stop, signal.default_int_handler)
    try:
        has_passed = _run_all(run, asked)
    except KeyboardInterrupt:
        print("\ninterrupted", file=sys.stderr)
        has_passed = False
    print(f"The results are in {run.results}")
    return 0 if has_passed else 1


if __name__ == "__main__":
    sys.exit(main())
