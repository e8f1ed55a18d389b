"""Times our attentions beside their rivals. A rehearsal uses the simulated device."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch

from bench.gpu import contestants
from bench.gpu.contestants import Contestant, Shape
from bench.gpu.run import Run
from tests.device.gpu import DEVICE, IS_REAL, capture
from tppkernels.diagnostics import timing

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
        device = torch.device("cpu") if self.is_rehearsed_on_cpu else DEVICE
        return Contestant(self.name, shape, device)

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

    rival: str  # the name for them all
    rivals: Sequence[str]
    ours: Sequence[str]
    shape: Shape


def eager_ms(call: Call) -> float:
    return timing.milliseconds(call, DEVICE)


def _replayed_ms(call: Call) -> float:
    """As a CUDA graph, which leaves out the time that Python takes."""
    call()
    return timing.milliseconds(capture(call).replay, DEVICE)


def _peak_megabytes(call: Call) -> float:
    """Beyond its inputs."""
    torch.cuda.reset_peak_memory_stats()
    before = torch.cuda.memory_allocated()
    call()
    return (torch.cuda.max_memory_allocated() - before) / 2**20


def hold(run: Run, contest: Contest, is_replayed: bool = False) -> None:
    """Records a line for each contestant."""
    mode = "replayed" if is_replayed else "eager"
    measure = _replayed_ms if is_replayed else eager_ms
    rival_times: list[Milliseconds] = []
    for name in (*contest.rivals, *contest.ours):
        entry = Entry(name, contest.shape)
        beside = f", beside {contest.rival}" if name in contest.ours else ""
        with run.attempt(f"{entry}, {mode}{beside}") as figures:
            figures |= {"contestant": name, "shape": str(entry.shape), "mode": mode}
            calls = entry.calls()
            ms = figures["ms"] = {passes: measure(call) for passes, call in calls.items()}
            if IS_REAL and not is_replayed:
                figures["peak_megabytes"] = _peak_megabytes(calls["both_passes"])
            if name in contest.rivals:
                rival_times.append(ms)
            elif rival_times:
                figures["over"] = {contest.rival: _over_the_fastest(ms, rival_times)}


def _over_the_fastest(ours: Milliseconds, rivals: list[Milliseconds]) -> dict[str, float]:
    return {passes: ours[passes] / min(ms[passes] for ms in rivals) for passes in rivals[0]}
