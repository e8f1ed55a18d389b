"""Chooses the tile of each loop on the user's GPU.

Whether a tile fits in the registers depends on the policy, the GPU and the version of Triton. So each
loop has a ladder of tiles, and takes the first that spills few enough. A large call times the first
few, and takes the fastest. The ladder of a long call is in the order of their speed on an H100.

No tile is trusted for another's sake. The one that is taken is compared with the reference on the
op's probe. One that is timed is first compared with the first, on the call's own arguments.
"""

import itertools
import math
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple, Protocol, cast

import torch
import triton.testing
from torch import Tensor
from triton.errors import TritonError
from triton.runtime.errors import OutOfResources

from tppkernels.ops.runtime import backends, deferred, probes
from tppkernels.ops.runtime.backends import FirstUse
from tppkernels.ops.runtime.probes import TOLERANCES, ForcedTile
from tppkernels.ops.triton_loops import hardware
from tppkernels.ops.triton_loops.programs import Compiled

FEWEST_PAIRS = 2**24  # a smaller call would not repay the compiling of further tiles
MOST_TIMED = 3
LONG = 512  # keys. In a shorter call, too few tiles are inner to repay compiling their loop


class Tile(NamedTuple):
    rows: int  # the events that a program owns
    columns: int  # those that it takes at a time
    warps: int
    stages: int = 1  # with more, it loads the next columns while it works on these
    registers: int = hardware.MOST_REGISTERS  # with 168, three programs fit where two did
    inner_columns: int = 0  # of segments.py's inner tiles: a multiple of `columns`, or 0 for none
    most_spills: int = 100  # registers. With more, the next tile of its ladder is the faster


class Tunable(Protocol):
    """A kernel that can run on any tile."""

    name: str
    device: torch.device
    first_use: FirstUse  # of the call that it is a part of

    def run(self, tile: Tile) -> Compiled: ...

    def results_on(self, tile: Tile) -> list[Tensor]:
        """Runs it afresh, and gives a copy of all that it wrote."""


# In the first tiles, each warp has 16 rows to itself. In these, warps share them.
_SHARED_ROWS = (Tile(16, 32, 4), Tile(16, 32, 8), Tile(16, 16, 4), Tile(16, 16, 8))
_WIDE_FORWARD = (Tile(64, 32, 4), Tile(64, 16, 4), *_SHARED_ROWS)
_FORWARD = (Tile(64, 32, 4, stages=2), Tile(64, 32, 4, stages=2, registers=168), *_WIDE_FORWARD)
_BACKWARD = (Tile(64, 16, 4), *_SHARED_ROWS)
_LONG_SHARED_ROWS = (Tile(16, 32, 4, inner_columns=32), Tile(16, 16, 8, inner_columns=16))
_LONG_WIDE = (
    Tile(64, 16, 4, stages=3, inner_columns=32),
    Tile(64, 16, 4, inner_columns=16),
    *_LONG_SHARED_ROWS,
)
_LONG = (
    Tile(64, 16, 4, stages=3, registers=168, inner_columns=64, most_spills=40),
    Tile(64, 16, 4, stages=3, registers=168, inner_columns=32, most_spills=40),
    *_LONG_WIDE,
)
_ONE_QUERY = (Tile(1, 64, 4), Tile(1, 32, 4), Tile(1, 16, 4))
_WITHOUT_TENSOR_CORES = (Tile(16, 16, 8),)
# All that a call may choose.
FORWARD_TILES = (*_FORWARD, *_ONE_QUERY)
BACKWARD_TILES = _BACKWARD
LONG_TILES = _LONG


def _row_bytes(q: Tensor, v: Tensor) -> int:
    return max(q.shape[3], v.shape[3]) * q.element_size()


def is_long(q: Tensor, k: Tensor) -> bool:
    """Whether a call tells inner tiles from masked ones."""
    return k.shape[2] >= LONG and q.shape[2] > 16 and hardware.of(q.device).has_tensor_cores


def _long_ladder(q: Tensor, v: Tensor) -> Sequence[Tile]:
    return _LONG if _row_bytes(q, v) <= 128 else _LONG_WIDE


def forward_ladder(q: Tensor, v: Tensor) -> Sequence[Tile]:
    return _long_ladder(q, v) if is_long(q, v) else masked_forward_ladder(q, v)


def masked_forward_ladder(q: Tensor, v: Tensor) -> Sequence[Tile]:
    """Tiles that are known to be too large are left out, to spare compiling them."""
    queries = q.shape[2]
    if queries == 1:
        return _ONE_QUERY
    if not hardware.of(q.device).has_tensor_cores:
        return _WITHOUT_TENSOR_CORES
    if queries <= 16:
        return _SHARED_ROWS
    return _FORWARD if _row_bytes(q, v) <= 128 else _WIDE_FORWARD


def backward_ladder(q: Tensor, v: Tensor) -> Sequence[Tile]:
    if not hardware.of(q.device).has_tensor_cores:
        return _WITHOUT_TENSOR_CORES
    if is_long(q, v):
        return _long_ladder(q, v)
    return _BACKWARD if _row_bytes(q, v) <= 128 else _SHARED_ROWS


def for_keys(ladder: Sequence[Tile]) -> Sequence[Tile]:
    """The loop for keys sums two gradients, and so needs all the registers."""
    return tuple([tile for tile in ladder if tile.registers == hardware.MOST_REGISTERS])


