"""The tiles that each loop may use, and the choice among them by timing on the user's GPU."""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, TypeVar

import torch
import triton
from triton.runtime.errors import OutOfResources

from tppkernels.ops.runtime import deferred

FEWEST_PAIRS = 2**24  # a smaller call would never repay the compiling of further tiles
Choice = TypeVar("Choice")


class Tile(NamedTuple):
    rows: int  # the events that a program owns
    columns: int  # those that it takes at a time
    warps: int
    stages: int = 1  # 2 loads the next columns while it works on these


class BackwardTiles(NamedTuple):
    for_queries: Tile
    for_keys: Tile


def forward_tiles(q, v):
    return [Tile(64, 32, 4)]


def backward_tiles(q, v):
    return [BackwardTiles(Tile(64, 32, 4), Tile(64, 32, 4))]


_fastest: dict[Hashable, int] = {}


def fastest(
    choices: Sequence[Choice],
    run: Callable[[Choice], None],
    problem: Hashable,
    device: torch.device,
) -> Choice:
    """Times `run` on each choice, once for each `problem`. Where it must not, it gives the first."""
    # Tiles set the order of sums, and timings differ from run to run.
    if len(choices) == 1 or torch.are_deterministic_algorithms_enabled():
        return choices[0]
    if problem not in _fastest:
        if deferred.is_capturing(device):
            return choices[0]
        times = [_milliseconds(run, choice, device) for choice in choices]
        _fastest[problem] = times.index(min(times))
    return choices[_fastest[problem]]


def _milliseconds(run: Callable[[Choice], None], choice: Choice, device: torch.device) -> float:
    try:
        with torch.cuda.device(device if device.type == "cuda" else -1):
            return triton.testing.do_bench(lambda: run(choice), warmup=5, rep=25)
    except OutOfResources:
        return math.inf
