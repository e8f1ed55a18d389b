"""The stage `time`: each op beside its rivals. What the targets need comes first.

A rehearsal uses the simulated device, where a graph can be replayed.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple
from unittest import mock

import torch

from bench.gpu import contestants
from bench.gpu.contestants import LONG, TAXI, Contestant, Shape
from bench.gpu.run import Figures, Run
from tests.device.gpu import DEVICE, IS_REAL, capture
from tppkernels.diagnostics import timing, workers
from tppkernels.diagnostics.bench import GPU_SIZES
from tppkernels.diagnostics.workloads import WORKLOADS, Sizes
from tppkernels.ops.attention import triton as loops
from tppkernels.ops.attention import triton_tuning as tuning
from tppkernels.ops.runtime import backends
from tppkernels.ops.runtime.probes import Draws

SHAPES = (LONG, Shape(8, 4096), TAXI, Shape(256, 38), Shape(256, 101), Shape(64, 256))
WITH_FLEX = (LONG, Shape(8, 4096), Shape(256, 101))
WITH_REFERENCES = LONG._replace(batch=2)  # as they hold every pair
WITH_EVERY_TILE = (("hawkes", LONG), ("lag bias", LONG), ("hawkes", TAXI))
BESIDE_THE_CPU = ("thinning", "otd", "decoding")
CPU_THREADS = 2
TINY_SIZES = Sizes(batch=1, length=20, intensities=64, pairs=4, groups=1)


class Entry(NamedTuple):
    """A contestant on a shape."""

    name: str
    shape: Shape

    def __str__(self) -> str:
        return f"{self.name}, {self.shape}"

    @property
    def is_rehearsed_on_cpu(self) -> bool:
        """`torch.compile` does not know the simulated device."""
        return self.name in contestants.COMPILED and not IS_REAL

    def contestant(self) -> Contestant:
        shape = self.shape if IS_REAL else tiny(self.shape)
        return Contestant(
            self.name, shape, torch.device("cpu") if self.is_rehearsed_on_cpu else DEVICE
        )

    def calls(self) -> dict[str, Callable[[], object]]:
        contestant = self.contestant()
        if self.is_rehearsed_on_cpu:  # where FlexAttention has no backward pass
            return {"forward": contestant.forward}
        return {"forward": contestant.forward, "both_passes": contestant.both_passes}


def tiny(shape: Shape) -> Shape:
    """It needs the same kernels."""
    return shape._replace(batch=2, length=20)


def entries() -> Iterator[Entry]:
    """On each shape the rivals come first, so that ours can be set beside them."""
    for shape in (*SHAPES, WITH_REFERENCES):
        names = list(contestants.SDPAS)
        names += ["flex"] if shape in WITH_FLEX else []
        names += contestants.REFERENCES if shape == WITH_REFERENCES else []
        yield from (Entry(name, shape) for name in (*names, *contestants.OURS))


def main(run: Run) -> None:
    if run.is_rehearsal:
        timing.SECONDS = 0
    with run.attempt("compiling") as figures:
        progress: list[workers.Progress] = []
        workers.compile_ahead(work_that_compiles(), DEVICE, progress.append)
        figures["kernels_compiled"] = progress[-1].kernels if progress else 0
    _time_attentions(run, "eager", _eager_ms)
    for op in BESIDE_THE_CPU:
        with run.attempt(op) as figures:
            _time_beside_cpu(op, figures)
    for name, shape in WITH_EVERY_TILE:
        _time_tiles(run, Entry(name, shape))
    _time_attentions(run, "replayed", _replayed_ms)  # last: a failed capture may spoil the process


def work_that_compiles() -> list[workers.Work]:
    """The slowest to compile comes first. Inductor keeps its kernels on disk too."""
    by_inductor = [entry for entry in entries() if entry.name in contestants.COMPILED]
    return [*(functools.partial(_call_once, entry) for entry in by_inductor), *our_work()]


def our_work() -> list[workers.Work]:
    ours = [Entry(name, shape) for shape in (LONG, TAXI) for name in contestants.OURS]
    return [
        *(functools.partial(_run_every_tile, Entry(*entry)) for entry in WITH_EVERY_TILE),
        *(functools.partial(_call_once, entry) for entry in ours),
    ]


def _call_once(entry: Entry) -> None:
    for call in entry.calls().values():
        call()


def _eager_ms(call: Callable[[], object]) -> float:
    return timing.milliseconds(call, DEVICE)


def _replayed_ms(call: Callable[[], object]) -> float:
    """As a CUDA graph, which leaves out the time that Python takes."""
    call()
    return timing.milliseconds(capture(call).replay, DEVICE)


def _time_attentions(run: Run, mode: str, measure: Callable[[Callable[[], object]], float]) -> None:
    times: dict[Entry, dict[str, float]] = {}
    for entry in entries():
        if mode == "replayed" and entry.is_rehearsed_on_cpu:
            continue
        with run.attempt(f"{entry}, {mode}") as figures:
            calls = entry.calls()
            ms = times[entry] = {passes: measure(call) for passes, call in calls.items()}
            figures |= {"contestant": entry.name, "shape": str(entry.shape), "mode": mode, "ms": ms}
            if entry.name in contestants.OURS:
                figures["over"] = _ratios(entry, times)
            if mode == "eager" and IS_REAL:
                figures["peak_megabytes"] = _peak_megabytes(calls["both_passes"])


def _ratios(ours: Entry, times: dict[Entry, dict[str, float]]) -> dict[str, dict[str, float]]:
    """Our time over each rival's. SDPA's is that of its fastest kernel."""
    rivals = {
        "sdpa": list(contestants.SDPAS),
        "flex": ["flex"] if ours.name == "lag bias" else [],
        "compiled reference": [f"compiled reference of {ours.name}"],
    }
    ratios = {}
    for rival, names in rivals.items():
        timed = [times[entry] for name in names if (entry := Entry(name, ours.shape)) in times]
        if timed:
            fastest = {passes: min(ms[passes] for ms in timed) for passes in timed[0]}
            ratios[rival] = {passes: times[ours][passes] / ms for passes, ms in fastest.items()}
    return ratios


def _peak_megabytes(call: Callable[[], object]) -> float:
    """Beyond its inputs."""
    torch.cuda.reset_peak_memory_stats()
    before = torch.cuda.memory_allocated()
    call()
    return (torch.cuda.max_memory_allocated() - before) / 2**20


def _time_beside_cpu(op: str, figures: Figures) -> None:
    """Beside our own kernel on the CPU."""
    torch.set_num_threads(CPU_THREADS)
    sizes = GPU_SIZES if IS_REAL else TINY_SIZES

    def measure(device: torch.device, backend: str) -> float:
        workload = WORKLOADS[op](Draws(device), sizes, torch.float32)
        figures["size"] = workload.size
        return timing.milliseconds(functools.partial(workload.stages[0].run, backend), device)

    gpu = measure(DEVICE, backends.OPS[op].offered[-1])
    cpu = measure(torch.device("cpu"), "cpu")
    figures |= {"ms": gpu, "cpu_ms": cpu, "cpu_threads": CPU_THREADS, "speed_up": cpu / gpu}


class _Candidate(NamedTuple):
    loop: loops.Loop
    tile: tuning.Tile
    is_chosen: bool


def _candidates(entry: Entry) -> list[_Candidate]:
    """Each of a call's three loops, on each tile of its ladder."""
    candidates = []
    choose = tuning.choose

    def watch(ladder: list[tuning.Tile], loop: loops.Loop, *rest: object) -> tuning.Tile:
        chosen = choose(ladder, loop, *rest)
        candidates.extend(_Candidate(loop, tile, tile == chosen) for tile in ladder)
        return chosen

    with mock.patch.object(tuning, "choose", watch):
        entry.contestant().both_passes()
    return candidates


def _run_every_tile(entry: Entry) -> None:
    for loop, tile, _ in _candidates(entry):
        loop.run(tile)


def _time_tiles(run: Run, entry: Entry) -> None:
    candidates = []
    with run.attempt(f"{entry}, tiles") as figures:
        candidates = _candidates(entry)
        figures["chosen"] = {x.loop.name: x.tile._asdict() for x in candidates if x.is_chosen}
    for loop, tile, is_chosen in candidates:
        with run.attempt(f"{entry}, {loop.name} on {tile}") as figures:
            figures |= {"contestant": entry.name, "shape": str(entry.shape), "loop": loop.name}
            figures |= {"tile": tile._asdict(), "is_chosen": is_chosen}
            compiled = loop.run(tile)
            figures["ms"] = _eager_ms(functools.partial(loop.run, tile))
            if IS_REAL:
                figures |= {"registers": compiled.n_regs, "spills": compiled.n_spills}
