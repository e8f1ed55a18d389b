"""Measures each speed target, and says whether it is met: python -m bench.targets [JOB...].

Every figure is a ratio of the least times of two sides, which take turns. Run it on an idle machine.
Each job writes its table to bench/results/targets.md.
"""

import argparse
import functools
import json
import os
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from bench import attention, layers, timing
from bench.data import DATA
from bench.record import record
from bench.released import TODAY, VERSION_0_1, VERSION_0_2, Side, released
from bench.speed import FOLDER
from bench.worker import CACHED

TAXI = (DATA / "events/taxi").resolve()
SECONDS = 3  # for each row that is timed in this process
FITS = int(os.environ.get("TPPKERNELS_FITS", 3))  # of each side, in a row that times `fit`
TURNS = 6  # in the other rows that compare processes
HISTORIES = 128
SAMPLES = 128
PAIRS = 20_000
HAWKES_TYPES = 10
# The least speed-up for B, H, L, D and K. Short calls have no far tile, and must be no slower.
FAR_TILE_TARGETS = {
    (1, 1, 4096, 16, 16): 1.5,
    (1, 2, 4096, 16, 16): 1.5,
    (1, 4, 4096, 16, 16): 1.5,
    (4, 2, 1024, 64, 16): 1,
    (4, 2, 1024, 16, 300): 1,
    (16, 2, 400, 16, 10): 1,
    (32, 2, 256, 16, 10): 1,
    (32, 4, 101, 16, 22): 1,
    (256, 2, 38, 64, 10): 1,
    (1, 2, 50, 16, 10): 1,
}


class Row(NamedTuple):
    job: str
    ours: float  # seconds
    peer: float
    target: float
    is_speedup: bool = False  # the target is the least peer / ours, and not the most ours / peer
    note: str = ""

    def cells(self) -> list[str]:
        if self.is_speedup:
            ratio = self.peer / self.ours
            verdict = [f"{ratio:.2f} times faster", f"{self.target:g} at least"]
            is_met = ratio >= self.target
        else:
            ratio = self.ours / self.peer
            verdict = [f"{ratio:.2f}", f"{self.target:g} at most"]
            is_met = ratio <= self.target
        times = [_duration(self.ours), _duration(self.peer)]
        return [self.job, *times, *verdict, "yes" if is_met else "NO", self.note or "-"]


def _duration(seconds: float) -> str:
    if seconds >= 1:
        return f"{seconds:.3g} s"
    return f"{seconds * 1e3:.3g} ms" if seconds >= 1e-4 else f"{seconds * 1e6:.3g} us"


@functools.cache
def _spread_threads() -> None:
    """New threads can share one core for their first second."""
    timing.best(attention.hawkes(16, 64, 10)["sdpa"], seconds=2)


def _beside_sdpa(job: str, calls: attention.Calls, target: float) -> Row:
    _spread_threads()
    ours, sdpa = timing.best(calls["ours"], calls["sdpa"], seconds=SECONDS, rounds=10)
    return Row(job, ours, sdpa, target)


def small_heads() -> Iterator[Row]:
    for length in (38, 64, 101, 256):
        calls = attention.hawkes(32, length, types=10, dim=16)
        yield _beside_sdpa(f"Hawkes attention / SDPA, D = 16, L = {length}", calls, 0.8)


def large_heads() -> Iterator[Row]:
    for name, target in (("Taxi", 0.6), ("StackOverflow", 0.6), ("Long", 0.65)):
        calls = attention.hawkes(*attention.HAWKES_SHAPES[name])
        yield _beside_sdpa(f"Hawkes attention / SDPA, D = 64, {name}", calls, target)


def many_types() -> Iterator[Row]:
    calls = attention.hawkes(16, 64, types=300)
    yield _beside_sdpa("Hawkes attention / SDPA, 300 types", calls, 1.5)