class _Situation(NamedTuple):
    """Calls that agree in these get the same tile."""

    variant: Hashable
    ladder: Sequence[Tile]
    device: torch.device
    size: int | None  # half the bits of the number of pairs, if the tiles are timed
    required_check: FirstUse | None  # which is repeated on the tile


_chosen_tiles: dict[_Situation, Tile] = {}


def choose(ladder: Sequence[Tile], loop: Tunable, variant: Hashable, pairs: int) -> Tile:
    """The tile for a call. It runs `loop` only for a `variant` of the kernel that is new.

    In deterministic mode nothing is timed, since the tile sets the order of sums.
    """
    trial = probes.running_trial()
    if trial is not None and trial.forced is not None and trial.forced.loop == loop.name:
        return cast(Tile, trial.forced.tile)
    # A back end that was named has had no first check, and its tiles get none.
    was_checked = trial is None and backends.has_passed(loop.first_use)
    required_check = loop.first_use if was_checked else None
    is_interpreted = hardware.of(loop.device).is_interpreter
    if is_interpreted and required_check is None:
        return ladder[0]
    may_time = not (is_interpreted or torch.are_deterministic_algorithms_enabled())
    size = pairs.bit_length() // 2 if may_time and pairs >= FEWEST_PAIRS else None
    situation = _Situation(variant, ladder, loop.device, size, required_check)
    if situation in _chosen_tiles:
        return _chosen_tiles[situation]
    if deferred.is_capturing(loop.device):  # a trial would become part of the graph
        untimed = _chosen_tiles.get(situation._replace(size=None))
        return untimed or _first_right(iter(ladder[::-1]), loop, required_check)
    candidates = iter(ladder) if is_interpreted else _best_first(ladder, loop)
    tile = _first_right(candidates, loop, required_check)
    if size is not None:
        fastest = _fastest(tile, candidates, loop)
        tile = _first_right(iter([fastest, tile]), loop, required_check)
    _chosen_tiles[situation] = tile
    return tile


def _spills(loop: Tunable, tile: Tile) -> int | None:
    """How many registers spill. None if the tile cannot run."""
    try:
        return loop.run(tile).n_spills
    except OutOfResources:  # of shared memory
        return None
    except (TritonError, RuntimeError) as error:  # a compiler may fail on one tile alone
        if probes.is_out_of_memory(error):
            raise
        if probes.running_trial() is None:
            _warn_of_tile(loop, tile, probes.describe(error))
        return None


def _best_first(ladder: Sequence[Tile], loop: Tunable) -> Iterator[Tile]:
    """Those that compile, each only when it is asked for. Those that spill too much come last."""
    spilling: dict[Tile, int] = {}
    for tile in ladder:
        spills = _spills(loop, tile)
        if spills is None:
            continue
        if spills <= tile.most_spills:
            yield tile
        else:
            spilling[tile] = spills
    yield from sorted(spilling, key=spilling.__getitem__)


def _first_right(
    candidates: Iterator[Tile], loop: Tunable, required_check: FirstUse | None
) -> Tile:
    """The first candidate that passes `required_check`. If none does, any small tile that does."""
    if required_check is None:
        return next(candidates, _SHARED_ROWS[-1])  # whose own launch then says what is wrong
    for tile in itertools.chain(candidates, _SHARED_ROWS):
        forced = ForcedTile(loop.name, tile, least_length=LONG if tile.inner_columns else 0)
        trial = required_check.trial._replace(forced=forced)
        failure = backends.first_failure(required_check._replace(trial=trial))
        if failure is None:
            return tile
        if not deferred.is_capturing(loop.device):
            _warn_of_tile(loop, tile, failure)
    raise RuntimeError(
        f"{required_check.op} has no checked tile for its kernel {loop.name} ({failure})"
    )


def _warn_of_tile(loop: Tunable, tile: Tile, reason: str) -> None:
    backends.warn_once(loop.first_use.op, f"does not use {tile} in {loop.name} ({reason})")


def _fastest(first: Tile, others: Iterator[Tile], loop: Tunable) -> Tile:
    """Of `first`, and those of the next few that give all the same results."""
    rivals = list(itertools.islice(others, MOST_TIMED - 1))
    if not rivals:
        return first
    expected = loop.results_on(first)
    agreeing = [first]
    for tile in rivals:
        if gives_results(loop, tile, expected):
            agreeing.append(tile)
        else:
            _warn_of_tile(loop, tile, f"its results differ from those of {first}")
    return min(agreeing, key=lambda tile: _milliseconds(loop, tile))


def gives_results(loop: Tunable, tile: Tile, expected: list[Tensor]) -> bool:
    """Whether `loop.results_on(tile)` are those of another tile, to within rounding."""
    tolerance = TOLERANCES[loop.first_use.trial.dtype]
    pairs = zip(loop.results_on(tile), expected, strict=True)
    return all(_agrees(found, wanted, tolerance) for found, wanted in pairs)


def _agrees(found: Tensor, expected: Tensor, tolerance: float) -> bool:
    """A query that sees nothing has a normaliser of 0, and leaves some places unwritten."""
    size = float(expected.nan_to_num(0, 0, 0).abs().max())
    return torch.allclose(found, expected, rtol=0, atol=tolerance * size, equal_nan=True)


def _milliseconds(loop: Tunable, tile: Tile) -> float:
    try:
        with torch.cuda.device(loop.device):
            return triton.testing.do_bench(lambda: loop.run(tile), warmup=5, rep=25)
    except torch.OutOfMemoryError:  # for the 256 MB with which it flushes the cache
        return math.inf
