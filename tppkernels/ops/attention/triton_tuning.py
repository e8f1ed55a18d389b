"""Chooses the tile of each loop on the user's GPU.

Whether a tile fits in the registers depends on the policy, the GPU and the version of Triton. So each
loop has a ladder of ever smaller tiles, and takes the first that compiles without spilling. A large
call times the first few such, and takes the fastest of those that agree with the first.
"""

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple, Protocol

import torch
import triton.testing
from torch import Tensor
from triton.runtime.errors import OutOfResources

from tppkernels.ops.attention import triton_hardware
from tppkernels.ops.runtime import deferred
from tppkernels.ops.runtime.probes import TOLERANCES

FEWEST_PAIRS = 2**24  # a smaller call would not repay the compiling of further tiles
MOST_TIMED = 3


class Tile(NamedTuple):
    rows: int  # the events that a program owns
    columns: int  # those that it takes at a time
    warps: int
    stages: int = 1  # with 2, it loads the next columns while it works on these
    registers: int = triton_hardware.MOST_REGISTERS  # with 168, three programs fit where two did


class Compiled(Protocol):
    """What Triton gives back from a launch."""

    n_spills: int


class Tunable(Protocol):
    """A kernel that can run on any tile."""

    result: Tensor  # which each run writes anew

    def run(self, tile: Tile) -> Compiled: ...


# In the first tiles, each warp has 16 rows to itself. In these, warps share them.
_SHARED_ROWS = (Tile(16, 32, 4), Tile(16, 32, 8), Tile(16, 16, 4), Tile(16, 16, 8))
_WIDE_FORWARD = (Tile(64, 32, 4), Tile(64, 16, 4), *_SHARED_ROWS)
_FORWARD = (Tile(64, 32, 4, stages=2), Tile(64, 32, 4, stages=2, registers=168), *_WIDE_FORWARD)
_BACKWARD = (Tile(64, 16, 4), *_SHARED_ROWS)
_ONE_QUERY = (Tile(1, 64, 4), Tile(1, 32, 4), Tile(1, 16, 4))
_WITHOUT_TENSOR_CORES = (Tile(16, 16, 8),)


def _row_bytes(q: Tensor, v: Tensor) -> int:
    return max(q.shape[3], v.shape[3]) * q.element_size()


def forward_ladder(q: Tensor, v: Tensor) -> Sequence[Tile]:
    """Tiles that are known to be too large are left out, to spare compiling them."""
    queries = q.shape[2]
    if queries == 1:
        return _ONE_QUERY
    if not triton_hardware.of(q.device).has_tensor_cores:
        return _WITHOUT_TENSOR_CORES
    if queries <= 16:
        return _SHARED_ROWS
    return _FORWARD if _row_bytes(q, v) <= 128 else _WIDE_FORWARD


def backward_ladder(q: Tensor, v: Tensor) -> Sequence[Tile]:
    if not triton_hardware.of(q.device).has_tensor_cores:
        return _WITHOUT_TENSOR_CORES
    return _BACKWARD if _row_bytes(q, v) <= 128 else _SHARED_ROWS


class _Situation(NamedTuple):
    """Calls that agree in these get the same tile."""

    variant: Hashable
    ladder: Sequence[Tile]
    device: torch.device
    size: int | None  # half the bits of the number of pairs, if the tiles are timed


_chosen_tiles: dict[_Situation, Tile] = {}


def choose(ladder: Sequence[Tile], loop: Tunable, variant: Hashable, pairs: int) -> Tile:
    """The tile for a call. It runs `loop` only for a `variant` of the kernel that is new.

    In deterministic mode nothing is timed, since the tile sets the order of sums.
    """
    device = loop.result.device
    if triton_hardware.of(device).is_interpreter:
        return ladder[0]
    is_timed = pairs >= FEWEST_PAIRS and not torch.are_deterministic_algorithms_enabled()
    size = pairs.bit_length() // 2 if is_timed else None
    situation = _Situation(variant, ladder, device, size)
    if situation in _chosen_tiles:
        return _chosen_tiles[situation]
    if deferred.is_capturing(device):  # a trial would become part of the graph
        return _chosen_tiles.get(situation._replace(size=None), ladder[-1])
    tiles = _fitting(ladder, loop, MOST_TIMED if is_timed else 1)
    if len(tiles) > 1:
        tiles = sorted(_agreeing(tiles, loop), key=lambda tile: _milliseconds(loop, tile))
    _chosen_tiles[situation] = tiles[0]
    return tiles[0]


def _fitting(ladder: Sequence[Tile], loop: Tunable, most: int) -> list[Tile]:
    """The first tiles that do not spill, or else the one that spills least."""
    spills: dict[Tile, float] = {}
    for tile in ladder:
        try:
            spills[tile] = loop.run(tile).n_spills
        except OutOfResources:  # of shared memory
            spills[tile] = math.inf
        fitting = [tile for tile, count in spills.items() if count == 0]
        if len(fitting) == most:
            break
    return fitting or [min(spills, key=spills.__getitem__)]


def _agreeing(tiles: list[Tile], loop: Tunable) -> list[Tile]:
    """The tiles whose result matches the first's, the only one that was checked at first use."""
    loop.run(tiles[0])
    expected = loop.result.clone()
    limit = TOLERANCES[expected.dtype] * expected.abs().max()
    agreeing = tiles[:1]
    for tile in tiles[1:]:
        loop.run(tile)
        if (loop.result - expected).abs_().max() <= limit:
            agreeing.append(tile)
    return agreeing


def _milliseconds(loop: Tunable, tile: Tile) -> float:
    try:
        with torch.cuda.device(loop.result.device):
            return triton.testing.do_bench(lambda: loop.run(tile), warmup=5, rep=25)
    except torch.OutOfMemoryError:  # for the 256 MB with which it flushes the cache
        return math.inf
