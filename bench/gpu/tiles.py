"""Times each loop of an attention on every tile that it may choose."""

import functools
from typing import NamedTuple
from unittest import mock

from bench.gpu.contests import Entry, eager_ms
from bench.gpu.run import Run
from tppkernels.ops.attention import triton as loops
from tppkernels.ops.attention import triton_tuning as tuning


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


def run_every_tile(entry: Entry) -> None:
    for loop, tile, _ in _candidates(entry):
        loop.run(tile)


def time_tiles(run: Run, entry: Entry) -> None:
    candidates = []
    with run.attempt(f"{entry}, tiles") as figures:
        candidates = _candidates(entry)
        figures["chosen"] = {x.loop.name: x.tile._asdict() for x in candidates if x.is_chosen}
    for loop, tile, is_chosen in candidates:
        with run.attempt(f"{entry}, {loop.name} on {tile}") as figures:
            figures |= {"contestant": entry.name, "shape": str(entry.shape), "loop": loop.name}
            figures |= {"tile": tile._asdict(), "is_chosen": is_chosen}
            compiled = loop.run(tile)
            figures["ms"] = eager_ms(functools.partial(loop.run, tile))
            if not run.is_rehearsal:
                figures |= {"registers": compiled.n_regs, "spills": compiled.n_spills}