def gsm() -> Iterator[Row]:
    for name, shape in attention.GSM_SHAPES.items():
        yield _beside_sdpa(f"GSM attention / SDPA, {name}", attention.gsm(*shape), 0.85)


def _compiled_and_eager(name: str, length: int, dim: int) -> list[float]:
    calls = layers.compiled_and_eager(name, batch=32, length=length, dim=dim)
    _spread_threads()
    return timing.best(*calls, seconds=SECONDS)


def compiled() -> Iterator[Row]:
    for length, dim in ((38, 16), (64, 32), (101, 64)):
        plain, plain_eager = _compiled_and_eager("SDPA", length, dim)
        note = f"a layer on SDPA: {plain / plain_eager:.2f}"
        for name in ("Hawkes", "lag bias", "GSM"):
            job = f"Compiled / eager, {name} layer, D = {dim}, L = {length}"
            yield Row(job, *_compiled_and_eager(name, length, dim), target=1.2, note=note)


def patched() -> Iterator[Row]:
    for kind in ("lag_bias", "hawkes"):
        for dropout, is_padded in ((0.0, False), (0.0, True), (0.1, False)):
            steps = layers.patched_and_plain(kind, dropout, is_padded)
            _spread_threads()
            job = f"Patched / plain encoder, {kind}, dropout {dropout}" + ", padded" * is_padded
            yield Row(job, *timing.best(*steps, seconds=SECONDS), target=1)


def periods() -> Iterator[Row]:
    for batch, length, dim in ((32, 50, 32), (32, 200, 32), (4, 1024, 64)):
        options = ({"periods": (1, 7)}, {"position_bias": True}, {})
        calls = [layers.lag_bias(batch, length, dim, **each) for each in options]
        _spread_threads()
        cycles, positions, plain = timing.best(*calls, seconds=SECONDS)
        job = f"Lag-bias layer with two periods / without, L = {length}, D = {dim}"
        yield Row(job, cycles, plain, 1.3, note=f"with position_bias: {positions / plain:.2f}")


def _sides() -> tuple[Side, Side]:
    return TODAY, released()


def _both(name: str, score: Callable[[Side], float]) -> str:
    return f"{name}: " + ", ".join(f"{side.name} {score(side):.4f}" for side in _sides())


def _scores(side: Side, run: Path, *flags: object) -> dict[str, float]:
    return json.loads(side.command("evaluate", run, "--json", *flags))


def _fit(side: Side, data: Path, run: Path, *flags: object) -> None:
    side.command("fit", data, "--out", run, "--overwrite", *flags)


def _fit_row(
    job: str, target: float, data: Path, run_of: Callable[[Side], Path], *flags: object
) -> Row:
    """Whole commands, with their start-up."""
    fits = [functools.partial(_fit, side, data, run_of(side), *flags) for side in _sides()]
    for side in _sides():
        side.command("inspect", data)  # fills the caches of files and bytecode
    ours, theirs = timing.best(*fits, seconds=0, rounds=FITS)
    note = _both("test log-likelihood", lambda side: _scores(side, run_of(side))["log_likelihood"])
    return Row(job, ours, theirs, target, is_speedup=True, note=note)


def _taxi_run(side: Side) -> Path:
    return FOLDER.resolve() / f"taxi-{side.name}"


def fit() -> Iterator[Row]:
    yield _fit_row("Default `fit` on Taxi", 1.6, TAXI, _taxi_run)


def _in_turns(
    job: str, arguments: Callable[[Side], list[object]], commit: str = VERSION_0_1
) -> list[float]:
    """The least time of a job of bench/worker.py, today and as released."""
    with (
        TODAY.worker(job, *arguments(TODAY)) as ours,
        released(commit).worker(job, *arguments(released(commit))) as theirs,
    ):
        turns = [(ours(), theirs()) for _ in range(TURNS)]
    return [min(times) for times in zip(*turns, strict=True)]


