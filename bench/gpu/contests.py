"""Times our attentions beside their rivals. A rehearsal uses the simulated device."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch

from bench.gpu import contestants
from bench.gpu.contestants import Contestant, Shape
from bench.gpu.run import Run
from tests.device.gpu import DEVICE, IS_REAL, capture
from tppkernels.diagnostics import timing
from tppkernels.ops.runtime.probes import TOLERANCES

Call = Callable[[], object]
Milliseconds = dict[str, float]  # of "forward", and of "both_passes"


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
        # The tiny shape needs the same kernels.
        shape = self.shape if IS_REAL else self.shape._replace(batch=2, length=20)
        is_on_cpu = self.is_rehearsed_on_cpu or self.name in contestants.OURS_ON_CPU
        return Contestant(self.name, shape, torch.device("cpu") if is_on_cpu else DEVICE)

    def calls(self) -> dict[str, Call]:
        contestant = self.contestant()
        if self.is_rehearsed_on_cpu:  # where FlexAttention has no backward pass
            return {"forward": contestant.forward}
        return {"forward": contestant.forward, "both_passes": contestant.both_passes}

    def call_once(self) -> None:
        for call in self.calls().values():
            call()


class Contest(NamedTuple):
    """Each of `ours` is set beside the fastest of the `rivals`."""

    label: str  # for the rivals together
    rivals: Sequence[str]
    ours: Sequence[str]
    shape: Shape


def check_at_full_size(run: Run, entry: Entry) -> None:
    """Against our CPU kernel, since the reference could not hold so many pairs."""
    with run.attempt(f"{entry}, against the CPU") as figures:
        found = entry.contestant().results()
        expected = Entry(f"{entry.name} on the CPU", entry.shape).contestant().results()
        errors = {name: _relative_error(found[name], expected[name]) for name in expected}
        limit = TOLERANCES[entry.shape.dtype]
        figures |= {"errors": errors, "limit": limit}
        if not all(error <= limit for error in errors.values()):
            raise AssertionError(f"its results differ from the CPU's: {errors}")


def _relative_error(found: torch.Tensor, expected: torch.Tensor) -> float:
    return float((found.cpu().float() - expected.float()).abs().max() / expected.abs().max())


def eager_ms(call: Call) -> float:
    return timing.milliseconds(call, DEVICE)


def replayed_ms(call: Call) -> float:
    """As a CUDA graph, which leaves out the time that Python takes."""
    call()
    return timing.milliseconds(capture(call).replay, DEVICE)


def _peak_megabytes(call: Call) -> float:
    """Beyond its inputs."""
    torch.cuda.reset_peak_memory_stats()
    before = torch.cuda.memory_allocated()
    call()
    return (torch.cuda.max_memory_allocated() - before) / 2**20


def time_contest(run: Run, contest: Contest, is_replayed: bool = False) -> None:
    """Records a line for each contestant."""
    mode = "replayed" if is_replayed else "eager"
    measure = replayed_ms if is_replayed else eager_ms
    rival_times: list[Milliseconds] = []
    for name in (*contest.rivals, *contest.ours):
        entry = Entry(name, contest.shape)
        beside = f", beside {contest.label}" if name in contest.ours else ""
        with run.attempt(f"{entry}, {mode}{beside}") as figures:
            figures |= {"contestant": name, "shape": str(entry.shape), "mode": mode}
            calls = entry.calls()
            ms = figures["ms"] = {passes: measure(call) for passes, call in calls.items()}
            if IS_REAL and not is_replayed:
                figures["peak_megabytes"] = _peak_megabytes(calls["both_passes"])
            if name in contest.rivals:
                rival_times.append(ms)
            elif rival_times:
                figures["ratio"] = {contest.label: _over_the_fastest(ms, rival_times)}


def _over_the_fastest(ours: Milliseconds, rivals: list[Milliseconds]) -> dict[str, float]:
    return {passes: ours[passes] / min(ms[passes] for ms in rivals) for passes in rivals[0]}
