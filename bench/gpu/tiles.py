"""Times each loop of an attention on every tile of its ladder."""

from typing import NamedTuple
from unittest import mock

from bench.gpu.contests import Entry, replayed_ms
from bench.gpu.run import Figures, Run
from tppkernels.ops.triton_loops import launch as loops
from tppkernels.ops.triton_loops import tuning

LAUNCHES = 10  # in one graph, since a short kernel takes less time than launching it does


class _Candidate(NamedTuple):
    loop: loops.Loop
    tile: tuning.Tile
    chosen: tuning.Tile  # by the call itself

    def __str__(self) -> str:
        return f"{self.loop.name} on {self.tile}"


def _candidates(entry: Entry) -> list[_Candidate]:
    """Each of a call's three loops, on each tile of its ladder."""
    candidates = []
    choose = tuning.choose

    def watch(ladder: list[tuning.Tile], loop: loops.Loop, *rest: object) -> tuning.Tile:
        chosen = choose(ladder, loop, *rest)
        candidates.extend(_Candidate(loop, tile, chosen) for tile in ladder)
        return chosen

    with mock.patch.object(tuning, "choose", watch):
        entry.contestant().both_passes()
    return candidates


def run_every_tile(entry: Entry) -> None:
    for candidate in _candidates(entry):
        candidate.loop.run(candidate.tile)


def time_tiles(run: Run, entry: Entry) -> None:
    candidates = []
    with run.attempt(f"{entry}, tiles") as figures:
        candidates = _candidates(entry)
        figures["chosen"] = {x.loop.name: x.chosen._asdict() for x in candidates}
    for candidate in candidates:
        with run.attempt(f"{entry}, {candidate}") as figures:
            figures |= {"contestant": entry.name, "shape": str(entry.shape)}
            _time_tile(run, candidate, figures)


def _time_tile(run: Run, candidate: _Candidate, figures: Figures) -> None:
    loop, tile, chosen = candidate
    figures |= {"loop": loop.name, "tile": tile._asdict(), "is_chosen": tile == chosen}
    compiled = loop.run(tile)
    if not run.is_rehearsal:
        figures |= {"registers": compiled.n_regs, "spills": compiled.n_spills}
    if not tuning.gives_results(loop, tile, loop.results_on(chosen)):
        raise AssertionError(f"its results differ from those of {chosen}")
    figures["ms"] = replayed_ms(lambda: [loop.run(tile) for _ in range(LAUNCHES)]) / LAUNCHES
