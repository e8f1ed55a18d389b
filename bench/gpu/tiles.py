"""Times each loop of an attention on every tile, and in every way of adding a table's gradient."""

import copy
from typing import NamedTuple
from unittest import mock

import triton.language as tl

from bench.gpu.contests import Entry, replayed_ms
from bench.gpu.run import Figures, Run
from tppkernels.ops.lag_table.triton_gradient import Scatter
from tppkernels.ops.table_attention import triton_table
from tppkernels.ops.triton_loops import launch as loops
from tppkernels.ops.triton_loops import tuning

LAUNCHES = 10  # in one graph, since a short kernel takes less time than launching it does


class _Candidate(NamedTuple):
    loop: loops.Loop
    tile: tuning.Tile
    chosen: tuning.Tile  # by the call itself
    scatter: Scatter | None = None  # in place of the one that the call uses

    def __str__(self) -> str:
        way = "" if self.scatter is None else f", scatter {self.scatter.name}"
        return f"{self.loop.name} on {self.tile}{way}"

    def varied_loop(self) -> loops.Loop:
        if self.scatter is None:
            return self.loop
        operands = self.loop.arguments["operands"]
        gradient = operands.gradient._replace(scatter=tl.constexpr(self.scatter.value))
        varied = copy.copy(self.loop)
        varied.arguments = self.loop.arguments | {"operands": operands._replace(gradient=gradient)}
        return varied


def _candidates(entry: Entry) -> list[_Candidate]:
    """Each of a call's three loops, on each tile of its ladder, and with each other scatter."""
    candidates = []
    choose = tuning.choose

    def watch(ladder: list[tuning.Tile], loop: loops.Loop, *rest: object) -> tuning.Tile:
        chosen = choose(ladder, loop, *rest)
        candidates.extend(_Candidate(loop, tile, chosen) for tile in ladder)
        if loop.outputs.shared_sums is not None:
            _, *others = triton_table.scatters_on(loop.device)
            candidates.extend(_Candidate(loop, chosen, chosen, scatter) for scatter in others)
        return chosen

    with mock.patch.object(tuning, "choose", watch):
        entry.contestant().both_passes()
    return candidates


def run_every_tile(entry: Entry) -> None:
    for candidate in _candidates(entry):
        candidate.varied_loop().run(candidate.tile)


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
    usual_loop, tile, chosen, scatter = candidate
    loop = candidate.varied_loop()
    figures |= {"loop": loop.name, "tile": tile._asdict()}
    figures["is_chosen"] = tile == chosen and scatter is None
    if loop.outputs.shared_sums is not None:
        figures["scatter"] = Scatter(loop.arguments["operands"].gradient.scatter.value).name
    compiled = loop.run(tile)
    if not run.is_rehearsal:
        figures |= {"registers": compiled.n_regs, "spills": compiled.n_spills}
    if not tuning.gives_results(loop, tile, usual_loop.results_on(chosen)):
        raise AssertionError(f"its results differ from those of {chosen}")
    figures["ms"] = replayed_ms(lambda: [loop.run(tile) for _ in range(LAUNCHES)]) / LAUNCHES