def forecast() -> Iterator[Row]:
    """Each side uses the run that its last `fit` left."""
    for side in _sides():
        if not _taxi_run(side).exists():
            _fit(side, TAXI, _taxi_run(side))
    seconds = _in_turns("forecast", lambda side: [TAXI, _taxi_run(side), HISTORIES, SAMPLES])
    ours, theirs = (x / HISTORIES for x in seconds)
    flags = ("--horizon", 20, "--samples", SAMPLES)
    note = _both("test OTD", lambda side: _scores(side, _taxi_run(side), *flags)["otd"])
    job = f"Forecast of 20 events, {SAMPLES} samples, a history"
    yield Row(job, ours, theirs, 2.5, is_speedup=True, note=note)


def otd() -> Iterator[Row]:
    ours, theirs = (x / PAIRS for x in _in_turns("otd", lambda side: [TAXI, PAIRS]))
    yield Row("OTD, 20 events a side, 7 costs, a pair", ours, theirs, 2, is_speedup=True)


def far_tiles() -> Iterator[Row]:
    for sizes, target in FAR_TILE_TARGETS.items():
        ours, theirs = _in_turns("hawkes_attention", lambda _, x=sizes: list(x), VERSION_0_2)
        job = "Hawkes attention, B = {}, H = {}, L = {}, D = {}, K = {}".format(*sizes)
        yield Row(job, ours, theirs, target, is_speedup=True, note="against version 0.2")


def cache() -> Iterator[Row]:
    for kind in ("Hawkes", "lag bias", "GSM"):
        for rows in (1, 16):
            seconds = _in_turns("cached_steps", lambda _, x=(kind, rows): list(x), VERSION_0_2)
            ours, theirs = (x / CACHED for x in seconds)
            job = f"A cached step, {kind} layer, B = {rows}"
            yield Row(job, ours, theirs, 4, is_speedup=True, note="against version 0.2")


def _simulate_hawkes(log: Path) -> None:
    """200 sequences of 500 events. Each type excites itself and the next: a branching ratio of 0.6."""
    types = range(HAWKES_TYPES)
    base = [0.02 + 0.01 * k for k in types]
    by_distance = {0: 0.7, 1: 0.5}
    jump = [[by_distance.get((k - j) % HAWKES_TYPES, 0) for k in types] for j in types]
    process = ("--set", f"base={base}", "--set", f"jump={jump}", "--set", "decay=2")
    released().command("simulate", "--sequences", 200, "--events", 500, "--out", log, *process)


def hawkes() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        log = folder / "log.csv"
        _simulate_hawkes(log)
        job = "`fit --model hawkes`, 100,000 events"
        yield _fit_row(job, 5, log, lambda side: folder / side.name, "--model", "hawkes")


def start_up() -> Iterator[Row]:
    ours, peer = timing.best(
        lambda: TODAY.command("--help"),
        lambda: TODAY.python("-c", "import torch"),
        rounds=TURNS,
    )
    yield Row("`tppkernels --help` / `import torch`", ours, peer, 0.4)


JOBS: dict[str, Callable[[], Iterator[Row]]] = {
    "small-heads": small_heads,
    "large-heads": large_heads,
    "many-types": many_types,
    "gsm": gsm,
    "far-tiles": far_tiles,
    "compile": compiled,
    "patched": patched,
    "periods": periods,
    "cache": cache,
    "fit": fit,
    "forecast": forecast,
    "otd": otd,
    "hawkes": hawkes,
    "help": start_up,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "jobs", nargs="*", metavar="JOB", help=f"of {', '.join(JOBS)}; default: all"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.jobs) - set(JOBS):
        parser.error(f"unknown job {min(unknown)!r}. Known: {', '.join(JOBS)}")
    header = ["Job", "Ours", "Peer", "Ratio", "Target", "Met", "Note"]
    for job in arguments.jobs or JOBS:
        record("targets", job, [header, *(row.cells() for row in JOBS[job]())])


if __name__ == "__main__":
    main()
