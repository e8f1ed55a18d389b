"""The stage `time`: each op beside its rivals.

Inductor may be slow to compile, so the rivals that need it come last. A time-out then costs only them.
"""

import functools
import itertools
import warnings

import torch

import tppkernels as tk
from bench.gpu import contestants, contests, processes, tiles
from bench.gpu.contestants import LONG, TAXI, Shape
from bench.gpu.contests import Contest, Entry
from bench.gpu.run import Figures, Run
from tests.device.gpu import DEVICE, IS_REAL
from tppkernels.diagnostics import timing, workers
from tppkernels.diagnostics.bench import GPU_SIZES
from tppkernels.diagnostics.workloads import WORKLOADS, Sizes
from tppkernels.ops.runtime import backends
from tppkernels.ops.runtime.probes import Draws

LONGEST = Shape(batch=8, length=4096)
SHORT = Shape(batch=256, length=101)
SHAPES = (LONG, LONGEST, TAXI, Shape(batch=256, length=38), SHORT, Shape(batch=64, length=256))
CHECKED_SHAPES = (LONG, LONGEST, TAXI, SHORT)
FEW_PAIRS = LONG._replace(batch=2)  # for the references, which hold every pair

BESIDE_SDPA = [
    Contest("sdpa", list(contestants.SDPAS), list(contestants.OURS), shape) for shape in SHAPES
]
BESIDE_FLEX = [Contest("flex", ["flex"], ["lag bias"], shape) for shape in (LONG, LONGEST, SHORT)]
BESIDE_REFERENCES = [
    Contest("compiled reference", [f"compiled reference of {name}"], [name], FEW_PAIRS)
    for name in contestants.OURS
]
ON_EVERY_TILE = (Entry("hawkes", LONG), Entry("lag bias", LONG), Entry("hawkes", TAXI))
BESIDE_THE_CPU = ("thinning", "otd", "consensus", "decoding")
CPU_THREADS = 2
COMPILING_SECONDS = 120  # for one process
TINY_SIZES = Sizes(batch=1, length=20, intensities=64, pairs=4, groups=1)


def main(run: Run) -> None:
    warnings.simplefilter("error", tk.BackendWarning)
    run.require_gpu(IS_REAL)
    if run.is_rehearsal:
        timing.SECONDS = 0
    _compile(run, "our kernels", work_of_our_kernels())
    for shape, name in itertools.product(CHECKED_SHAPES, contestants.OURS):
        contests.check_at_full_size(run, Entry(name, shape))
    for contest in BESIDE_SDPA:
        contests.time_contest(run, contest)
    for op in BESIDE_THE_CPU:
        with run.attempt(op) as figures:
            _time_beside_cpu(op, TINY_SIZES if run.is_rehearsal else GPU_SIZES, figures)
    for entry in ON_EVERY_TILE:
        tiles.time_tiles(run, entry)
    for contest in BESIDE_SDPA:
        contests.time_contest(run, contest, is_replayed=True)

    by_inductor = [*BESIDE_FLEX, *BESIDE_REFERENCES]
    rivals = [Entry(name, contest.shape) for contest in by_inductor for name in contest.rivals]
    _compile(run, "the rivals", [entry.call_once for entry in rivals])
    for contest in by_inductor:
        contests.time_contest(run, contest)
    if not run.is_rehearsal:  # a rehearsal runs FlexAttention on the CPU, which has no graphs
        for contest in BESIDE_FLEX:
            contests.time_contest(run, contest, is_replayed=True)


def work_of_our_kernels() -> list[workers.Work]:
    """It has them all compiled, since a new length needs none."""
    return [
        *(functools.partial(tiles.run_every_tile, entry) for entry in ON_EVERY_TILE),
        *(Entry(name, shape).call_once for shape in (LONG, TAXI) for name in contestants.OURS),
    ]


def _compile(run: Run, what: str, work: list[workers.Work]) -> None:
    """In parallel. Inductor keeps its kernels on disk, as Triton does."""
    with run.attempt(f"compiling {what}") as figures:
        seconds = processes.for_these_cores(COMPILING_SECONDS)
        workers.compile_ahead(work, DEVICE, lambda now: figures.update(now._asdict()), seconds)
        if figures.get("failed"):
            raise AssertionError("some processes failed or ran out of time; later lines show why")


def _time_beside_cpu(op: str, sizes: Sizes, figures: Figures) -> None:
    """Beside our own kernel on the CPU."""
    torch.set_num_threads(CPU_THREADS)

    def measure(device: torch.device, backend: str) -> float:
        workload = WORKLOADS[op](Draws(device), sizes, torch.float32)
        figures["size"] = workload.size
        return timing.milliseconds(functools.partial(workload.stages[0].run, backend), device)

    gpu = measure(DEVICE, backends.OPS[op].offered[-1])
    cpu = measure(torch.device("cpu"), "cpu")
    figures |= {"ms": gpu, "cpu_ms": cpu, "cpu_threads": CPU_THREADS, "speed_up": cpu / gpu}
